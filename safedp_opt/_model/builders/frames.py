"""A model from a table with one transition a row."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._clock import report_stage
from safedp_opt._model.builders.amounts import amounts_of, cost_column
from safedp_opt._model.builders.distributions import (
    check_is_a_choice,
)
from safedp_opt._model.builders.end_columns import end_columns, ends_of
from safedp_opt._model.builders.endings import ended, without_cut_offs
from safedp_opt._model.builders.estimate import Steps
from safedp_opt._model.builders.headings import names_a_rate, possible_role, suggestion
from safedp_opt._model.builders.logs import LOG, Log, episodes_of, is_a_log, read_log
from safedp_opt._model.builders.marks import (
    Ending,
    Marks,
    check_not_truncated,
    read_marks,
    truncated_rows,
)
from safedp_opt._model.builders.observed import (
    check_no_slips,
    named_states,
    seen_rows,
    with_outcomes,
    with_whole_numbers,
)
from safedp_opt._model.builders.row_checks import (
    ONLY_ACTION,
    check_distributions,
    check_no_stray_state,
    check_no_wildcards,
    check_one_outcome,
)
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.settings import Listing, check_setting, setting_columns
from safedp_opt._model.builders.state_columns import paired_columns
from safedp_opt._model.builders.table import BLANK, Table
from safedp_opt._model.builders.wide import long_model
from safedp_opt._model.costs import SourceAmounts
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.observations import Episodes
from safedp_opt._model.spelling import kept_apart
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Mask
from safedp_opt._model.validation import ON_RATES, negative_hint

_STAGE = "checking the rows"


def table_parts(
    table: Table, *, target: Any, forbidden: Any, cost: str | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of `assembled` that a table of probabilities, of counts or of logged steps gives.

    `given` has the further options that the user has set, such as "discount", with their values.
    """
    target, forbidden = (
        list(names) if isinstance(names, Iterator) else names for names in (target, forbidden)
    )
    reader = _Reader(*_long_table(table, target, forbidden, given), cost, given)
    return reader.parts(target, forbidden)


