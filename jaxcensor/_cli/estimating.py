"""What `filter`, `smooth` and `forecast` compute."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._description import tables
from .._description.data import Data
from .._description.doubting import describe_unsettled
from .._description.results import Result
from .._jobs.packing import start_time
from .._jobs.planning import last_row
from .._report.files import csv_bytes
from .._report.findings import Findings
from .._report.text_tables import Table
from .._study import Study
from .._verbs.filter import filter
from .._verbs.forecast import forecast
from .._verbs.smooth import smooth

_CURVE_POINTS = 160  # a series with over half as many rows is drawn at its own
_CURVE_SUBJECTS = 200
_FORECAST_POINTS = 41
_LEAN: dict[str, Any] = {"covariance": False}  # no file holds it


def run_filter(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    result = filter(study.system, data, **keywords, **_LEAN, progress=data.subjects is not None)
    return Findings(result, filtered=result)


def run_smooth(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    times, settings = study.smooth["times"], keywords | _LEAN | {"iterations": study.smooth["iterations"]}
    at_rows = smooth(study.system, data, **settings, progress=data.subjects is not None)
    result = at_rows if times is None else smooth(study.system, data, times=times, **settings)
    findings = Findings(result, filter(study.system, data, **keywords, **_LEAN, throw=False), at_rows)
    if settings["iterations"] > 1 and len(unsettled := np.flatnonzero(~result.converged & result.ok)):
        findings.notes.append(describe_unsettled(unsettled, result.subjects, settings["iterations"]))
    if times is None and data.times.shape[-1] <= _CURVE_POINTS // 2 and len(data.subjects or ()) <= _CURVE_SUBJECTS:
        curve = smooth(study.system, data, times=fine_times(study, data), **settings, throw=False)
        findings.curve = curve if np.array_equal(curve.ok, result.ok) else None
    return findings


def fine_times(study: Study, data: Data) -> np.ndarray:
    """From t0 to each series' last row: evenly spaced, again as dense as the rows are, and either side of a dose."""
    times, half, grids = np.atleast_2d(data.times), _CURVE_POINTS // 2, []
    doses = np.concatenate([times[:, :0], *(np.atleast_2d(table.time) for table in data._doses.values())], axis=1)
    for start, own, jumps in zip(np.atleast_1d(start_time(study.system, data)), times, doses[:, :_CURVE_POINTS]):
        knots = np.append(start, own[~np.isnan(own)])
        dense = np.interp(np.linspace(0, len(knots) - 1, half), np.arange(len(knots)), knots)
        grid = np.concatenate([dense, np.linspace(start, knots[-1], half), jumps, jumps + 1e-6 * np.ptp(knots)])
        grids.append(np.sort(np.clip(grid, start, knots[-1])))
    return np.reshape(grids, (*data.times.shape[:-1], -1))


def run_forecast(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    plan, now = study.forecast, last_row(data.times, data.times)
    times = plan.times
    if times is None:
        horizon = plan.horizon or float(np.max(now - start_time(study.system, data))) / 4
        if not horizon:
            raise InputError(f"Say how far to look ahead, under [forecast] in {study.path}: horizon = 10.")
        times = now[..., None] + np.linspace(0, horizon, _FORECAST_POINTS)
    treatment: dict[str, Any] = {"inputs": plan.treatment.inputs, "doses": plan.treatment.doses}
    result = forecast(study.system, data, times, **treatment, **keywords, **_LEAN, progress=data.subjects is not None)
    filtered = filter(study.system, data, **keywords, **_LEAN, throw=False)
    findings = Findings(result, filtered, at_rows=filtered)
    limits = {"below": plan.below, "above": plan.above} if plan.below or plan.above else _assay_limits(data)
    if any(limits.values()):
        frame = _probabilities(result, limits)
        findings.files["probabilities.csv"] = csv_bytes(frame)
        findings.tables.append(_summary(frame))
    return findings


def _assay_limits(data: Data) -> dict[str, dict[str, float]]:
    """On each side, the limit of each output's latest reading that was censored there."""
    limits: dict[str, dict[str, float]] = {"below": {}, "above": {}}
    for name in data.outputs:
        lower, upper = data.intervals(name)
        for side, limit, far in [("below", upper, lower), ("above", lower, upper)]:
            if len(places := np.argwhere(np.isinf(far) & np.isfinite(limit))):
                latest = np.argmax(data.times[*places.T[: data.times.ndim]])
                limits[side][name] = float(limit[*places[latest]])
    return limits


def _probabilities(result: Result, limits: dict[str, dict[str, float]]) -> Any:
    """The chance that the true output lies beyond each limit, and that a reading of it would."""
    columns = {
        (side, name): {
            "limit": np.full(result.outputs[name].mean.shape, float(limit)),
            "probability": result.outputs[name].probability(**{side: limit}),
            "reading_probability": result.predicted[name].probability(**{side: limit}),
        }
        for side, named in limits.items()
        for name, limit in named.items()
    }
    return tables.stacked(result, columns).rename(columns={"kind": "side"})


def _summary(frame: Any) -> Table:
    keys, caption = ["name", "side", "limit"], "For the true output, and for a reading with its error."
    if "subject" in frame:
        last = frame.groupby(["subject", *keys], sort=False).tail(1)
        means = last.groupby(keys, as_index=False)[["probability", "reading_probability"]].mean().round(3)
        return Table.of("Probabilities at the end of the forecast", means, f"{caption} Averaged over subjects.")
    times = frame["time"].unique()
    some = frame[frame["time"].isin(times[np.linspace(0, len(times) - 1, 5).round().astype(int)])]
    some = some.round({"probability": 3, "reading_probability": 3})
    return Table.of("Probabilities", some[["time", *keys, "probability", "reading_probability"]], caption)
