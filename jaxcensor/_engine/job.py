"""Running a verb over a series or a batch: checking, chunking, and reporting failures."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base import limits
from .._base.arrays import AnyArray, check_precision, is_traced, namespace, to_host
from .._base.errors import InputError, SolverError, warn
from .._base.versions import code_version
from .._description.data import Data
from .._description.failure import describe_failure
from .._description.model import replace
from .._description.results import Run, describe_failures
from .._description.subjects import as_subjects
from .._description.system import System, output_layout, state_layout, tracked_layout
from .._gaussian.censoring import Censoring
from . import batches
from .compiled import analyse_series, as_arrays, call
from .options import Options
from .series import Series, check, pack, padded_length, start_time
from .step import Report, Status
from .survey import warn_of_unannounced_breaks
from .tracker import Settings

Systems = System | Sequence[System]


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything needed to analyse a series, or some subjects of a batch. It can be sent to another machine."""

    settings: Settings
    censoring: Censoring
    system: System  # the first, if there are several
    stacked: Any  # all of them as one pytree, or None
    data: Data
    seed: AnyArray
    first: int = 0  # the position of the first subject in the whole batch
    capacity: int | None = None
    devices: tuple[Any, ...] | None = None

    def part(self, subjects: slice) -> "Job":
        stacked = jax.tree.map(lambda leaf: leaf[subjects] if eqx.is_array(leaf) else leaf, self.stacked)
        return dataclasses.replace(self, stacked=stacked, data=self.data._some_subjects(subjects), first=subjects.start)

    def arguments(self, fixed: AnyArray = None) -> tuple[Any, Series, AnyArray, AnyArray]:
        """What `compiled.call` takes after the task and the settings."""
        series = pack(self.system, self.data, self.censoring)._replace(fixed=fixed)
        index = self.first + np.arange(series.origin.size, dtype=np.uint32).reshape(series.origin.shape)
        stacked = self.stacked
        if self.capacity is not None:
            series, (stacked, index) = batches.fill(series, (stacked, index), self.capacity)
        return self.system if stacked is None else stacked, series, self.seed, index

    def run(self, fixed: AnyArray = None) -> tuple[AnyArray, Status, Report]:
        """Analyse the data. `fixed` holds values for the tracked parameters."""
        output = call(
            analyse_series,
            self.settings,
            *self.arguments(fixed),
            stacked=self.stacked is not None,
            devices=self.devices,
        )
        return self.unpadded(*to_host(output))

    def unpadded(self, status: Status, report: Report) -> tuple[AnyArray, Status, Report]:
        """The failure as `Run` holds it, the status, and a report for each row of the data."""
        rows = tuple(slice(length) for length in self.data.times.shape)
        status, report = jax.tree.map(lambda a: a[rows[:-1]], status), jax.tree.map(lambda a: a[rows], report)
        origin, xp = self.data.times[..., 0], namespace(status, self.data.times)
        if not is_traced(status) and np.any(status.coarse):
            warn(
                "The dynamics are too fast and too far from linear for max_substeps kicks of process noise between "
                "rows, so the spread of the paths may be wrong. Raise max_substeps, or add rows between."
            )
        return (
            xp.stack([status.failure, status.begin + origin, status.end + origin, status.reached + origin], -1),
            status,
            report,
        )


def prepare(systems: Systems, data: Data, options: Options, passes: int = 0, until: AnyArray = None) -> Job:
    """Check that the system, the data and the options suit each other."""
    check_precision()
    if not isinstance(data, Data):
        raise InputError(f"Expected jc.Data, which jc.read makes from a file or DataFrame; got {type(data).__name__}.")
    system, stacked = systems, None
    if isinstance(systems, list | tuple) and systems:
        system, stacked = systems[0], _stack(systems)
        data = repeat(data, len(systems)) if data.subjects is None else data
        if len(data) != len(systems):
            raise InputError(f"There are {len(systems)} systems for {len(data)} subjects.")
        data = replace(data, t0=start_time(stacked, data))
    settings = options.settings(system, passes)  # pyright: ignore
    assert isinstance(system, System)
    settings = dataclasses.replace(settings, code=code_version(system.model))
    check(system, data, options.censoring)
    warn_of_unannounced_breaks(as_arrays(system), data, start_time(system, data), until, settings.code)
    return Job(settings, options.censoring, system, stacked, data, options.seed)


def repeat(data: Data, count: int) -> Data:
    """A batch of `count` copies of a series, which share its memory."""
    copies = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, *leaf.shape)), data)
    return replace(copies, subjects=as_subjects(None, count))


def _stack(systems: Sequence[System]) -> Any:
    parts = [eqx.partition(to_host_arrays(system), eqx.is_array) for system in systems]
    forms = [(jax.tree.structure(arrays), [leaf.shape for leaf in jax.tree.leaves(arrays)]) for arrays, _ in parts]
    for index, (form, (_, static)) in enumerate(zip(forms, parts)):
        if form != forms[0] or not eqx.tree_equal(static, parts[0][1]):
            raise InputError(
                f"Systems in a batch may differ only in their numbers, but system {index} differs in form."
            )
    return eqx.combine(
        jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *(a for a, _ in parts)), parts[0][1]
    )


def to_host_arrays(system: System) -> System:
    arrays, static = eqx.partition(as_arrays(system), eqx.is_array)
    return eqx.combine(to_host(arrays), static)


