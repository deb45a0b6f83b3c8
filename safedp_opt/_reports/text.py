"""A report as text that fits one screen: its tables give up rows until it does."""

import io
from collections.abc import Callable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table
from rich.text import Text

from safedp_opt._reports.page import COLUMNS, LINES, Page, Rows
from safedp_opt._reports.words import visible


@dataclass(frozen=True)
class Screen:
    in_python: bool
    width: int = COLUMNS
    styled: bool = False
    encodable: Callable[[str], str] = str
    """Spells out what the screen cannot show, before the columns are measured."""

    def text(self, page: Page) -> str:
        most = LINES
        while len(lines := self._lines(page, most)) > LINES and most > 0:
            most -= max(1, (len(lines) - LINES) // max(1, len(page.tables)))
        return "\n".join(line.rstrip() for line in lines)

    def _lines(self, page: Page, most: int) -> list[str]:
        buffer = io.StringIO()
        console = Console(
            file=buffer, width=self.width, height=LINES, force_terminal=self.styled, force_jupyter=False
        )
        explanation = self._plain(page.explanation and f": {page.explanation}")
        console.print(Text.assemble((self._plain(page.headline).plain, "bold"), explanation))
        if page.facts:
            console.print(Text(), self._facts(page))
        if page.lines:
            console.print(Text(), *map(self._plain, page.lines), sep="\n", soft_wrap=True)
        for part in (part for rows in page.tables for part in self._table(rows, most)):
            console.print(part)
        if page.footnotes:
            console.print(Text())
        for note in page.footnotes:
            # Options that are to be pasted stay on one line, since a shell would take only the first.
            console.print(self._plain(note), soft_wrap="Read it with: " in note)
        return buffer.getvalue().splitlines()

    def _facts(self, page: Page) -> Table:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(no_wrap=True)
        grid.add_column(overflow="fold")
        for fact in page.facts:
            grid.add_row(*map(self._plain, fact))
        return grid

    def _table(self, rows: Rows, most: int) -> list[Text | Table]:
        above, cells, below = rows.excerpt(most, self.in_python)
        table = Table(box=None, pad_edge=False, header_style="bold")
        for k, title in enumerate(rows.header):
            is_name = k < rows.names
            table.add_column(
                self._plain(title),
                justify="left" if is_name else "right",
                no_wrap=not is_name,
                overflow="fold",
            )
        for row in cells:
            table.add_row(*map(self._plain, row))
        return [Text(), *([self._plain(above)] if above else []), table, *([Text(below)] if below else [])]

    def _plain(self, text: str) -> Text:
        """A `Text` is never searched for markup or emoji codes."""
        return Text(self.encodable(visible(text)))
