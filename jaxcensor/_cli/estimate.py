"""What `filter`, `smooth` and `forecast` compute."""

import dataclasses
from typing import Any

import numpy as np

from .._data.data import Data
from .._model.labels import TIME, Labels, heading
from .._model.predictive import Predictive
from .._model.system import System
from .._report.files import csv_bytes
from .._report.findings import Findings
from .._report.summary import probability_text
from .._report.text_tables import Figures, TextTable
from .._results import tables
from .._results.doubts import describe_unsettled
from .._results.results import Result
from .._runtime.checks import check
from .._runtime.curves import curve_times
from .._runtime.estimation import estimate
from .._runtime.job import start_time
from .._runtime.options import Options
from .._runtime.packing import padded_length
from .._runtime.planning import check_from_start, last_row
from .._study import Study
from .._validation.errors import InputError
from .._verbs.forecast import forecast

_FORECAST_POINTS = 41  # forty steps draw a smooth curve
_DEFAULT_HORIZON = 0.25  # as a fraction of the time that the data span
_SUMMARY_TIMES = 5  # rows of the printed table; probabilities.csv holds every time


def estimate_series(
    system: System, data: Data, keywords: dict[str, Any], passes: int = 0, times: Any = None
) -> Findings:
    """Filter, or smooth with this many `passes`, twice: at the data's rows, and at other times.

    Those are `times`, or else a grid that is fine enough to draw. Both runs are padded alike, to compile once.
    """
    verb = "smooth" if passes else "filter"
    options = Options(**keywords, covariance=False, progress=data.subjects is not None)
    other_times = curve_times(system, data, options, passes) if times is None else times
    job = check(system, data, options, passes, other_times)
    check_from_start(job)

    extra_rows = 0 if other_times is None else other_times.shape[-1]
    padded_rows = padded_length(data.times.shape[-1] + extra_rows, job.least_rows)
    at_rows = estimate(system, dataclasses.replace(job, times=None, least_rows=padded_rows), options, verb)
    at_times = None
    if other_times is not None:
        # A failure at times that were chosen only for drawing is no failure of the command.
        quiet = dataclasses.replace(options, throw=times is not None, progress=False)
        at_times = estimate(system, job, quiet, verb)
    filtered = None if passes else at_rows

    if at_times is not None and times is not None:
        return Findings(at_times, filtered, at_rows=at_rows)
    if at_times is not None and np.array_equal(at_times.ok, at_rows.ok):
        return Findings(at_rows, filtered, curve=at_times)
    return Findings(at_rows, filtered)


def run_filter(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    return estimate_series(study.system, data, keywords)


def run_smooth(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    passes = study.smooth["iterations"]
    findings = estimate_series(study.system, data, keywords, passes, study.smooth["times"])
    if passes > 1:
        unsettled = np.flatnonzero(~findings.result.converged & findings.result.ok)
        if len(unsettled):
            findings.notes.append(describe_unsettled(unsettled, data.subjects, passes))
    return findings


def run_forecast(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    plan = study.forecast
    result = forecast(
        study.system,
        data,
        _forecast_times(study, data),
        inputs=plan.treatment.inputs,
        doses=plan.treatment.doses,
        **keywords,
        covariance=False,
        progress=data.subjects is not None,
    )
    past = estimate_series(study.system, data, keywords)
    findings = Findings(result, past.result, at_rows=past.result, history=past.drawn)
    limits = {"below": plan.below, "above": plan.above} if plan.below or plan.above else assay_limits(data)
    if any(limits.values()):
        frame = _probabilities(result, limits)
        findings.files["probabilities.csv"] = csv_bytes(frame)
        findings.tables.append(_probabilities_table(frame, study.labels))
    return findings


def _forecast_times(study: Study, data: Data) -> np.ndarray:
    plan = study.forecast
    if plan.times is not None:
        return plan.times
    last_time = last_row(data.times, data.times)
    span = float(np.max(last_time - start_time(study.system, data)))
    horizon = plan.horizon or _DEFAULT_HORIZON * span
    if not horizon:
        raise InputError(f"Say how far to look ahead, under [forecast] in {study.path}: horizon = 10.")
    return last_time[..., None] + np.linspace(0, horizon, _FORECAST_POINTS)


def assay_limits(data: Data) -> dict[str, dict[str, float]]:
    """On each side, the limit of each output's latest reading that was censored there."""
    limits: dict[str, dict[str, float]] = {"below": {}, "above": {}}
    for name in data.outputs:
        lower, upper = data.intervals(name)
        for side, limit, open_end in [("below", upper, lower), ("above", lower, upper)]:
            censored = np.argwhere(np.isinf(open_end) & np.isfinite(limit))
            if len(censored):
                rows = censored.T[: data.times.ndim]  # without the axes of an array output
                latest = np.argmax(data.times[*rows])
                limits[side][name] = float(limit[*censored[latest]])
    return limits


def _probabilities(result: Result, limits: dict[str, dict[str, float]]) -> Any:
    """The probability that the true output lies beyond each limit, and that a reading of it would."""
    columns = {
        (side, name): {
            "limit": np.full(result.outputs[name].mean.shape, float(limit)),
            "probability": result.outputs[name].probability(**{side: limit / _trials(result, name)}),
            "reading_probability": result.predicted[name].probability(**{side: limit}),
        }
        for side, by_output in limits.items()
        for name, limit in by_output.items()
    }
    return tables.stacked(result, columns).rename(columns={"kind": "side"})


def _trials(result: Result, output: str) -> Any:
    """What turns a limit on a reading into one on its prediction: 1, unless the prediction is a chance."""
    predicted = result.predicted[output]
    most = predicted.compound.distribution._most if isinstance(predicted, Predictive) else np.inf
    return np.where(np.isfinite(most), most, 1.0)


def _probabilities_table(frame: Any, labels: Labels) -> TextTable:
    keys = ["name", "side", "limit"]
    chances = ["probability", "reading_probability"]
    header = ["chance of", "true value", "a reading"]
    caption = "A reading differs from the true value by its error."

    def cells(row: Any) -> list[str]:
        event = f"{labels.label(row.name)} {row.side} {labels.amount(row.name, f'{row.limit:g}')}"
        return [event, Figures(probability_text(row.probability)), Figures(probability_text(row.reading_probability))]

    if "subject" in frame:
        last = frame.groupby(["subject", *keys], sort=False).tail(1)
        means = last.groupby(keys, as_index=False)[chances].mean()
        rows = [cells(row) for row in means.itertuples()]
        return TextTable("Probabilities at the end of the forecast", header, rows, f"{caption} Averaged over subjects.")
    times = frame["time"].unique()
    evenly_spaced = np.linspace(0, len(times) - 1, _SUMMARY_TIMES).round().astype(int)
    shown = frame[frame["time"].isin(times[evenly_spaced])]
    rows = [[Figures(f"{row.time:g}"), *cells(row)] for row in shown.itertuples()]
    return TextTable("Probabilities", [heading(TIME, labels.unit(TIME)), *header], rows, caption)
