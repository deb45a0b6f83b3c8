"""A report that fits one screen: its tables give up rows until it does."""

import io
import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table
from rich.text import Text

from safedp_opt._cli.terminal import encodable, is_terminal
from safedp_opt._plots.words import visible

LINES, COLUMNS = 24, 80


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

    def laid_out(self, most: int) -> list[Text | Table]:
        most = max(most, self.fewest)
        shown = self.count if self.count <= most + 1 else most
        table = Table(box=None, pad_edge=False, header_style="bold")
        for k, title in enumerate(self.header):
            is_name = k < self.names
            table.add_column(
                _text(title), justify="left" if is_name else "right", no_wrap=not is_name, overflow="fold"
            )
        step = (self.count - 1) / (shown - 1) if self.spread and shown > 1 else 1
        for k in range(shown):
            table.add_row(*map(_text, self.row(round(k * step))))
        rest = f"({shown} of {self.count:,} rows; --out DIR writes them all)"
        return [Text(), *[_text(self.title)] * bool(self.title), table, *[Text(rest)] * (shown < self.count)]


class Page:
    def __init__(self, headline: str, explanation: str = "") -> None:
        self._headline = Text.assemble(
            (_text(headline).plain, "bold"), _text(explanation and f": {explanation}")
        )
        self._facts = Table.grid(padding=(0, 2))
        self._facts.add_column(no_wrap=True)
        self._facts.add_column(overflow="fold")
        self._tables: list[Rows] = []
        self._notes: list[Text] = []

    def fact(self, label: str, text: str) -> None:
        self._facts.add_row(_text(label), _text(text))

    def table(self, rows: Rows) -> None:
        if rows.count:
            self._tables.append(rows)

    def notes(self, notes: Iterable[str]) -> None:
        self._notes += [_text(note if note.startswith("Warning") else f"Note: {note}") for note in notes]

    def text(self) -> str:
        most = LINES
        while len(lines := self._lines(most)) > LINES and most > 0:
            most -= max(1, (len(lines) - LINES) // max(1, len(self._tables)))
        return "".join(f"{line.rstrip()}\n" for line in lines)

    def _lines(self, most: int) -> list[str]:
        styled, buffer = is_terminal(sys.stdout), io.StringIO()
        width = min(max(shutil.get_terminal_size().columns, 60), 120) if styled else COLUMNS
        console = Console(file=buffer, width=width, height=LINES, force_terminal=styled, force_jupyter=False)
        console.print(self._headline)
        if self._facts.row_count:
            console.print(Text(), self._facts)
        for part in (part for rows in self._tables for part in rows.laid_out(most)):
            console.print(part)
        if self._notes:
            console.print(Text(), *self._notes, sep="\n")
        return buffer.getvalue().splitlines()


def _text(text: str) -> Text:
    """A `Text` is never searched for markup or emoji codes."""
    return Text(encodable(visible(text), sys.stdout))
