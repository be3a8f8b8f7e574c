"""Which plots a command makes."""

import functools

from .._model.labels import Labels
from .._plots import plot_residuals
from .._plots.quantities import choose, constants
from .._plots.result import MOST_SUBJECTS, plot_quantities_of, plot_subjects
from .._results.results import Result
from .files import png_bytes
from .findings import Findings


def draw(findings: Findings, filtered: Result, level: float, labels: Labels) -> dict[str, bytes]:
    """The PNG files, by name. No name comes from the data."""
    drawn = findings.drawn
    quantities = choose(drawn, None)
    outputs = [quantity for quantity in quantities if quantity.group == "outputs"]
    parameters = constants(drawn)
    states = [quantity for quantity in quantities if quantity not in outputs and quantity not in parameters]
    groups = {"estimates.png": outputs, "parameters.png": parameters, "states.png": states}
    if "individuals.png" in findings.figures:  # which shows the parameters already
        del groups["parameters.png"]

    figures = dict(findings.figures)
    options = {"level": level, "history": findings.history, "labels": labels}
    for name, group in groups.items():
        if group:
            figures[name] = functools.partial(plot_quantities_of, drawn, group, **options)
    if drawn.subjects is not None and len(drawn) <= MOST_SUBJECTS:
        figures["subjects.png"] = functools.partial(plot_subjects, drawn, outputs[0], **options)
    figures["residuals.png"] = functools.partial(plot_residuals, filtered, labels=labels)
    return {name: png_bytes(make_figure()) for name, make_figure in figures.items()}
