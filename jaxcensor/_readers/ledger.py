"""What became of each row of a table, and the doubts that arose while it was read."""

import dataclasses
from typing import NamedTuple


class Fate(NamedTuple):
    what: str
    count: int  # pyright: ignore
    first: str  # where the first such row is


@dataclasses.dataclass
class Ledger:
    """One for a table and all its views."""

    fates: list[Fate] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    uses: list[tuple[str, str]] = dataclasses.field(default_factory=list)  # of columns, beyond their `Roles`

    def skipped(self, lines: list[int], what: str) -> None:
        """Lines of a file that never became rows."""
        if lines:
            self.fates.append(Fate(f"left out: {what}", len(lines), f"line {lines[0]}"))
