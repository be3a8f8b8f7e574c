"""From the reports of a run to a `Result`."""

import dataclasses

import jax
import numpy as np

from .._base.arrays import AnyArray, is_traced, namespace, pad, take_rows
from .._base.errors import warn
from .._description.doubting import Doubts
from .._description.estimate import Estimate
from .._description.layout import Layout
from .._description.model import replace
from .._description.named import Named
from .._description.results import Result
from .._description.system import System, output_layout, state_layout, tracked_layout
from .._recursions.step import Report
from .._recursions.tracker import Marginals
from .job import Job, Output
from .packing import with_extra_rows
from .planning import last_row


def blanked(report: Report) -> Report:
    """NaN in every row that is padding, or that follows a failure."""
    valid, xp = report.valid, namespace(report)
    if xp is np and valid.all():
        return jax.tree.map(np.array, report)

    def blank(array: AnyArray) -> AnyArray:
        return xp.where(valid.reshape(valid.shape + (1,) * (array.ndim - valid.ndim)), array, np.nan)

    return jax.tree.map(blank, report._replace(valid=None))._replace(valid=valid)


def estimates(layout: Layout, marginals: Marginals, system: System | None = None) -> dict[str, Estimate]:
    """An `Estimate` for each name, with its bounds if a system is given."""
    (means, sds, *higher), named = [layout.split(moment) for moment in marginals if moment is not None], {}
    for name, scale in layout:
        bounds = None if system is None else (system.initial | system.track)[name].bounds
        bounds = jax.tree.map(lambda end, like=means[name]: namespace(end).broadcast_to(end, like.shape), bounds)
        named[name] = Estimate(
            means[name], sds[name], scale, bounds, (higher[0][name], higher[1][name]) if higher else None
        )
    return named


def analyse(job: Job, verb: str, second_pass: bool = False) -> Result:
    """Pack a job, run it, and name what comes back."""
    data, own, rows = (job.data, None, None) if job.times is None else with_extra_rows(job.data, job.times)
    wider = dataclasses.replace(job, data=data)
    packed = wider.pack()
    output = packed.analyse(job.settings)
    if second_pass:
        final = last_row(output.report.summary.state.mean, data.times)[..., state_layout(job.system).size :]
        final = pad(final, len(packed.index), 0.0) if final.ndim == 2 else final
        failure, status, report = packed._replace(series=packed.series._replace(fixed=final)).analyse(job.settings)
        xp, sound = namespace(output, failure), output.failure[..., :1] == 0
        output = Output(xp.where(sound, failure, output.failure), status, report._replace(valid=report.valid & sound))
    return replace(as_result(wider, verb, output, rows, own), data=job.data)


def as_result(job: Job, verb: str, output: Output, rows: AnyArray = None, own: AnyArray = None) -> Result:
    """With all the rows of the job's data, or those listed, in which case `own` lists the user's."""
    (failure, status, report), system, times, xp = output, job.system, job.data.times, namespace(output)
    states, tracked, outputs = state_layout(system), tracked_layout(system), output_layout(system)
    log_likelihood = xp.where(failure[..., 0] == 0, last_row(report.log_likelihood, times), -np.inf)[()]
    report = blanked(report)
    if report.summary.effective_size is not None and not is_traced(report):
        _warn_of_collapse(report.summary.effective_size, job)
    doubts = None if report.summary.doubts is None else _doubts(times, own, report.summary.doubts)
    if rows is not None:
        times, report = take_rows(times, rows), jax.tree.map(lambda array: take_rows(array, rows), report)
    layout, summary = states + tracked, report.summary
    everything = estimates(layout, summary.state, system)
    process = {} if report.noise is None else layout.split(report.noise.process)
    return Result(
        times=times,
        subjects=job.data.subjects,
        data=job.data,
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
        converged=status.converged,
        _doubts=doubts,
        _at_data_rows=rows is None,
    )


def _doubts(times: AnyArray, own: AnyArray, measures: AnyArray) -> Doubts:
    xp, numbers = namespace(times, own), np.arange(1.0, times.shape[-1] + 1)
    if own is not None and xp is np:
        numbers = np.zeros(times.shape)
        np.put_along_axis(numbers, own, np.arange(1.0, own.shape[-1] + 1), -1)
    numbers = xp.broadcast_to(numbers * (own is None or xp is np), times.shape)
    return Doubts(times, numbers, measures[..., 0], measures[..., 1])


def _warn_of_collapse(effective: AnyArray, job: Job) -> None:
    least = min(100, job.settings.method.size / 20)  # pyright: ignore
    if np.any(collapsed := effective < least):
        place = tuple(np.argwhere(collapsed)[0])
        subject = "" if job.data.subjects is None else f" for subject {job.data.subjects[place[0]]!r}"
        warn(
            f"The particles' effective size collapsed to {effective[place]:.1f} at time {job.data.times[place]:g}"
            f"{subject}, so its estimates from there on are unreliable. Use more particles."
        )
