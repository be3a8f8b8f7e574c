"""Everything that an analysing command has to show."""

import dataclasses
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from .._results.results import Result
from .text_tables import TextTable


@dataclasses.dataclass
class Findings:
    """The `result` goes to estimates.csv, and the rest are what a command adds to it."""

    result: Result
    filtered: Result | None = None  # the source of residuals, if the command has run the filter
    at_rows: Result | None = None  # the source of censored.csv, if not `result`
    curve: Result | None = None  # what to draw, if not `result`
    history: Result | None = None  # what to draw before a forecast
    answers: list[str] = dataclasses.field(default_factory=list)  # to what the study asks to decide; they come first
    answer_tables: list[TextTable] = dataclasses.field(default_factory=list)  # which come before any picture
    filter_is_only_shown: bool = False  # as after a fit by the sampled likelihood, with no process noise
    sentences: list[str] = dataclasses.field(default_factory=list)  # of what was found
    headline: dict[str, str] = dataclasses.field(default_factory=dict)  # what to compare, if not the usual
    tables: list[TextTable] = dataclasses.field(default_factory=list)
    details: list[TextTable] = dataclasses.field(default_factory=list)  # for the report's checks only
    individuals: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # a fit's medians, by parameter
    comparison: TextTable | None = None
    figures: dict[str, Callable[[], Figure]] = dataclasses.field(default_factory=dict)  # by the name of their file
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def drawn(self) -> Result:
        return self.result if self.curve is None else self.curve
