"""The columns `lower` and `upper` of a table whose probabilities are intervals."""

import numpy as np

from safedp_opt._model.builders.ends import Ends
from safedp_opt._model.builders.headings import is_in_percent
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, quoted


def end_columns(table: Table) -> tuple[int, ...]:
    """Both, or none. Beside a column of probabilities, they are resources unless they mostly enclose it."""
    if table.verbatim:
        return ()
    found = tuple(k for k in map(table.likeliest, ("lower", "upper")) if k is not None)
    if (nominal := table.likeliest("probability")) is not None:
        return found if len(found) == 2 and _mostly_enclose(table, found, nominal) else ()
    if table.likeliest("count") is not None:
        return ()
    if len(found) == 1:
        raise ModelError(
            f"the column {quoted(table.header[found[0]])} gives one end of each interval. Intervals need "
            "both 'lower' and 'upper'."
        )
    return found


def _mostly_enclose(table: Table, columns: tuple[int, ...], nominal: int) -> bool:
    """In either order, and in either unit, so that a slip in the table is reported and not passed over."""
    low, high = np.sort([table.legible_amounts(k) for k in columns], axis=0)
    chances = table.legible_amounts(nominal)
    is_scaled = any(is_in_percent(table.header[k]) for k in (*columns, nominal))
    factors = (1, 100, 1 / 100) if is_scaled else (1,)
    return any(2 * ((low <= x * chances) & (x * chances <= high)).sum() >= len(chances) for x in factors)


def ends_of(rows: Rows, columns: tuple[int, ...], nominal: int | None) -> Ends:
    """The column of the `nominal` probabilities must lie between the ends, unless it is the lower one."""
    table, (low, high) = rows.table, (quoted(rows.table.header[k]) for k in columns)
    lower, upper = (table.numbers(k) for k in columns)
    if any(is_in_percent(table.header[k]) for k in columns) and upper.max(initial=0) > 1:
        lower, upper = lower / 100, upper / 100
    _check_each_once(rows)
    if nominal is None or nominal in columns:
        return Ends(lower, upper)
    chances = table.probabilities(nominal)
    if (outside := np.flatnonzero((chances < lower) | (chances > upper))).size:
        raise ModelError(
            f"{table.row(outside[0])} ({rows.pair_name(outside[0])}): the probability is not between {low} "
            f"and {high}. Correct the row; or, if those columns are resources, rename them."
        )
    return Ends(lower, upper, has_nominal=True)


def _check_each_once(rows: Rows) -> None:
    """No sum shows a row that was entered twice, as it would among plain probabilities."""
    keys = rows.pairs()[0].astype(np.int64) * len(rows.states) + rows.successors
    if (again := np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])).size:
        raise ModelError(
            f"{rows.table.row(again[0])} ({rows.pair_name(again[0])}): "
            f"{quoted(rows.states[rows.successors[again[0]]])} has an interval already. Give each successor "
            "one row."
        )
