"""A report, whatever it is shown on: a headline, facts, tables and notes, all as plain text."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

LINES, COLUMNS = 24, 80


class Excerpt(NamedTuple):
    """The rows of a table that are shown, with a line above and below them. Either may be empty."""

    above: str
    cells: list[Sequence[str]]
    below: str


@dataclass(frozen=True)
class Rows:
    """A table whose rows are made only if they are shown."""

    header: Sequence[str]
    count: int
    row: Callable[[int], Sequence[str]]
    names: int = 1
    """How many columns, from the left, hold text; the others hold numbers."""
    title: str = ""
    spread: bool = False
    """Whether a part is taken evenly from the whole, or from the top."""
    fewest: int = 3
    """So many rows are shown even past the end of the screen."""
    attribute: str = ""
    """Of the result, that holds the whole table in Python."""
    some_columns: str = ""
    """Such as "3 of 30 variables", if there is no room for all."""

    def excerpt(self, most: int, in_python: bool) -> Excerpt:
        most = max(most, self.fewest)
        shown = self.count if self.count <= most + 1 else most
        step = (self.count - 1) / (shown - 1) if self.spread and shown > 1 else 1
        whole = f".{self.attribute} has" if in_python else "--out DIR writes"
        return Excerpt(
            f"{self.title} ({self.some_columns}; {whole} all)".strip() if self.some_columns else self.title,
            [self.row(round(k * step)) for k in range(shown)],
            f"({shown} of {self.count:,} rows; {whole} them all)" if shown < self.count else "",
        )


@dataclass
class Page:
    headline: str
    explanation: str = ""
    facts: list[tuple[str, str]] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    """Shown whole, after the facts."""
    tables: list[Rows] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)

    def fact(self, label: str, text: str) -> None:
        self.facts.append((label, text))

    def table(self, rows: Rows) -> None:
        if rows.count:
            self.tables.append(rows)

    def notes(self, notes: Iterable[str]) -> None:
        self.footnotes += [note if note.startswith("Warning") else f"Note: {note}" for note in notes]
