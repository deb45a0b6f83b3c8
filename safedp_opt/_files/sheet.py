"""What CSV and xlsx share: finding the header in a sheet of cells, and the table below it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.options import Options
from safedp_opt._files.spreadsheet_safe import unescape
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.frames import table_parts
from safedp_opt._model.mdp import MDP
from safedp_opt._model.table import Table, role_of

HEADER_ROWS = 100
"""The header must be among this many first rows."""


def find_header(rows: Iterable[Sequence[object]]) -> tuple[int, int]:
    """How many known headings the likeliest header has, and its position."""
    scores = [len({role_of(cell) for cell in row} - {None}) for row in itertools.islice(rows, HEADER_ROWS)]
    best = max(scores, default=0)
    # Of two full headers, the first counts: data may look like headings too.
    return best, next((k for k, score in enumerate(scores) if score >= min(best, 4)), 0)


def no_header() -> ModelError:
    return ModelError(
        f"no header was found in the first {HEADER_ROWS} rows. A model needs the columns "
        "state, action, next_state, probability, cost; a policy needs state, action, probability."
    )


def table_below(columns: Sequence[NDArray[Any]], header_row: int) -> Table:
    """The table whose header is the first cell of each column, without its empty rows."""
    header = [unescape(str(column[0])) or "" for column in columns]
    rows = np.arange(header_row + 1, header_row + len(columns[0]))
    table = Table(header, [column[1:] for column in columns], rows, _name)
    empty = np.arange(len(rows))
    for column in table.columns:
        empty = empty[np.fromiter(map(_is_empty, column[empty]), dtype=bool, count=len(empty))]
    keep = np.ones(len(rows), dtype=bool)
    keep[empty] = False
    if known := [k for k, heading in enumerate(header) if role_of(heading)]:
        # Joined files repeat the header.
        keep &= ~np.all([table.columns[k] == columns[k][0] for k in known], axis=0) | (len(known) < 4)
    return table.rows(keep)


def check_no_spill(table: Table, width: int) -> None:
    """Cells to the right of the header mean that the row has shifted."""
    for column in table.columns[width:]:
        for position in np.flatnonzero(column != ""):
            if not _is_empty(column[position]):
                raise ModelError(
                    f"{table.row(position)} has more cells than the header: {quoted(column[position])} is "
                    "left over. Put quotes round a cell that holds the separator, such as a decimal comma."
                )


def model_from(table: Table, options: Options) -> MDP:
    parts = table_parts(table, target=options.target, forbidden=options.forbidden, cost=options.cost)
    return replace(options, target=None, forbidden=None, cost=None).build(parts)


def _is_empty(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _name(cell: object) -> Hashable | None:
    return unescape(str(cell))