class _Reader:
    """The stages in which a table with one transition a row is read. Each may add to the `notes`."""

    def __init__(
        self, table: Table, log: Log | None, weight: int | None, cost: str | None, given: Mapping[str, Any]
    ) -> None:
        self.table, self.log, self.weight, self.cost, self.given = table, log, weight, cost, given
        self.state, self.action, self.successor = map(table.require, ("state", "action", "next_state"))
        if not len(table.row_labels):
            raise ModelError("the table is empty below its header. Add one row for each transition.")
        self.is_observed = weight is None or possible_role(table.header[weight])[0] == "count"
        self.ends = () if self.is_observed else end_columns(table)
        taken = (self.state, self.action, self.successor, weight, *self.ends)
        self.others = [k for k in range(len(table.header)) if k not in taken]
        chosen = None if cost is None else cost_column(table, self.others, cost)[0]
        self.free = {k: possible_role(table.header[k])[0] for k in self.others if k != chosen}
        """The columns that the user has not chosen as the cost, each with any role that its heading has."""
        self.is_last = log.is_last if log else np.zeros(len(table.row_labels), dtype=bool)
        self.notes = list(table.notes)
        self.unseen_forbidden: list[Hashable] = []

    def parts(self, target: Any, forbidden: Any) -> dict[str, Any]:
        report_stage(_STAGE, 0, 3)
        whole, is_target, is_forbidden = self._numbered(target, forbidden)
        stops = is_target | is_forbidden
        rows, weights = self._weighted(whole, stops)

        report_stage(_STAGE, 1, 3)
        marks = read_marks(rows.table, list(self.free), ~stops[rows.successors], self.notes)
        episodes = self._episodes(whole, rows, marks.ending, stops)
        rows, done = self._without_cut_offs(rows, marks, is_target, is_forbidden)
        settings = setting_columns(self.table, rows.table, list(self.free), self.notes)
        others = [k for k in self.others if k not in marks.spent and k not in settings]
        cost, resources, read = amounts_of(rows.table, others, marks.incidental, self.cost, self.notes)
        if self.table.verbatim:
            why = "the table is just as safedp writes one"
            self.notes += kept_apart(why, states=rows.states, actions=rows.actions.names, resources=resources)
        if done is not None:
            rows, is_target = self._ended(rows, done, is_target, stops, read)
        rows.table.check_filled(self.successor, rows.successors)

        report_stage(_STAGE, 2, 3)
        mentioned = is_target | is_forbidden
        mentioned[rows.sources] = mentioned[rows.successors] = True
        mentioned[episodes.first_state if episodes else []] = True
        rows, dropped = rows.among(mentioned), whole.only(stops[whole.sources]).among(mentioned)
        is_target, is_forbidden = is_target[mentioned], is_forbidden[mentioned]
        self._check_settings(settings, rows, dropped, is_target, is_forbidden)
        unpaid = self._unpaid(dropped, read)
        parts: dict[str, Any] = {"states": rows.states, "target": is_target, "forbidden": is_forbidden}
        parts |= {"cost": cost, "resources": resources, "source_amounts": unpaid, "notes": self.notes}
        if not self.is_observed:
            ends = ends_of(rows, self.ends, self.weight) if self.ends else None
            return parts | _by_pair(rows, weights[rows.places]) | {"ends": ends}
        if episodes is not None:
            episodes = Episodes(
                episodes.of_row[rows.places], (np.cumsum(mentioned) - 1)[episodes.first_state]
            )
        steps = Steps(rows.sources, rows.actions, rows.successors, weights[rows.places], episodes)
        return parts | {"steps": steps}

    @property
    def _has_done(self) -> bool:
        return "done" in self.free.values()

    def _numbered(self, target: Any, forbidden: Any) -> tuple[Rows, Mask, Mask]:
        """All rows, and the masks of the target and the forbidden set."""
        table = self.table
        names = table.names(self.state, self.successor)
        codes, states = with_whole_numbers(names, self.notes) if self.log else names
        sources, successors = codes.reshape(2, -1)
        table.check_filled(self.state, sources)
        self.done_state, self.unknown_state = len(states), len(states) + 1
        """For the rows that name no successor. Like any state, they are kept only if they are mentioned."""
        added: tuple[Hashable, ...] = tuple(_unused_name(name, states) for name in ("done", "(not logged)"))
        if self.is_observed:
            headings, known = self.log.state_headings if self.log else (), (*states, *added[: self._has_done])
            named = named_states({"target": target, "forbidden": forbidden}, known, headings, self.notes)
            (target, new_targets), (forbidden, self.unseen_forbidden) = named.values()
            added = tuple(dict.fromkeys([*added, *new_targets, *self.unseen_forbidden]))
        if self.is_observed or self._has_done:
            states = (*states, *added)
        index = StateIndex(states)
        is_target, is_forbidden = np.zeros((2, len(states)), dtype=bool)
        is_target[index.indices(target, "target state")] = True
        is_forbidden[index.indices(forbidden, "forbidden state")] = True
        whole = Rows(
            table, tuple(states), sources, successors, table.names(self.action), np.arange(len(sources))
        )
        return whole, is_target, is_forbidden

    def _weighted(self, whole: Rows, stops: Mask) -> tuple[Rows, Floats]:
        """The rows that are part of the model; and for all rows, the probability or the count."""
        is_last_state = self.is_last & (whole.successors == BLANK) & (whole.actions.codes == BLANK)
        rows, weights = whole.only(~stops[whole.sources] & ~is_last_state), np.ones(len(whole.sources))
        check_no_wildcards(rows.table, self.state, self.action, self.successor)
        if rows is not whole:  # the actions that only a stopping state has are none of the model's
            rows = replace(rows, actions=rows.table.names(self.action))
        rows.table.check_filled(self.action, rows.actions.codes)
        if self.weight is not None:
            check_is_a_choice(rows.table, self.action, rows.sources)
            weights[rows.places] = _weights(rows, self.weight, self.is_observed)
        if self.is_observed:
            check_no_slips(rows)
        if self.is_observed and self.weight is not None:
            rows = rows.only(
                seen_rows(rows, weights[rows.places], self.table.header[self.weight], self.notes)
            )
        for column in (k for k, role in self.free.items() if role == "outcome"):
            check_one_outcome(rows, column)
        if self.ends:
            check_no_stray_state(rows)
        elif not self.is_observed and self.weight is not None:
            check_distributions(whole, rows, weights[rows.places], self.weight, list(self.free), stops)
        return rows, weights

    def _episodes(self, whole: Rows, rows: Rows, done: Ending | None, stops: Mask) -> Episodes | None:
        if self.log is None:
            return None
        has_ended = stops[whole.successors]
        has_ended[rows.places] |= truncated_rows(rows.table) | (done is not None and done.rows)
        has_start = "start" in self.given or bool(self.given.get("uniform_start"))
        return episodes_of(self.log, whole.sources, whole.successors, has_ended, has_start, self.notes)

    def _without_cut_offs(
        self, rows: Rows, marks: Marks, is_target: Mask, is_forbidden: Mask
    ) -> tuple[Rows, Ending | None]:
        """The rows that have an outcome, and those of them at which the system itself ends the run."""
        done = marks.ending
        if not self.is_observed:
            if done is not None:
                check_not_truncated(rows.table, done)
            return rows, done
        if done is not None:
            amounts = [k for k in self.others if k not in marks.spent | marks.incidental]
            done = without_cut_offs(rows, done, is_target, is_forbidden, amounts, self.notes)
        is_last = self.is_last[rows.places]
        is_last = is_last if done is None else is_last & ~done.rows
        unknown = self.unknown_state if (is_target | is_forbidden).any() else None
        rows, kept = with_outcomes(rows, is_last, unknown, self.notes)
        return rows.only(kept), None if done is None else done._replace(rows=done.rows[kept])

    def _ended(
        self, rows: Rows, done: Ending, is_target: Mask, stops: Mask, read: list[int]
    ) -> tuple[Rows, Mask]:
        """The rows with their endings, and all targets. Observations get none beside the named ones."""
        is_success = not self.is_observed or not is_target.any()
        rows, finals = ended(rows, done, self.done_state, stops, read, is_success, self.notes)
        if finals.any() and self.unseen_forbidden:
            raise ModelError(
                f"no observed step leads to {listed(self.unseen_forbidden)}, but runs end in "
                f"{listed(itertools.compress(rows.states, finals))}. Name each of those with --target or "
                "--forbidden."
            )
        return rows, is_target | finals

    def _unpaid(self, dropped: Rows, read: list[int]) -> SourceAmounts:
        """The amounts on stopping states. Where a log goes on from one, they are those of later steps."""
        if self.log is not None:
            moves = (dropped.successors != BLANK) & (dropped.successors != dropped.sources)
            dropped = dropped.only(~np.isin(dropped.sources, dropped.sources[moves]))
        return SourceAmounts(dropped.sources, [dropped.table.legible_amounts(k) for k in read])

    def _check_settings(
        self, columns: list[int], rows: Rows, dropped: Rows, is_target: Mask, is_forbidden: Mask
    ) -> None:
        if columns:
            listing = Listing(
                rows.table.followed_by(dropped.table),
                np.append(rows.sources, dropped.sources),
                np.append(rows.successors, dropped.successors),
                StateIndex(rows.states),
                is_target,
                is_forbidden,
            )
            self.notes += [check_setting(listing, k, self.given) for k in columns]


