"""One section of a PRISM export: its header comments, its first line and its rows of fields."""

import itertools
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safedp_opt._files.text import line_blocks, read_text, with_plain_newlines
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.numbers import parse_indices, parse_intervals, parse_numbers
from safedp_opt._model.types import Floats, Ints

_FIRST_DATA = re.compile(r"^[ \t]*+([^#\s].*)", re.MULTILINE)
_SECTION_START = re.compile(r"^# (?:Transitions|States|Labels|Reward structure|Observations)\b", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Rows:
    """A block of data lines, split into fields."""

    fields: list[list[str]]
    line_numbers: Ints

    def error(self, row: int, problem: str) -> ModelError:
        return ModelError(f"line {self.line_numbers[row]}: {quoted(' '.join(self.fields[row]))} {problem}")

    def check_widths(self, widths: set[int], form: str) -> None:
        if set(map(len, self.fields)) - widths:
            bad = next(k for k, row in enumerate(self.fields) if len(row) not in widths)
            raise self.error(bad, f"is not like {form!r}.")

    def indices(self, column: int, end: int, what: str) -> Ints:
        return parse_indices(self._column(column), end, lambda k: f"line {self.line_numbers[k]}: {what}")

    def numbers(self, column: int, what: str) -> Floats:
        return parse_numbers(self._column(column), lambda k: f"line {self.line_numbers[k]}: {what}")

    def intervals(self, column: int, what: str) -> tuple[Floats, Floats]:
        return parse_intervals(self._column(column), lambda k: f"line {self.line_numbers[k]}: {what}")

    def _column(self, column: int) -> list[str]:
        return list(map(operator.itemgetter(column), self.fields))


@dataclass(frozen=True, eq=False)
class Section:
    name: str
    """For messages."""
    text: str
    comments: str
    first_line: str
    body_start: int
    lines_above: int

    @classmethod
    def of(cls, name: str, text: str, lines_above: int = 0) -> "Section":
        first = _FIRST_DATA.search(text)
        if not first:
            raise ModelError("it holds only comments. Export it again.")
        return cls(name, text, text[: first.start()], first[1].strip(), first.end(), lines_above)

    @classmethod
    def from_file(cls, path: Path) -> "Section":
        return cls.of(path.name, with_plain_newlines(read_text(path).text))

    def counts(self) -> list[int]:
        if not re.fullmatch(r"[0-9]{1,30}(?:\s+[0-9]{1,30}){1,3}", self.first_line):
            raise ModelError(
                f"the first line must give the sizes, like '6 10 16', not {quoted(self.first_line)}."
            )
        return list(map(int, self.first_line.split()))

    def blocks(self) -> Iterator[Rows]:
        for first, lines in line_blocks(self.text, self.body_start):
            is_data = ~np.isin(np.array(lines, dtype="U1"), ("", "#"))
            fields = list(map(str.split, itertools.compress(lines, is_data.tolist())))
            yield Rows(fields, self.lines_above + first + np.flatnonzero(is_data))


def split_sections(path: Path) -> list[Section]:
    """The sections of a combined file, each named by its heading."""
    text = with_plain_newlines(read_text(path).text)
    starts = [match.start() for match in _SECTION_START.finditer(text)]
    sections, lines_above = [], text.count("\n", 0, starts[0]) if starts else 0
    for start, end in itertools.pairwise([*starts, len(text)]):
        part = text[start:end]
        sections.append(Section.of(part[2:200].partition("\n")[0], part, lines_above))
        lines_above += part.count("\n")
    return sections
