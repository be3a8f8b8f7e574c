"""From the reports of a run to a `Result`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base.arrays import AnyArray, as_floats, is_traced, namespace, take_rows
from .._base.errors import InputError, warn
from .._description.data import Data, as_times
from .._description.estimate import Estimate
from .._description.layout import Layout
from .._description.named import Named
from .._description.results import Result
from .._description.system import System, output_layout, state_layout, tracked_layout
from .job import Job, Systems
from .series import with_extra_rows
from .step import Report, Status
from .tracker import Marginals


def blanked(report: Report) -> Report:
    """NaN in every row that is padding, or that follows a failure."""
    valid, xp = report.valid, namespace(report)
    if xp is np and valid.all():
        return jax.tree.map(np.array, report)

    def blank(array: AnyArray) -> AnyArray:
        return xp.where(valid.reshape(valid.shape + (1,) * (array.ndim - valid.ndim)), array, np.nan)

    return jax.tree.map(blank, report._replace(valid=None))._replace(valid=valid)


def last_row(array: AnyArray, times: AnyArray) -> AnyArray:
    """The entry of each series' last row."""
    last = (~namespace(times).isnan(times)).sum(-1, keepdims=True) - 1
    return take_rows(array, last)[(slice(None),) * (times.ndim - 1) + (0,)]


def estimates(layout: Layout, marginals: Marginals, system: System | None = None) -> dict[str, Estimate]:
    """An `Estimate` for each name, with its bounds if a system is given."""
    means, sds, named = layout.split(marginals.mean), layout.split(marginals.sd), {}
    for name, scale in layout:
        bounds = None if system is None else (system.initial | system.track)[name].bounds
        bounds = jax.tree.map(lambda end, like=means[name]: namespace(end).broadcast_to(end, like.shape), bounds)
        named[name] = Estimate(means[name], sds[name], scale, bounds)
    return named


def analyse(job: Job, verb: str, second_pass: bool = False, data: Data | None = None, rows: AnyArray = None) -> Result:
    """Run a job. If its data hold extra rows, `data` are the user's own, and `rows` are the ones to report."""
    times, states = job.data.times, state_layout(job.system)
    failure, status, report = job.run()
    if second_pass:
        first, (failure, status, report) = (
            failure,
            job.run(last_row(report.summary.state.mean, times)[..., states.size :]),
        )
        xp, sound = namespace(first, failure), first[..., :1] == 0
        failure, report = xp.where(sound, failure, first), report._replace(valid=report.valid & sound)
    return as_result(job, verb, failure, status, report, data, rows)


def as_result(
    job: Job,
    verb: str,
    failure: AnyArray,
    status: Status,
    report: Report,
    data: Data | None = None,
    rows: AnyArray = None,
) -> Result:
    system, times, xp = job.system, job.data.times, namespace(failure, report)
    states, tracked, outputs = state_layout(system), tracked_layout(system), output_layout(system)
    log_likelihood = xp.where(failure[..., 0] == 0, last_row(report.log_likelihood, times), -np.inf)[()]
    report = blanked(report)
    if report.summary.effective_size is not None and not is_traced(report):
        _warn_of_collapse(report.summary.effective_size, job)
    if rows is not None:
        times, report = take_rows(times, rows), jax.tree.map(lambda array: take_rows(array, rows), report)
    layout, summary = states + tracked, report.summary
    everything = estimates(layout, summary.state, system)
    process = {} if report.noise is None else layout.split(report.noise.process)
    return Result(
        times=times,
        subjects=job.data.subjects,
        data=job.data if data is None else data,
        _failure=failure,
        verb=verb,
        names=layout.labels,
        states=Named({name: everything[name] for name in states.names}),
        parameters=Named({name: everything[name] for name in tracked.names}),
        outputs=Named(estimates(outputs, summary.outputs)),
        predicted=Named(estimates(outputs, summary.predicted)),
        cov=summary.cov,
        log_likelihood=log_likelihood,
        running_log_likelihood=report.log_likelihood,
        process_sd={name: history for name, history in process.items() if name in system.process_sd},
        observation_sd={} if report.noise is None else outputs.split(report.noise.observation),
        effective_size=summary.effective_size,
        steps=status.steps,
        _at_data_rows=rows is None,
    )


def report_times(given: Any, systems: Systems, data: Data) -> AnyArray:
    """Checked times at which to report: one vector, or for a batch one for each subject, padded with NaN."""
    subjects = systems if isinstance(systems, list | tuple) else getattr(data, "subjects", None)
    if subjects is None or np.ndim(given) != 2:
        return as_times([given] if np.ndim(given) == 0 else given)
    times = as_floats(given, "times")
    if len(times) != len(subjects):
        raise InputError(f"times must have one row for each of the {len(subjects)} subjects; got shape {times.shape}.")
    for row in () if is_traced(times) else times:
        as_times(row[: np.sum(~np.isnan(row))])
    return times


def analyse_at(job: Job, verb: str, second_pass: bool, times: AnyArray) -> Result:
    """Run a job, and report at `times`, which are those of the whole batch."""
    wider, _, rows = with_extra_rows(
        job.data, times if times.ndim == 1 else times[job.first : job.first + len(job.data)]
    )
    return analyse(dataclasses.replace(job, data=wider), verb, second_pass, job.data, rows)


def _warn_of_collapse(effective: Any, job: Job) -> None:
    least = min(100, job.settings.method.size / 20)  # pyright: ignore
    if np.any(collapsed := effective < least):
        place = tuple(np.argwhere(collapsed)[0])
        subject = "" if job.data.subjects is None else f" for subject {job.data.subjects[place[0]]!r}"
        warn(
            f"The particles' effective size collapsed to {effective[place]:.1f} at time {job.data.times[place]:g}"
            f"{subject}, so its estimates from there on are unreliable. Use more particles."
        )
