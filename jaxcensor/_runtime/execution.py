"""Running a verb over a series, or over a batch in chunks that are joined again."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np

from .._arrays import is_traced, namespace
from .._data.data import Data
from .._events.schedules import implied_shapes
from .._model.model import replace
from .._model.system import to_host_arrays
from .._results.results import Run
from .._validation import limits
from .._validation.errors import InputError
from .driver import Driver
from .health import Health, reported
from .job import Job
from .options import Options, Summarise
from .progress import progress_bar
from .sizes import check_result_size, check_working_size, working_size


def execute(job: Job, options: Options, verb: Callable[[Job], Run], label: str) -> Any:
    """`verb(job)`, or for a concrete batch the same in chunks, joined. Then raise or warn if any run failed."""
    if options.summary is None:
        rows = (job.data.times if job.times is None else job.times).shape[-1]
        check_result_size(job.system, job.settings, job.subjects, rows)
    work = functools.partial(_summarised, verb, options.summary)
    if job.data.subjects is None or is_traced(job.system, job.stacked, job.data, job.seed):
        check_working_size(_working_size(job), job.subjects)
        health, output = work(job)
    else:
        with contextlib.closing(_in_chunks(work, job, options, label)) as outputs:
            health, output = _join(outputs, job.data.subjects)
    return reported(output, health, job, options.throw)


def subject_driver(job: Job, options: Options) -> Driver:
    """The driver whose items are this job's subjects."""
    if job.data.subjects is None:
        return Driver(dataclasses.replace(job.placement, small=False))
    driver = Driver.plan(options, job.subjects, _working_size(job))
    capacity = driver.placement.capacity or job.subjects
    check_working_size(_working_size(job), capacity // len(driver.placement.devices or [None]))
    return driver


def _working_size(job: Job) -> int:
    extra = 0 if job.times is None else job.times.shape[-1]
    return working_size(job.system, job.settings, max(job.data.times.shape[-1] + extra, job.least_rows))


def _summarised(verb: Callable[[Job], Run], summary: Summarise | None, job: Job) -> tuple[Health, Any]:
    run = verb(job)
    if summary is None:
        return Health.of(run), run
    # A summary is copied, or a view in it would keep its whole chunk alive.
    return Health.of(run), jax.tree.map(lambda array: namespace(array).array(array), summary(run))


def _in_chunks(work: Callable[[Job], Any], job: Job, options: Options, label: str) -> Generator[Any]:
    """Each chunk is packed only when its turn comes, so that with a summary memory stays flat."""
    driver = subject_driver(job, options)
    job = dataclasses.replace(
        job,
        system=to_host_arrays(job.system),
        placement=dataclasses.replace(driver.placement, small=job.placement.small),
        implied=implied_shapes(job.data._doses),
    )
    with progress_bar(label, job.subjects, options.progress) as advance:
        for health, output in driver.map(work, map(job.chunk, driver.chunks(job.subjects))):
            advance(len(health.failures))
            yield health, output


def _join(chunks: Iterator[tuple[Health, Any]], subjects: tuple[str, ...]) -> Any:
    """Concatenate pytrees along their axis of subjects. Each is copied as it comes, so that none is held twice."""
    whole = None
    start = 0
    for health, output in chunks:
        chunk = _relabel((health, output), None)
        place = slice(start, start + len(health.failures))
        if whole is None:
            whole = _allocated(chunk, len(subjects))
        whole = jax.tree.map(functools.partial(_put, place), whole, chunk)
        start = place.stop
    return _relabel(whole, subjects)


def _allocated(chunk: Any, subjects: int) -> Any:
    count = subjects * sum(math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(chunk))
    limits.check_limit("The count of numbers in the result", count, limits.ELEMENTS, "Keep less, by summary=.")
    return jax.tree.map(lambda leaf: np.empty_like(leaf, shape=(subjects, *np.shape(leaf)[1:]), order="C"), chunk)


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
    def relabelled(node: Any) -> Any:
        if isinstance(node, Run):
            return replace(node, subjects=labels, data=replace(node.data, subjects=labels))
        return replace(node, subjects=labels) if isinstance(node, Data) else node

    return jax.tree.map(relabelled, tree, is_leaf=lambda node: isinstance(node, Run | Data))
