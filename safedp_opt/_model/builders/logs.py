"""A log: a table with one row for each observed step, which may be grouped into episodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safedp_opt._model.builders.headings import counts_steps, may_be_a_time, names_the_order, possible_role
from safedp_opt._model.builders.state_columns import with_one_state_column
from safedp_opt._model.builders.table import BLANK, Table
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.observations import Episodes
from safedp_opt._model.types import Floats, Ints, Mask

LOG = "--log (log=True)"
_VAGUE = 3  # the rank of a heading, such as "run", that could mean something else


class Log(NamedTuple):
    table: Table
    """With one column for the state and one for the successor. The rows of an episode stand together."""
    state_headings: list[str]
    """Those of the columns that make up a state, unless it is a plain name."""
    is_first: Mask | None
    """The rows that begin an episode; None if there are no episodes."""
    is_ordered: bool = False
    """Whether a column gave the order of the rows."""

    @property
    def is_last(self) -> Mask:
        """The rows that end an episode."""
        return (
            np.zeros(len(self.table.row_labels), bool)
            if self.is_first is None
            else np.roll(self.is_first, -1)
        )


def is_a_log(table: Table, said_to_be: bool) -> bool:
    has_episodes = any(role == "episode" and rank < _VAGUE for role, rank in map(possible_role, table.header))
    if not said_to_be and (table.verbatim or not has_episodes):
        return False
    if (count := table.likeliest("count")) is not None:
        heading = table.header[count]
        raise ModelError(
            f"the table seems to be a log, with one step in each row, but column {quoted(heading)} may hold "
            "counts. If it does, remove the episodes' column and leave --log out. If it numbers the steps, "
            f"head it 'step'; and otherwise 'note' or {quoted(f'resource {heading}')}."
        )
    if not said_to_be and (chance := table.likeliest("probability")) is not None:
        raise ModelError(
            f"the table has episodes, like a log, but also a column {quoted(table.header[chance])}. If each "
            f"row is one observed step, pass {LOG}. Otherwise remove the episodes' column."
        )
    return True


def read_log(table: Table, state_columns: Sequence[str] | str | None) -> Log:
    if not len(table.row_labels):
        raise ModelError("the log is empty below its header. Add one row for each observed step.")
    table, headings = with_one_state_column(table, state_columns)
    if table.likeliest("state") is None:
        raise ModelError("no column is headed 'state'. Name those that make it up with --state-column.")
    episode_column, order_column = table.likeliest("episode"), _order_column(table)
    unread = [k for k, heading in enumerate(table.header) if possible_role(heading)[0] == "probability"]
    notes = [f"Column {quoted(table.header[k])} is not read, since this is a log." for k in unread]
    table = replace(table, notes=(*table.notes, *notes))
    spent = [
        episode_column,
        *unread,
        *(k for k, heading in enumerate(table.header) if names_the_order(heading)),
    ]
    if episode_column is None:
        note = "No column is headed 'episode', so the steps are taken one by one, and give no start."
        return Log(replace(table, notes=(*table.notes, note)).without(spent), headings, None)

    has_successors, episode = (
        table.likeliest("next_state") is not None,
        table.filled_names(episode_column).codes,
    )
    order = None if order_column is None else _order(table, order_column, is_needed=not has_successors)
    rows = np.argsort(episode, kind="stable") if order is None else np.lexsort((order, episode))
    table, is_first = table.in_order(rows), np.diff(episode[rows], prepend=-1) != 0
    if order is not None and order_column is not None:
        _check_steps(table, order_column, np.diff(order[rows], prepend=0), is_first, has_successors)
    log = Log(table.without(spent), headings, is_first, order is not None)
    return log if has_successors else _with_successors(log, is_first)


def episodes_of(
    log: Log, sources: Ints, successors: Ints, has_ended: Mask, has_start: bool, notes: list[str]
) -> Episodes | None:
    """Check that each row goes on where the one before it left off. Returns None if the order is lost.

    `has_ended` marks the rows after which a new run may begin, even under the same episode's name.
    """
    if log.is_first is None:
        return None
    jumps = sources != np.roll(successors, 1)
    is_first = log.is_first | (jumps & np.roll(has_ended, 1))
    episodes = Episodes(np.cumsum(is_first, dtype=np.int32) - 1, sources[is_first])
    if not (gaps := np.flatnonzero(jumps & ~is_first)).size:
        return episodes

    row, before = log.table.row(gaps[0]), log.table.row(gaps[0] - 1)
    fault = f"{row} does not go on from the state that {before} led to"
    if log.is_ordered:
        notes.append(
            f"Steps are missing within episodes: {fault} ({gaps.size:,} in all). The others are used."
        )
        return episodes
    if not has_start:
        raise ModelError(
            f"{fault}, though they are of one episode, so the episodes' first states are in doubt. Add a "
            "column 'step' that gives the order, or name the start with --start (start=)."
        )
    notes.append(f"The episodes are not used, since {fault}.")
    return None


def _order_column(table: Table) -> int | None:
    """A column of steps comes before one of times."""
    found = [k for k, heading in enumerate(table.header) if names_the_order(heading)]
    return min(
        found, key=lambda k: (not counts_steps(table.header[k]), not table.is_numeric(k)), default=None
    )


def _order(table: Table, column: int, is_needed: bool) -> Floats | None:
    """None for times that cannot be read, unless the order `is_needed`. The rows then keep their own."""
    if table.is_numeric(column):
        return table.numbers(column)
    times = pd.to_datetime(table.columns[column], format="ISO8601", errors="coerce", utc=True)
    if not times.isna().any():
        return np.asarray((times - times[0]).total_seconds())
    if not is_needed:
        return None
    row = int(times.isna().argmax())
    raise ModelError(
        f"{table.row(row)}: the {quoted(table.header[column])} cell is {quoted(table.columns[column][row])}. "
        "Write it like 2026-03-31 or 2026-03-31 14:05. If the rows are in order already, head the column "
        "'note'."
    )


def _check_steps(table: Table, column: int, advance: Floats, is_first: Mask, has_successors: bool) -> None:
    """`advance` is how much later each row is than the one before it."""
    heading = quoted(table.header[column])
    if (repeats := np.flatnonzero((advance == 0) & ~is_first)).size:
        raise ModelError(
            f"{table.row(repeats[0] - 1)} and {table.row(repeats[0])} have the same episode and {heading}. "
            "Remove rows that were logged twice, and give each episode a name of its own. If the column is "
            "too coarse to give the order, head it 'note'."
        )
    gaps = np.flatnonzero((advance > 1) & ~is_first)
    if gaps.size and not has_successors and counts_steps(table.header[column]):
        raise ModelError(
            f"{table.row(gaps[0])}: steps are missing before this one, so what {table.row(gaps[0] - 1)} led "
            f"to is unknown. Add a column 'next_state'. If no step is missing, head {heading} 'timestamp'."
        )


def _with_successors(log: Log, is_first: Mask) -> Log:
    """The successor is the state of the episode's next row, so nothing can check the order afterwards."""
    table = log.table
    for k, heading in enumerate(table.header):
        if not log.is_ordered and may_be_a_time(heading) and table.holds_numbers(k):
            _check_never_falls(table, k, is_first)
    is_a_state_alone = table.names(table.require("action")).codes == BLANK
    is_marked = np.zeros(len(is_first), dtype=bool)
    for k, heading in enumerate(table.header):
        if possible_role(heading)[0] in ("done", "truncated"):
            is_marked |= table.true_cells(k)
    # After a marked step, a row with an action is of the next run, and one without has the last state.
    is_first = is_first | np.roll(is_a_state_alone, 1) | (np.roll(is_marked, 1) & ~is_a_state_alone)
    later = np.roll(table.columns[table.require("state")], -1).astype(object)
    later[np.roll(is_first, -1)] = None
    note = "The log has no column for the next state, so that is the state of the episode's next row."
    return log._replace(table=table.with_column("next_state", later, note), is_first=is_first)


def _check_never_falls(table: Table, column: int, is_first: Mask) -> None:
    if (falls := np.flatnonzero((np.diff(table.numbers(column), prepend=0) < 0) & ~is_first)).size:
        heading = table.header[column]
        raise ModelError(
            f"{table.row(falls[0])}: {quoted(heading)} falls within an episode. If it gives the order of the "
            f"rows, head it 'timestamp'; and otherwise 'note' or {quoted(f'resource {heading}')}."
        )
