"""A log: a table with one row for each observed step, which may be grouped into episodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safedp_opt._model.builders.headings import names_the_order, possible_role
from safedp_opt._model.builders.state_columns import with_one_state_column
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.observations import Episodes
from safedp_opt._model.types import Floats, Ints, Mask

LOG = "--log (log=True)"
_VAGUE = 3  # the rank of a heading, such as "run" or "n", that could mean something else


class Log(NamedTuple):
    table: Table
    """With one column for the state and one for the successor. The rows of an episode stand together."""
    state_headings: list[str]
    """Those of the columns that make up a state, unless it is a plain name."""
    episode: Ints | None
    order: Floats | None
    """The step or the time of each row, if a column gives it."""

    @property
    def is_last(self) -> Mask:
        """The rows that end an episode."""
        if self.episode is None:
            return np.zeros(len(self.table.row_labels), dtype=bool)
        return np.asarray(np.diff(self.episode, append=-1) != 0)


def is_a_log(table: Table, said_to_be: bool) -> bool:
    """A table that gives counts is read as counts, whether or not it also names episodes."""
    ranks = dict(sorted(map(_role_and_rank, table.header), reverse=True))
    if not said_to_be and (table.verbatim or ranks.get("episode", _VAGUE) >= _VAGUE):
        return False
    if (count := table.likeliest("count")) is not None and ranks["count"] >= _VAGUE:
        raise ModelError(
            f"the table seems to be a log, but column {quoted(table.header[count])} may hold counts. If it "
            "does, head it 'count'. If it numbers the steps, head it 'step', and otherwise 'note'."
        )
    if count is None and not said_to_be and (chance := table.likeliest("probability")) is not None:
        raise ModelError(
            f"the table has episodes, like a log, but also a column {quoted(table.header[chance])}. If each "
            f"row is one observed step, pass {LOG}. Otherwise remove the episodes' column."
        )
    return count is None


def read_log(table: Table, state_columns: Sequence[str] | str | None) -> Log:
    """Without a column for the successor, that is the state of the episode's next row."""
    table, headings = with_one_state_column(table, state_columns)
    episode_column, order_column = table.likeliest("episode"), _order_column(table)
    episode = order = None
    if episode_column is not None:
        episode = table.filled_names(episode_column).codes
        order = None if order_column is None else _order(table, order_column)
    unread = [k for k, heading in enumerate(table.header) if possible_role(heading)[0] == "probability"]
    notes = [f"Column {quoted(table.header[k])} is not read, since this is a log." for k in unread]
    table = replace(table, notes=(*table.notes, *notes)).without([episode_column, order_column, *unread])
    if episode is None:
        return Log(table, headings, None, None)

    rows = np.argsort(episode, kind="stable") if order is None else np.lexsort((order, episode))
    log = Log(table.in_order(rows), headings, episode[rows], None if order is None else order[rows])
    if table.likeliest("next_state") is not None:
        return log
    later = np.roll(log.table.columns[table.require("state")], -1).astype(object)
    later[log.is_last] = None
    note = "The log has no column for the next state, so that is the state of the episode's next row."
    return log._replace(table=log.table.with_column("next_state", later, note))


def episodes_of(
    log: Log, sources: Ints, successors: Ints, has_ended: Mask, has_start: bool, notes: list[str]
) -> Episodes | None:
    """Check that each row goes on where the one before it left off. Returns None if the order is lost.

    `has_ended` marks the rows after which a new run may begin, even under the same episode's name.
    """
    if log.episode is None:
        return None
    is_first, jumps = np.roll(log.is_last, 1), sources != np.roll(successors, 1)
    is_first |= jumps & np.roll(has_ended, 1)
    is_unexplained = jumps & ~is_first
    if log.order is not None:
        repeats = (log.order == np.roll(log.order, 1)) & ~np.roll(log.is_last, 1)
        if gaps := np.count_nonzero(is_unexplained & ~repeats):
            notes.append(f"Steps are missing within episodes, at {gaps:,} places. The others are used.")
        is_unexplained = jumps & repeats
    if not is_unexplained.any():
        return Episodes(np.cumsum(is_first, dtype=np.int32) - 1, sources[is_first])

    row = int(np.argmax(is_unexplained))
    fault = f"{log.table.row(row)} does not go on from the state that {log.table.row(row - 1)} led to"
    if log.order is not None:
        raise ModelError(
            f"{fault}, and both have the same episode and step. Remove rows that were logged twice, and "
            "give each episode a name of its own."
        )
    if not has_start:
        raise ModelError(
            f"{fault}, though they are of one episode, so the episodes' first states are in doubt. Add a "
            "column 'step' that gives the order, or name the start with --start (start=)."
        )
    notes.append(f"The episodes are not used, since {fault}.")
    return None


def _role_and_rank(heading: str) -> tuple[str, int]:
    role, rank = possible_role(heading)
    return role or "", rank


def _order_column(table: Table) -> int | None:
    """A column of steps comes before one of times."""
    found = [k for k, heading in enumerate(table.header) if names_the_order(heading)]
    return min(found, key=lambda k: not table.is_numeric(k), default=None)


def _order(table: Table, column: int) -> Floats | None:
    """None for times in a form that is not ISO 8601, so that the rows keep their order."""
    if table.is_numeric(column):
        return table.numbers(column)
    times = pd.to_datetime(table.columns[column], format="ISO8601", errors="coerce", utc=True)
    return None if times.isna().any() else np.asarray((times - times[0]).total_seconds())
