"""What CSV and xlsx share: finding the header in a sheet of cells, and the table below it."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.options import Options
from safedp_opt._files.spreadsheet_safe import unescape
from safedp_opt._model.builders.cells import looks_numeric
from safedp_opt._model.builders.frames import table_parts
from safedp_opt._model.builders.headings import possible_role
from safedp_opt._model.builders.state_columns import paired_columns
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP

HEADER_ROWS = 100
"""The header must be among this many first rows."""


def roles_in(row: Sequence[object]) -> set[str]:
    roles = {role for role, _ in map(possible_role, row) if role}
    return roles | {"state", "next_state"} if "action" in roles and paired_columns(row) else roles


def find_header(rows: Iterable[Sequence[object]]) -> tuple[int, int]:
    """A score for the likeliest header, and its position.

    The score is the number of its known headings; 1 for the header of a matrix, and 0 if there is none.
    """
    top = list(itertools.islice(rows, HEADER_ROWS))
    scores = [len(roles_in(row)) for row in top]
    best = max(scores, default=0)
    # Of two full headers, the first counts: data may look like headings too.
    position = next((k for k, score in enumerate(scores) if score >= min(best, 4)), 0)
    if best > 2 or (best == 2 and "state" in roles_in(top[position])):
        return best, position
    filled = [(k, cells) for k, row in enumerate(top) if (cells := _trimmed(row))]
    for (k, header), (_, below) in itertools.pairwise(filled):
        if _heads_a_matrix(header, below):
            return max(scores[k], 1), k
    return (best, position) if best == 2 else (0, 0)


def _trimmed(row: Sequence[object]) -> list[str]:
    cells = [str(cell).strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _heads_a_matrix(header: list[str], below: list[str]) -> bool:
    """Going by the row below it, which has a name and then numbers."""
    if not 1 < len(below) <= len(header) or not below[0] or looks_numeric(header[0]):
        return False
    numbers = [looks_numeric(cell) for cell in below[1:] if cell]
    return any(numbers) if "state" in roles_in(header) else all(numbers)


def is_transition_matrix(header: Sequence[object], rows: Sequence[Sequence[object]]) -> bool:
    """Is a state that names one of these first rows also a heading?"""
    state = next((k for k, heading in enumerate(header) if possible_role(heading)[0] == "state"), None)
    first = next((k for k in range(len(header)) if any(row[k : k + 1] not in ([], [""]) for row in rows)), 0)
    column = first if state is None else state
    names = {str(row[column]).strip() for row in rows if len(row) > column} - {""}
    return not names.isdisjoint(_trimmed(header[column + 1 :]))


def no_header() -> ModelError:
    return ModelError(
        f"no header was found in the first {HEADER_ROWS} rows. A model needs the columns "
        "state, action, next_state, probability, cost; a policy needs state, action, probability. A matrix "
        "needs names above its columns and beside its rows."
    )


def table_below(columns: Sequence[NDArray[Any]], header_row: int) -> Table:
    """The table whose header is the first cell of each column, without empty rows and # comments."""
    header = [unescape(str(column[0])) or "" for column in columns]
    rows = np.arange(header_row + 1, header_row + len(columns[0]))
    table = Table(header, [column[1:] for column in columns], rows, _name)
    empty = np.arange(len(rows))
    for column in table.columns[1:]:
        empty = empty[~np.fromiter(map(bool, map(str.strip, map(str, column[empty]))), dtype=bool)]
    keep = np.ones(len(rows), dtype=bool)
    keep[empty] = [str(cell).strip()[:1] not in ("", "#") for cell in table.columns[0][empty]]
    if known := [k for k, heading in enumerate(header) if possible_role(heading)[0]]:
        # Joined files repeat the header.
        keep &= ~np.all([table.columns[k] == columns[k][0] for k in known], axis=0) | (len(known) < 4)
    return table.rows(keep)


def model_from(table: Table, options: Options) -> MDP:
    given = {name: value for name, value in vars(options).items() if value is not None}
    parts = table_parts(
        table, target=options.target, forbidden=options.forbidden, cost=options.cost, given=given
    )
    return replace(options, target=None, forbidden=None, cost=None).build(parts)


def _name(cell: object) -> Hashable | None:
    """A cell is text, unless it stands for a state that was put together from several."""
    return cell if isinstance(cell, tuple) else unescape(str(cell))
