"""What CSV and xlsx share: finding the header in a sheet of cells, and the table below it."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.options import Options
from safedp_opt._files.spreadsheet_safe import unescape
from safedp_opt._model.builders.frames import table_parts
from safedp_opt._model.builders.headings import possible_role
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP

HEADER_ROWS = 100
"""The header must be among this many first rows."""


def roles_in(row: Sequence[object]) -> set[str]:
    return {role for role, _ in map(possible_role, row) if role}


def find_header(rows: Iterable[Sequence[object]]) -> tuple[int, int]:
    """How many known headings the likeliest header has, and its position."""
    scores = [len(roles_in(row)) for row in itertools.islice(rows, HEADER_ROWS)]
    best = max(scores, default=0)
    # Of two full headers, the first counts: data may look like headings too.
    return best, next((k for k, score in enumerate(scores) if score >= min(best, 4)), 0)


def no_header() -> ModelError:
    return ModelError(
        f"no header was found in the first {HEADER_ROWS} rows. A model needs the columns "
        "state, action, next_state, probability, cost; a policy needs state, action, probability."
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
    parts = table_parts(table, target=options.target, forbidden=options.forbidden, cost=options.cost)
    return replace(options, target=None, forbidden=None, cost=None).build(parts)


def _name(cell: object) -> Hashable | None:
    return unescape(str(cell))
