"""Everything that an analysing command has to show."""

import dataclasses

from .._description.results import Result
from .text_tables import Table


@dataclasses.dataclass
class Findings:
    """The `result` goes to estimates.csv, and the rest are what a command adds to it."""

    result: Result
    filtered: Result  # the source of residuals, and the history before a forecast
    at_rows: Result | None = None  # the source of censored.csv, if not `result`
    curve: Result | None = None  # what to draw, if not `result`
    tables: list[Table] = dataclasses.field(default_factory=list)
    details: list[Table] = dataclasses.field(default_factory=list)  # for the report only
    pictures: dict[str, bytes] = dataclasses.field(default_factory=dict)
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
