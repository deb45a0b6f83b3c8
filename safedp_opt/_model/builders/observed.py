"""What counts and logs share: names that were never observed, and slips that no sum would betray."""

import ast
import contextlib
import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.builders.marks import truncated_rows
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.state_columns import variables_of
from safedp_opt._model.builders.table import BLANK
from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.expressions import looks_like_expression, states_where
from safedp_opt._model.imports import pd
from safedp_opt._model.labels import Coded, StateIndex, flags_by_label
from safedp_opt._model.origin import Origin
from safedp_opt._model.spelling import loose_key, twins, without_zero_decimals
from safedp_opt._model.types import Floats, Mask


class Named(NamedTuple):
    """The states that the user names for one role, and those of them that were never observed."""

    states: list[Hashable]
    unseen: list[Hashable]


def named_states(
    given: Mapping[str, Any], states: Sequence[Hashable], headings: Sequence[str], notes: list[str]
) -> dict[str, Named]:
    """`given` has the names for each role. A name may be an expression in the state columns `headings`."""
    found = {role: _named(names, role, states, headings) for role, names in given.items()}
    for role, (_, unseen) in found.items():
        in_other_roles = {state for other in found.keys() - {role} for state in found[other].states}
        for name in unseen:
            _check_is_no_slip(
                name, role, [state for state in states if state not in in_other_roles], headings
            )
        if unseen:
            notes.append(f"No observed step leads to {listed(unseen)}, named as {role}. Check the spelling.")
    return found


def _named(names: Any, role: str, states: Sequence[Hashable], headings: Sequence[str]) -> Named:
    index, origin = StateIndex(states), Origin(variables_of(states, headings))
    if names is None or flags_by_label(names) or (isinstance(names, np.ndarray) and names.dtype == bool):
        return Named([states[i] for i in index.indices(names, f"{role} state")], [])
    named, unseen = list[Hashable](), list[Hashable]()
    for given in [names] if _is_one_name(names, index) else names:
        if not isinstance(name := _as_tuple(given) if len(headings) > 1 else given, Hashable):
            raise ModelError(f"the {role} state {quoted(name)} is no name. Use a tuple in place of a list.")
        if (position := index.find(name)) is not None:
            named.append(states[position])
        elif looks_like_expression(name, origin):
            members = list(itertools.compress(states, states_where(str(name), origin, {}, len(states))))
            named += members
            unseen += [] if members else [name]
        elif len(headings) > 1 and not (isinstance(name, tuple) and len(name) == len(headings)):
            raise ModelError(
                f"the {role} state {quoted(name)} has not one value for each of the columns "
                f"{listed(headings)}, which make up a state. Write it like (1, 2), or choose the columns "
                "with --state-column."
            )
        else:
            unseen.append(name)
    return Named(named + unseen, unseen)


def _as_tuple(name: Any) -> Any:
    """The tuple for a text such as (1,2) or (1, 'open'); any other name as it is."""
    with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
        if isinstance(name, str) and isinstance(parts := ast.literal_eval(name), tuple):
            return parts
    return name


def _is_one_name(names: Any, index: StateIndex) -> bool:
    """A tuple is one state if the states are written as tuples, and its parts are not."""
    if isinstance(names, str | bytes) or not isinstance(names, Iterable) or index.find(names) is not None:
        return True
    return (
        isinstance(names, tuple)
        and str(index.labels[0]).startswith("(")
        and not any(isinstance(part, tuple) or index.find(part) is not None for part in names)
    )


def _check_is_no_slip(name: Hashable, role: str, states: list[Hashable], headings: Sequence[str]) -> None:
    """A misspelt forbidden state would hide the risk. Names that differ by a number are meant to differ."""
    texts, opening = {str(state) for state in states}, f"the {role} state {quoted(name)} was never observed"
    if not headings and not texts.isdisjoint(re.split(r"[,; ]+", str(name))):
        raise ModelError(f"{opening}, but looks like a list of states. Give --{role} once for each.")
    own = _numbers_in(name)
    alike = [text for text in texts if _numbers_in(text) == own]
    if hint := nearest(without_zero_decimals(str(name)), map(without_zero_decimals, sorted(alike))):
        raise ModelError(f"{opening}.{hint} If it is another state, give it a name that differs more.")


def _numbers_in(name: Hashable) -> list[str]:
    return [without_zero_decimals(number) for number in re.findall(r"-?[0-9]+(?:\.[0-9]+)?", str(name))]


def with_whole_numbers(states: Coded, notes: list[str]) -> Coded:
    """Where a log has both 1 and 1.0, as pandas writes them beside a blank cell, they are one state."""
    if not (both := twins(states.names, without_zero_decimals)):
        return states
    notes.append(f"Whole numbers are read without decimals, so that {both} are one state.")
    merged = Coded.of(map(without_zero_decimals, states.names))
    return Coded(np.append(merged.codes, BLANK).astype(np.int32)[states.codes], merged.names)


def seen_rows(rows: Rows, counts: Floats, heading: str, notes: list[str]) -> Mask:
    """The rows with a count above zero."""
    if len(counts) and not counts.any():
        raise ModelError(
            f"column {quoted(heading)} holds only zeros. Say how often each transition was seen."
        )
    pairs, firsts = rows.pairs()
    if (unseen := firsts[np.bincount(pairs, counts) == 0]).size:
        notes.append(
            f"Actions never seen are left out: {unseen.size:,}, such as {rows.pair_name(unseen[0])}."
        )
    return counts > 0


def with_outcomes(rows: Rows, is_last: Mask, unknown: int | None, notes: list[str]) -> tuple[Rows, Mask]:
    """Deal with the steps that lack a successor and `is_last` in their episodes. Returns the rows to keep.

    Such a step may have been a failure, so it leads to the state `unknown`. It is left out if it is marked as
    truncated, or if there is no such state since nothing ends a run.
    """
    lacks: Mask = is_last & (rows.successors == BLANK)
    if not lacks.any():
        return rows, ~lacks
    fails = lacks & ~truncated_rows(rows.table) & (unknown is not None)
    if (left_out := lacks & ~fails).any():
        where = rows.table.row(int(np.argmax(left_out)))
        notes.append(f"Last steps without an outcome are left out: {left_out.sum():,}, such as {where}.")
    if unknown is not None and fails.any():
        notes.append(
            f"Last steps without an outcome count as failures: {fails.sum():,}, such as "
            f"{rows.table.row(int(np.argmax(fails)))}. Add a row for the last state; or, if the episode was "
            "cut off whatever the outcome, mark the step in a column 'truncated'."
        )
        rows = replace(rows, successors=np.where(fails, unknown, rows.successors))
    return rows, ~left_out


def check_no_slips(rows: Rows) -> None:
    """Observations have no sum to betray a slip in a name, which would split them in two."""
    firsts = rows.pairs()[1]
    why = "The observations are split between the two. Spell them alike, or make them differ more."
    if both := twins(rows.states, loose_key):
        raise ModelError(f"the states {both} are nearly one name. {why}")
    names, codes = rows.actions.names, rows.actions.codes[firsts]
    alike = Coded.of(map(loose_key, names)).codes[codes]
    keys = rows.sources[firsts].astype(np.int64) * len(names) + alike
    if (again := np.flatnonzero(pd.Index(keys).duplicated())).size:
        both = twins([names[code] for code in codes[keys == keys[again[0]]]], loose_key)
        raise ModelError(f"{rows.table.row(firsts[again[0]])}: the actions {both} are nearly one name. {why}")
