"""What `sample` computes."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError
from .._description.data import Data
from .._description.doubting import summarised
from .._jobs.planning import last_row
from .._report.files import csv_bytes, png_bytes
from .._report.findings import Findings
from .._report.text_tables import Table, percent
from .._sampling.draws import Draws
from .._study import Study
from .._verbs.filter import filter
from .._verbs.sample import sample
from .estimating import fine_times

_MOST_DRAWN = 2e7  # subjects times draws times points, beyond which paths are reported at the data's rows
_MOST_PLOTTED, _MOST_DOUBTS = 12, 10


def run_sample(study: Study, data: Data, keywords: dict[str, Any]) -> Findings:
    plan, method = study.sample, keywords["method"]
    if "adapt" in keywords or "second_pass" in keywords:
        raise InputError("sample takes the system as it is given, so it cannot go with [adapt] or second_pass.")
    options = {name: getattr(method, name) for name in ("solver", "rtol", "atol", "max_steps")}
    options |= {name: keywords[name] for name in ("censoring", "client") if name in keywords}
    options |= {"inputs": plan.treatment.inputs, "doses": plan.treatment.doses, "progress": data.subjects is not None}
    draws = sample(study.system, data, key=plan.seed, draws=plan.draws, times=_times(study, data), **options)
    filtered = filter(study.system, data, **keywords, covariance=False, throw=False)
    findings = Findings(draws._as_result(), filtered, notes=summarised(draws.doubts, _MOST_DOUBTS).splitlines())
    if quantities := _quantities(study, draws):
        summary = draws.summary(quantities, study.level)
        caption = (
            f"Natural units, with {percent(study.level)} intervals. Parameters are at the last time. 'finite' is the "
            "share of draws with a value: for a crossing, the chance that it comes by the last time."
        )
        findings.tables.append(Table.of("Quantities", summary, caption))
        findings.files |= {"quantities.csv": csv_bytes(summary), "draws.csv": csv_bytes(_by_draw(draws, quantities))}
        plotted = dict(list(quantities.items())[:_MOST_PLOTTED])
        findings.pictures["quantities.png"] = png_bytes(draws.plot_summary(plotted, level=study.level))
    names = ("ok", "effective_size", "pareto_k", "log_likelihood")
    quality = _labelled(draws, pd.DataFrame({name: np.atleast_1d(getattr(draws, name)) for name in names}))
    findings.files["sampling.csv"] = csv_bytes(quality)
    caption = f"The effective size is how many independent draws these {plan.draws} are worth."
    findings.details.append(Table.of("Sampling", quality.sort_values("effective_size")[:20], caption))
    return findings


def _times(study: Study, data: Data) -> np.ndarray | None:
    """By default, close enough to draw curves."""
    plan = study.sample
    if plan.times is not None:
        return plan.times
    times = fine_times(study, data)
    if times.shape[-1] < 2 * data.times.shape[-1] or times.size * plan.draws > _MOST_DRAWN:
        if plan.horizon is None:
            return None
        rows = np.fmin(data.times, last_row(data.times, data.times)[..., None])
        times = np.concatenate([times[..., :1], rows], axis=-1)  # from t0
    if plan.horizon is None:
        return times
    return np.concatenate([times, times[..., -1:] + np.linspace(0, plan.horizon, 61)[1:]], axis=-1)


def _quantities(study: Study, draws: Draws) -> dict[str, np.ndarray]:
    found, parameters = [], draws._checked(None)
    for label, (method, name, keywords) in study.sample.quantities.items():
        try:
            values = getattr(draws, method)(name, **keywords)
        except InputError as error:
            raise InputError(f"For the quantity {label!r}: {error} Set times or horizon under [sample].") from None
        found += zip((f"{label} time", f"{label} value"), values) if method == "peak" else [(label, values)]
    labels = [label for label, _ in found] + list(parameters)
    for label in (label for label in labels if labels.count(label) > 1):
        raise InputError(f"Two quantities would be called {label!r}. Rename one under [sample.quantities].")
    return dict(found) | parameters


def _by_draw(draws: Draws, quantities: dict[str, np.ndarray]) -> pd.DataFrame:
    values = np.stack([np.atleast_2d(values) for values in quantities.values()], axis=-1)
    _, draw, quantity = np.indices(values.shape).reshape(3, -1)
    frame = pd.DataFrame({"draw": draw + 1, "quantity": np.array(list(quantities))[quantity], "value": values.ravel()})
    return _labelled(draws, frame)


def _labelled(draws: Draws, frame: pd.DataFrame) -> pd.DataFrame:
    if draws.subjects is not None:
        frame.insert(0, "subject", np.repeat(draws.subjects, len(frame) // len(draws.subjects)))
    return frame
