"""Which plots a command makes."""

import numpy as np

from .._jobs.batches import progress_bar
from .._plots import plot_residuals, plot_result
from .._plots.quantities import choose
from .._plots.result import MOST_SUBJECTS
from .files import png_bytes
from .findings import Findings

MOST_SECTIONS = 200  # subjects that get a section of the report
_MOST_PANELS = 300  # in all those sections; beyond it, they show outputs alone


def overview(findings: Findings, level: float, time_label: str) -> dict[str, bytes]:
    """The PNG files, by name. No name comes from the data."""
    drawn = findings.result if findings.curve is None else findings.curve
    history = findings.filtered if drawn.verb == "forecast" else None
    figures = {"estimates.png": plot_result(drawn, level=level, history=history, time_label=time_label, overlay=True)}
    if drawn.subjects is not None and len(drawn) <= MOST_SUBJECTS:
        figures["subjects.png"] = plot_result(drawn, level=level, history=history, time_label=time_label)
    figures["residuals.png"] = plot_residuals(findings.filtered, time_label=time_label)
    return {name: png_bytes(figure) for name, figure in figures.items()}


def by_subject(findings: Findings, level: float, time_label: str) -> dict[int, bytes]:
    """A picture for each subject, by position. In a large cohort, those that failed come first."""
    drawn = findings.result if findings.curve is None else findings.curve
    if drawn.subjects is None:
        return {}
    chosen = sorted(np.argsort(findings.result.ok, kind="stable")[:MOST_SECTIONS].tolist())
    few = len(chosen) * len(choose(drawn[0], None)) <= _MOST_PANELS
    names, pictures = None if few else list(drawn.outputs)[:3], {}
    with progress_bar("Drawing", len(chosen), None) as advance:
        for index in chosen:
            history = findings.filtered[index] if drawn.verb == "forecast" else None
            figure = plot_result(drawn[index], names, level, history=history, time_label=time_label)
            pictures[index] = png_bytes(figure, dpi=120, small=True)
            advance(1)
    return pictures
