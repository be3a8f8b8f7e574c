"""Short tables of text, for the terminal and the report alike. Nothing here is escaped."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._data.data import counted_doses
from .._model.labels import Labels
from .._model.layout import element_labels
from .._readers import Counts, Explanation
from .._results.results import Result
from .._validation.errors import counted

# So that each table fits the page.
_MAX_QUANTITIES = 60
_MAX_SUBJECT_COLUMNS = 8
_MAX_LIMITS = 6
_EXPONENT_FROM = 1e6  # smaller numbers are easier to read written out
_ROUNDED_FROM = 1e4  # a smaller estimate keeps its whole part, since it may be a day or a year


class Figures(str):
    """Numbers that are already written out, such as "1 to 2". They are aligned as numbers are."""


@dataclasses.dataclass(frozen=True)
class TextTable:
    """Cells are text or numbers. A column of numbers is aligned to the right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    headings: Mapping[int, str] = dataclasses.field(default_factory=dict)  # of groups of rows, by the first of each

    @classmethod
    def of(cls, title: str, frame: Any, caption: str = "") -> "TextTable":
        return cls(title, [str(name).replace("_", " ") for name in frame.columns], frame.to_numpy().tolist(), caption)

    @property
    def numeric(self) -> list[bool]:
        return [any(_is_numeric(row[index]) for row in self.rows) for index in range(len(self.header))]


def _is_numeric(cell: Any) -> bool:
    return isinstance(cell, Figures) or not isinstance(cell, str)


def show(cell: Any, figures: int = 4) -> str:
    """A cell as text."""
    if isinstance(cell, str | bool):
        return str(cell)
    if cell is None or cell != cell:  # NaN is not equal to itself
        return "–"
    if isinstance(cell, int | np.integer) or 10 ** (figures - 1) <= abs(cell) < _EXPONENT_FROM:
        return f"{cell:.0f}"
    return f"{cell:.{figures}g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def rounded(estimate: float) -> str:
    """To three significant figures, so that it claims no more precision than it has."""
    if abs(estimate) >= _ROUNDED_FROM:
        estimate = float(f"{estimate:.3g}")
    return show(estimate, 3)


def range_text(lower: float, upper: float) -> Figures:
    if np.isnan(lower) and np.isnan(upper):
        return Figures("–")
    return Figures(f"{rounded(lower)} to {rounded(upper)}")


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def _at_last_row(result: Result, level: float) -> dict[tuple[str, str], np.ndarray]:
    """By name and kind, the median, lower and upper end at the last row: shape (3, subjects)."""
    times = np.atleast_2d(result.times)
    subjects = np.arange(len(times))
    last_rows = (~np.isnan(times)).sum(1) - 1
    finals = {}
    for kind, group in [("output", result.outputs), ("parameter", result.parameters), ("state", result.states)]:
        for name, estimate in group.items():
            by_row = np.stack([estimate.median, *estimate.interval(level)]).reshape(3, *times.shape, -1)
            values = by_row[:, subjects, last_rows]
            element_shape = np.shape(estimate.mean)[np.ndim(result.times) :]
            for index, label in enumerate(element_labels(name, element_shape)):
                finals[label, kind] = values[..., index]
    return finals


def final_estimates(result: Result, level: float, labels: Labels) -> TextTable:
    """Each quantity at the last row; for a cohort, the median and the range of the subjects' medians."""
    finals = list(_at_last_row(result, level).items())
    shown = [((labels.heading(name), kind), values) for (name, kind), values in finals[:_MAX_QUANTITIES]]
    if result.subjects is None:
        title = f"Estimates at {labels.moment(f'{result.times[-1]:g}')}"
        ends = ["lower", "upper"]
        rows = [[name, kind, *values[:, 0]] for (name, kind), values in shown]
        caption = f"Natural units, with {percent(level)} credible intervals. "
        caption += f"Log-likelihood {result.log_likelihood:.2f}."
    else:
        ok = np.asarray(result.ok)
        title = f"Estimates across {ok.sum()} subjects"
        ends = ["least", "greatest"]
        rows = [[name, kind, *np.quantile(values[0, ok], [0.5, 0, 1])] for (name, kind), values in shown if ok.any()]
        caption = (
            "Each subject's median at its last time, in natural units. The range is across subjects, and is not an "
            f"interval. Total log-likelihood {np.sum(result.log_likelihood[ok]):.2f}."
        )
    if len(finals) > len(shown):
        caption += " The rest are in estimates.csv."
    return TextTable(title, ["name", "kind", "median", *ends], rows, caption)


