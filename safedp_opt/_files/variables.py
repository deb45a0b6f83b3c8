"""The values of a model checker's variables, state by state, and how text files spell them."""

import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.prism_sections import Section
from safedp_opt._files.text import line_blocks
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.limits import MOST_COLUMNS, check_count
from safedp_opt._model.numbers import parse_indices, parse_numbers
from safedp_opt._model.types import Ints

Variables = dict[str, NDArray[Any]]

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_ASSIGNMENT = re.compile(r"(!?)([^\s=!]*+)(?:\s*+=\s*+(\S++))?")


def compact(values: NDArray[np.int64]) -> NDArray[Any]:
    """The values in the smallest signed type that holds them."""
    low, high = int(values.min()), int(values.max())
    return values.astype(np.min_scalar_type(min(low, -1 - high, -1)))


class _Columns:
    """Rows of cells, kept as codes, so that each distinct cell is parsed once."""

    def __init__(self, width: int) -> None:
        check_count(width, MOST_COLUMNS, "variables")
        self.cells: list[dict[str, int]] = [defaultdict(itertools.count().__next__) for _ in range(width)]
        self._codes: list[list[Ints]] = [[] for _ in range(width)]

    def add(self, cells: list[str], first: int, stride: int) -> None:
        for k, (known, codes) in enumerate(zip(self.cells, self._codes, strict=True)):
            block = np.fromiter(map(known.__getitem__, cells[first + k :: stride]), dtype=np.int32)
            codes.append(block.astype(np.min_scalar_type(len(known))))

    def values(self, column: int, texts: Sequence[str], name: str) -> NDArray[Any]:
        """`texts` has the value that each distinct cell gives."""
        distinct: NDArray[Any]
        if set(texts) <= {"true", "false"}:
            distinct = np.array(texts) == "true"
        elif all(map(_INTEGER.fullmatch, texts)):
            distinct = compact(np.array(list(map(int, texts)), dtype=np.int64))
        else:
            distinct = parse_numbers(list(texts), lambda _: f"a value of {quoted(name)}")
        return np.asarray(distinct[np.concatenate(self._codes[column])])


def from_sta(section: Section, size: int) -> Variables:
    """PRISM's list of states: (x,y), then lines like 0:(3,true)."""
    names = [name.strip() for name in section.first_line.removeprefix("(").removesuffix(")").split(",")]
    if not all(name.isidentifier() for name in names) or len(set(names)) < len(names):
        raise ModelError(f"the first line must be like (x,y), not {quoted(section.first_line)}.")
    columns, numbers, stride = _Columns(len(names)), [np.zeros(0, dtype=np.int32)], len(names) + 1
    for _, lines in line_blocks(section.text, section.body_start):
        rows = list(itertools.compress(lines, (~np.isin(np.array(lines, dtype="U1"), ("", "#"))).tolist()))
        if _counts(rows, ":") - {1} or _counts(rows, ",") - {len(names) - 1}:
            raise ModelError(f"each line must be like 0:(3,true), with {len(names)} values.")
        cells = ",".join(rows).translate(str.maketrans(":", ",", "() \t")).split(",") if rows else []
        numbers.append(parse_indices(cells[::stride], size, lambda _: "a state").astype(np.int32))
        columns.add(cells, 1, stride)
    states = np.concatenate(numbers)
    order = np.argsort(states, kind="stable")
    if not np.array_equal(states[order], np.arange(size)):
        raise ModelError(f"it must list each of the model's {size:,} states once.")
    return {name: columns.values(k, list(columns.cells[k]), name)[order] for k, name in enumerate(names)}


class Comments:
    """DRN's comments like //[x=3 & !open]. They count only if each state has one, and all are alike."""

    def __init__(self) -> None:
        self._columns: _Columns | None = None
        self._states = 0
        self._regular = True

    def add(self, lines: list[str], states: Ints) -> None:
        if not (lines and self._regular):
            return
        counts = _counts(lines, "&")
        width = len(self._columns.cells) if self._columns else min(counts) + 1
        in_turn = np.array_equal(states, self._states + np.arange(len(lines)))
        self._regular = in_turn and counts == {width - 1} and width <= MOST_COLUMNS
        if self._regular:
            self._columns = self._columns or _Columns(width)
            self._columns.add("&".join(lines).split("&"), 0, width)
            self._states += len(lines)

    def variables(self, size: int) -> Variables:
        if not (self._columns and self._regular and self._states == size):
            return {}
        variables = {}
        for k, cells in enumerate(self._columns.cells):
            matches = [_ASSIGNMENT.fullmatch(cell.removeprefix("//[").strip("] \t")) for cell in cells]
            found = [match for match in matches if match]
            # Some versions of Storm leave a blank for a boolean that is true.
            names = {match[2] for match in found} - {""}
            if len(found) < len(matches) or len(names) > 1:
                return {}
            texts = [match[3] or ("false" if match[1] else "true") for match in found]
            try:
                variables.update({name: self._columns.values(k, texts, name) for name in names})
            except ModelError:
                return {}
        return variables


def _counts(lines: list[str], mark: str) -> set[int]:
    return set(map(operator.methodcaller("count", mark), lines))
