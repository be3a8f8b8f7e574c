"""What `sample` computes."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from .._data.data import Data
from .._model.estimate import finite_quantiles, tails
from .._plots import plot_quantities
from .._plots.quantities import constants
from .._posterior.draws import Draws
from .._posterior.export import as_result, final_parameters
from .._report import derived, summary
from .._report.files import csv_bytes
from .._report.findings import Findings
from .._report.text_tables import TextTable
from .._results.doubts import summarised
from .._runtime.curves import fine_times
from .._runtime.planning import last_row
from .._study import Study
from .._study.method import solver_keywords
from .._validation.errors import InputError
from .._verbs.sample import sample
from .decide import add_decisions
from .quantities import derived_values

_MAX_PATH_POINTS = 2e7  # subjects × draws × times; beyond this, to save memory, paths are reported at the data's rows
_MIN_REFINEMENT = 2  # a grid with fewer times than this for each row draws hardly better than the rows do
_HORIZON_POINTS = 60  # beyond the last reading, enough to draw a smooth curve
# So that the figure, the warnings and the table stay readable. The CSV files hold everything.
_MAX_PLOTTED = 12
_MAX_DOUBTS = 10
_MAX_DIAGNOSED = 20


def run_sample(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    plan = study.sample
    if "adapt" in keywords or "second_pass" in keywords:
        raise InputError("sample takes the system as it is given, so it cannot go with [adapt] or second_pass.")
    draws = sample(
        study.system,
        data,
        key=plan.seed,
        draws=plan.draws,
        times=_path_times(study, data),
        inputs=plan.treatment.inputs,
        doses=plan.treatment.doses,
        progress=data.subjects is not None,
        **solver_keywords(keywords["method"]),
        **{name: keywords[name] for name in ("censoring", "client") if name in keywords},
    )
    findings = Findings(as_result(draws), notes=summarised(draws.doubts, _MAX_DOUBTS).splitlines())
    add_decisions(findings, study, draws)
    _add_quantities(findings, study, draws)
    _add_diagnostics(findings, study, draws)
    return findings


def _add_quantities(findings: Findings, study: Study, draws: Draws) -> None:
    """The files hold the parameters too. The figure shows the derived quantities, if there are any."""
    labels = study.labels
    parameters = final_parameters(draws)
    requested = _derived_quantities(study, draws, list(parameters))
    quantities = {quantity.name: quantity.values for quantity in requested} | parameters
    if not quantities:
        return
    if requested and draws.subjects is None:
        _add_sentences(findings, study, requested)
    elif requested:
        findings.tables.append(derived.cohort_table(requested, draws.subjects or (), labels, study.level))
    findings.files["quantities.csv"] = csv_bytes(_summary(draws, quantities, study.level))
    findings.files["draws.csv"] = csv_bytes(_by_draw(draws, quantities))
    by_heading = {quantity.heading(labels): quantity.values for quantity in requested}
    by_heading = by_heading or {labels.heading(name): values for name, values in parameters.items()}
    plotted = dict(list(by_heading.items())[:_MAX_PLOTTED])
    findings.figures["quantities.png"] = functools.partial(
        plot_quantities, plotted, draws.subjects, study.level, if_finite=True
    )


def _summary(draws: Draws, quantities: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    """That of `Draws.summary`, with a crossing's time given that it comes, which is what the report states."""
    frame = draws.summary(quantities, level)
    for name, values in quantities.items():
        ends = finite_quantiles(np.atleast_2d(values), [0.5, *tails(level)])
        frame.loc[frame["quantity"] == name, ["median_if_finite", "lower_if_finite", "upper_if_finite"]] = ends.T
    return frame


def _add_diagnostics(findings: Findings, study: Study, draws: Draws) -> None:
    names = ("ok", "effective_size", "pareto_k", "log_likelihood")
    frame = _with_subjects(draws, pd.DataFrame({name: np.atleast_1d(getattr(draws, name)) for name in names}))
    findings.files["sampling.csv"] = csv_bytes(frame)
    caption = f"The effective sample size is how many independent draws these {study.sample.draws} are worth."
    worst = frame.sort_values("effective_size").head(_MAX_DIAGNOSED).drop(columns="ok")
    headings = {"effective_size": "effective sample size", "pareto_k": "Pareto k", "log_likelihood": "log-likelihood"}
    findings.details.append(TextTable.of("Sampling", worst.rename(columns=headings), caption))


def _add_sentences(findings: Findings, study: Study, requested: list[derived.Derived]) -> None:
    """For one series."""
    result = findings.result
    for quantity in requested:
        findings.sentences.append(derived.describe(quantity, result.times[-1], study.labels, study.level))
        findings.headline |= derived.headline(quantity, study.labels, study.level)
    for parameter in constants(result):
        if not parameter.index:
            estimate = summary.estimate_text(parameter, result, study.level)
            findings.headline[study.labels.heading(parameter.name)] = estimate


def _path_times(study: Study, data: Data) -> np.ndarray | None:
    """By default, a grid that is fine enough to draw curves. None stands for the data's rows."""
    plan = study.sample
    if plan.times is not None:
        return plan.times
    times = fine_times(study.system, data, jumps_at_rows=False)
    hardly_finer = times.shape[-1] < _MIN_REFINEMENT * data.times.shape[-1]
    too_large = times.size * plan.draws > _MAX_PATH_POINTS
    use_rows = hardly_finer or too_large
    if plan.horizon is None:
        return None if use_rows else times
    if use_rows:
        start = times[..., :1]
        rows = np.fmin(data.times, last_row(data.times, data.times)[..., None])  # padding repeats the last time
        times = np.concatenate([start, rows], axis=-1)
    ahead = np.linspace(0, plan.horizon, _HORIZON_POINTS + 1)[1:]
    return np.concatenate([times, times[..., -1:] + ahead], axis=-1)


def _derived_quantities(study: Study, draws: Draws, parameter_names: list[str]) -> list[derived.Derived]:
    """The value in each draw of each peak, crossing and area that the study asks for."""
    labels = study.sample.labels + parameter_names
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two quantities would be called {label!r}. Rename one under [sample.quantities].")
    requested = []
    for label, request in study.sample.quantities.items():
        for index, (name, values) in enumerate(derived_values(draws, label, request).items()):
            is_time = index == 0 and request.method != "area"  # a peak's time comes before its value
            requested.append(derived.Derived(name, request, is_time, values))
    return requested


def _by_draw(draws: Draws, quantities: dict[str, np.ndarray]) -> pd.DataFrame:
    values = np.stack([np.atleast_2d(values) for values in quantities.values()], axis=-1)
    _, draw, quantity = np.indices(values.shape).reshape(3, -1)
    frame = pd.DataFrame({"draw": draw + 1, "quantity": np.array(list(quantities))[quantity], "value": values.ravel()})
    return _with_subjects(draws, frame)


def _with_subjects(draws: Draws, frame: pd.DataFrame) -> pd.DataFrame:
    if draws.subjects is not None:
        frame.insert(0, "subject", np.repeat(draws.subjects, len(frame) // len(draws.subjects)))
    return frame
