"""The columns `lower` and `upper` of a table whose probabilities are intervals."""

import numpy as np

from safedp_opt._model.builders.ends import Ends
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, quoted


def end_columns(table: Table) -> tuple[int, ...]:
    """Both, or none. Beside a column of probabilities, those that could be no probabilities are resources."""
    if table.verbatim:
        return ()
    found = tuple(k for k in map(table.likeliest, ("lower", "upper")) if k is not None)
    if table.likeliest("probability") is not None:
        fit = (table.is_numeric(k) and _could_be_chances(table, k) for k in found)
        return found if len(found) == 2 and all(fit) else ()
    if len(found) == 1 and table.likeliest("count") is None:
        raise ModelError(
            f"the column {quoted(table.header[found[0]])} gives one end of each interval. Intervals need "
            "both 'lower' and 'upper'."
        )
    return found if table.likeliest("count") is None else ()


def _could_be_chances(table: Table, column: int) -> bool:
    return bool((np.abs(table.legible_amounts(column) - 0.5) <= 0.5).all())


def ends_of(rows: Rows, columns: tuple[int, ...], nominal: int | None) -> Ends:
    """The column of the `nominal` probabilities must lie between the ends, unless it is the lower one."""
    table = rows.table
    ends = Ends(
        table.probabilities(columns[0]), table.probabilities(columns[1]), has_nominal=nominal not in columns
    )
    if nominal is not None and ends.has_nominal:
        chances = table.probabilities(nominal)
        if (outside := np.flatnonzero((chances < ends.lower) | (chances > ends.upper))).size:
            row, (low, high) = int(outside[0]), (quoted(table.header[k]) for k in columns)
            raise ModelError(
                f"{table.row(row)} ({rows.pair_name(row)}): the probability is not between {low} and {high}. "
                "Correct the row; or, if those columns are resources, rename them."
            )
    return ends