def chunks(job: Job, options: Options) -> tuple[list[slice], Job, int]:
    """How to cut a concrete batch; the job with its chunks' capacity and devices; and how many run at once."""
    devices = tuple(options.devices or (jax.local_devices() if jax.config.jax_default_device is None else ()))  # pyright: ignore
    devices = devices if (len(devices) > 1 or options.devices) and options.client is None else ()
    workers = 1 if devices else batches.cores()
    if options.client is not None:
        workers = max(1, sum(options.client.nthreads().values()))
    capacity = options.chunk or batches.capacity(_elements(job), len(job.data))
    capacity *= max(1, len(devices))
    if devices:  # fill the devices evenly, since each works through its own share
        capacity = min(capacity, len(devices) * (1 << ((len(job.data) - 1) // len(devices)).bit_length()))
    job = dataclasses.replace(job, system=to_host_arrays(job.system), capacity=capacity, devices=devices or None)
    if devices:
        return [slice(start, start + capacity) for start in range(0, len(job.data), capacity)], job, workers
    return batches.cut(len(job.data), capacity, workers), job, workers


class Repeated:
    """The data of a job, packed once, for a task that is evaluated many times with other arguments."""

    def __init__(self, job: Job, options: Options) -> None:
        self.parts, self.workers, self.client = [(job.arguments()[1:], 1, None)], 1, options.client
        if job.data.subjects is not None:
            slices, job, self.workers = chunks(job, options)
            self.parts = [(part.arguments()[1:], len(part.data), job.devices) for part in map(job.part, slices)]

    def __call__(self, task: Callable[..., Any], static: Any, dynamic: Any) -> Any:
        """`task(static, dynamic, series, seed, index)` for each subject, stacked; one series counts as one subject."""
        work = functools.partial(_evaluate, task, static, dynamic)
        outputs = batches.run_all(work, self.parts, self.workers, self.client)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)


def _evaluate(task: Callable[..., Any], static: Any, dynamic: Any, part: Any) -> Any:
    arguments, count, devices = part
    output = to_host(call(task, static, dynamic, *arguments, devices=devices))
    return jax.tree.map(lambda array: array[None] if arguments[0].times.ndim == 1 else array[:count], output)


def _elements(job: Job) -> int:
    """Roughly how many numbers the analysis of one series holds at once."""
    size, outputs = (state_layout(job.system) + tracked_layout(job.system)).size, output_layout(job.system).size
    joint = size + outputs + job.settings.censoring.slots
    matrices = joint**2 + 4 * size**2 if job.settings.passes else size**2 * job.settings.covariance
    return padded_length(job.data.times.shape[-1], 16) * (2 * size + 6 * outputs + matrices)


def execute(job: Job, options: Options, verb: Callable[[Job], Run], label: str) -> Any:
    """`verb(job)`, or for a concrete batch the same in chunks, joined. Then raise or warn if any run failed."""
    advice = "Pass covariance=False or summary=, or cut the data into parts."
    kept = job.data.times.size // job.data.times.shape[-1] if options.summary is None else 1
    limits.check_limit("The count of numbers in the result", _elements(job) * kept, limits.ELEMENTS, advice)
    work = functools.partial(_summarised, verb, options.summary)
    if job.data.subjects is None or is_traced(job.system, job.stacked, job.data, job.seed):
        failures, output = work(job)
    else:
        with contextlib.closing(_in_chunks(work, job, options, label)) as outputs:
            failures, output = _join(outputs, job.data.subjects)
    if is_traced(failures):
        if options.throw and job.data.subjects is None:
            message = "jaxcensor: the run failed. Call it outside jit to learn why, or pass throw=False and read .ok."
            return eqx.error_if(output, failures[0] != 0, message)
    elif job.data.subjects is not None:
        if message := describe_failures(job.data.subjects, failures, most=5):
            warn(
                f"{np.count_nonzero(failures[:, 0])} of {len(failures)} subjects failed; see .ok and .error.\n{message}"
            )
    elif options.throw and (message := describe_failure(*failures)):
        raise SolverError(message)
    return output


def _summarised(verb: Callable[[Job], Run], summary: Callable[[Any], Any] | None, job: Job) -> tuple[AnyArray, Any]:
    run = verb(job)
    # A summary is copied, or a view in it would keep its whole chunk alive.
    return run._failure, run if summary is None else jax.tree.map(lambda a: namespace(a).array(a), summary(run))


def _in_chunks(work: Callable[[Job], Any], job: Job, options: Options, label: str) -> Generator[Any]:
    parts, job, workers = chunks(job, options)
    with batches.progress_bar(label, len(job.data), options.progress) as advance:
        for output in batches.run_all(work, map(job.part, parts), workers, options.client):
            advance(len(output[0]))
            yield output


def _join(outputs: Iterator[Any], subjects: tuple[str, ...]) -> Any:
    """Concatenate pytrees along their axis of subjects. Each is copied as it comes, so that none is held twice."""
    whole, start = None, 0
    for output in outputs:
        output, place = _relabel(output, None), slice(start, start + len(output[0]))
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty_like(a, shape=(len(subjects), *np.shape(a)[1:]), order="C"), output)
        whole, start = jax.tree.map(functools.partial(_put, place), whole, output), place.stop
    return _relabel(whole, subjects)


def _put(place: slice, whole: np.ndarray, part: Any) -> np.ndarray:
    if np.shape(part) != whole[place].shape:
        raise InputError(
            "summary must return arrays with a leading axis of subjects, and otherwise always of one shape; "
            f"got shape {np.shape(part)} for {place.stop - place.start} subjects."
        )
    whole = whole.astype(np.promote_types(whole.dtype, part.dtype), copy=False)
    whole[place] = part
    return whole


def _relabel(tree: Any, labels: tuple[str, ...] | None) -> Any:
    def one(node: Any) -> Any:
        if isinstance(node, Run):
            return replace(node, subjects=labels, data=replace(node.data, subjects=labels))
        return replace(node, subjects=labels) if isinstance(node, Data) else node

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Run | Data))