def _long_table(
    table: Table, target: Any, forbidden: Any, given: Mapping[str, Any]
) -> tuple[Table, Log | None, int | None]:
    """The table with one transition a row; and its log, or else its column of probabilities or counts."""
    if is_a_log(table, bool(given.get("log"))):
        log = read_log(table, given.get("state_columns"))
        return log.table, log, None
    if "state_columns" in given:
        raise ModelError(f"--state-column (state_columns=) applies to a log. If this is one, pass {LOG}.")
    table = long_model(table, target, forbidden)
    if not paired_columns(table.header):
        for role in ("state", "next_state"):
            table.require(role)
    weight = _weight_column(table)
    counts = [heading for heading in table.header if possible_role(heading)[0] == "count"]
    if counts and table.header[weight] not in counts and not table.verbatim:
        note = (
            f"The probabilities are taken as true, and {quoted(counts[0])} as an amount. If they are "
            "estimated from those counts, remove them, to get a bound that holds on the real system."
        )
        table = replace(table, notes=(*table.notes, note))
    if possible_role(table.header[weight])[0] != "count" and table.likeliest("action") is None:
        note = f"The table has no action column, so it is a Markov chain with the one action {ONLY_ACTION!r}."
        table = table.with_column("action", np.full(len(table.row_labels), ONLY_ACTION, dtype=object), note)
    return table, None, weight


def _by_pair(rows: Rows, probabilities: Floats) -> dict[str, Any]:
    pairs, firsts = rows.pairs()
    transitions = Transitions(pairs, rows.successors, probabilities, len(firsts))
    return {
        "transitions": transitions.matrix(len(rows.states)),
        "pair_state": rows.sources[firsts],
        "actions": Coded(rows.actions.codes[firsts], rows.actions.names),
        "outcomes": transitions,
    }


def _unused_name(name: str, states: Any) -> str:
    while name in states:
        name += "_"
    return name


def _weight_column(table: Table) -> int:
    """Counts stand in only if no heading looks like a slip for the probability."""
    found = table.likeliest("probability")
    if found is None and (ends := end_columns(table)):
        return ends[0]
    if found is None and not suggestion("probability", table.header):
        found = table.likeliest("count")
        if found is None and (rates := list(filter(names_a_rate, table.header))):
            raise ModelError(
                f"there is no 'probability' column, but one headed {quoted(rates[0])}. {ON_RATES} If the "
                "column holds those already, head it 'probability'."
            )
        if found is None:
            raise ModelError(
                f"there is no 'probability' column; the columns are {listed(table.header)}. Add one; or, "
                "for observed transitions, a column 'count' that says how often each was seen. If each row "
                f"is one observed step, pass {LOG}, or add a column 'episode'."
            )
    return table.require("probability") if found is None else found


def _weights(rows: Rows, column: int, counted: bool) -> Floats:
    table = rows.table
    weights = table.numbers(column) if counted else table.probabilities(column)
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        what, allowed = ("count", "0 or more") if counted else ("probability", "from 0 to 1")
        pairs = rows.pairs()[0]
        raise ModelError(
            f"{table.row(row)} ({rows.pair_name(row)}): the {what} is {weights[row]:g}. It must be {allowed}."
            f"{negative_hint(weights[pairs == pairs[row]])}"
        )
    return weights