def subject_statuses(result: Result) -> list[str]:
    """A word for each subject's run: ok, failed, doubtful or unsettled."""
    doubted = False if result._doubts is None else result._doubts.flagged().any(-1)
    not_converged = "doubtful" if result.verb == "sample" else "unsettled"
    return np.select([~result.ok, doubted, ~result.converged], ["failed", "doubtful", not_converged], "ok").tolist()


def subjects_table(result: Result, level: float, labels: Labels, individuals: Mapping[str, np.ndarray]) -> TextTable:
    """A line for each subject, with the final medians of the first few parameters, or else of the outputs.

    A cohort's fit has better estimates than the filter's: its `individuals`, which then take their place.
    """
    shown_kind = "parameter" if result.parameters else "output"
    medians = [(name, values[0]) for (name, kind), values in _at_last_row(result, level).items() if kind == shown_kind]
    columns = dict(list(individuals.items() or medians)[:_MAX_SUBJECT_COLUMNS])
    intervals = [result.data.intervals(name) for name in result.data.outputs]
    measured = sum((lower == upper).reshape(len(result), -1).sum(1) for lower, upper in intervals)
    censored = sum((lower < upper).reshape(len(result), -1).sum(1) for lower, upper in intervals)
    statuses = subject_statuses(result)
    log_likelihood = np.where(result.ok, result.log_likelihood, np.nan)
    rows = zip(result.subjects or (), statuses, measured, censored, log_likelihood, *columns.values())  # pyright: ignore
    header = ["subject", "run", "measured", "censored", "log-likelihood", *map(labels.heading, columns)]
    caption = "Choose a subject to see it, or a heading to sort by it. "
    caption += (
        "Values are posterior medians, before any covariates."
        if individuals
        else "Values are medians at its last time."
    )
    return TextTable("Subjects", header, list(rows), caption)


def describe_file(explanation: Explanation) -> str:
    """The form and size of a data file, in a sentence or two."""
    parts = ["an event table" if explanation.form == "events" else f"a {explanation.form} table"]
    if explanation.delimiter is not None:
        parts += [f"{explanation.encoding}", f"split by {explanation.delimiter!r}"]
    size = "One series" if explanation.subjects is None else counted(explanation.subjects, "subject")
    text = f"{explanation.source}: {', '.join(parts)}, decimal mark {explanation.decimal!r}. "
    text += f"{size}, {explanation.rows} rows"
    text += "".join(f", {counted_doses(count, state)}" for state, count in explanation.doses.items())
    return text + (f". Time is in {_describe_clock(explanation)}." if explanation.time_unit else ".")


def _describe_clock(explanation: Explanation) -> str | None:
    if explanation.origin is None:
        return explanation.time_unit
    origin = "the first row" if explanation.origin == "first" else explanation.origin
    return f"{explanation.time_unit} since {origin}"


def reading_tables(explanation: Explanation) -> list[TextTable]:
    """How a file was understood."""
    readings = [
        [name, counts.measured, counts.below, counts.above, counts.between, counts.missing, _limits(counts)]
        for name, counts in explanation.outputs.items()
    ]
    return [
        TextTable("Columns", ["column", "role"], list(explanation.columns.items())),
        TextTable("Rows", ["became", "rows", "first at"], [list(fate) for fate in explanation.fates]),
        TextTable("Readings", ["output", "measured", "below", "above", "between", "missing", "limits"], readings),
        TextTable("First rows, as understood", explanation.preview[0], explanation.preview[1:]),
    ]


def _limits(counts: Counts) -> str:
    limits = [f"<{limit:g}" for limit in counts.below_limits] + [f">{limit:g}" for limit in counts.above_limits]
    limits += [f"{lower:g}..{upper:g}" for lower, upper in counts.between_limits]
    text = ", ".join(limits[:_MAX_LIMITS])
    if len(limits) > _MAX_LIMITS:
        text += f" and {len(limits) - _MAX_LIMITS} more"
    return text or "none"
