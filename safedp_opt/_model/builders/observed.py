"""What counts and logs share: names that were never observed, and slips that no sum would betray."""

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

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


def named_states(
    names: Any, role: str, states: Sequence[Hashable], headings: Sequence[str], notes: list[str]
) -> tuple[list[Hashable], list[Hashable]]:
    """The states that the user names as `role`, and those of them that were never observed.

    Where a state spans the columns `headings`, a name may be an expression in them.
    """
    index, origin = StateIndex(states), Origin(variables_of(states, headings))
    if names is None or flags_by_label(names) or (isinstance(names, np.ndarray) and names.dtype == bool):
        return [states[i] for i in index.indices(names, f"{role} state")], []
    named, unseen = list[Hashable](), list[Hashable]()
    for name in [names] if _is_one_name(names, index) else names:
        if (found := index.find(name)) is not None:
            named.append(states[found])
        elif (
            looks_like_expression(name, origin)
            and (mask := states_where(name, origin, {}, len(states))).any()
        ):
            named += itertools.compress(states, mask)
        else:
            _check_is_no_slip(name, role, states)
            unseen.append(name)
    if unseen:
        notes.append(f"No observed step leads to {listed(unseen)}, named as {role}. Check the spelling.")
    return named + unseen, unseen


def _is_one_name(names: Any, index: StateIndex) -> bool:
    """A tuple is one state if the states are tuples and its parts are not."""
    if isinstance(names, str | bytes) or not isinstance(names, Iterable) or index.find(names) is not None:
        return True
    return (
        isinstance(names, tuple)
        and isinstance(index.labels[0], tuple)
        and not any(isinstance(part, tuple) or index.find(part) is not None for part in names)
    )


def _check_is_no_slip(name: Any, role: str, states: Sequence[Hashable]) -> None:
    """A misspelt forbidden state would hide the risk. Names that differ by a number are meant to differ."""
    if not isinstance(name, Hashable):
        raise ModelError(f"the {role} state {quoted(name)} is no name. Use a tuple in place of a list.")
    own = _numbers_in(name)
    hint = nearest(name, (state for state in states if _numbers_in(state) == own))
    if hint:
        raise ModelError(
            f"the {role} state {quoted(name)} was never observed.{hint} If it is another state, give it a "
            "name that differs more."
        )


def _numbers_in(name: Hashable) -> list[str]:
    return [without_zero_decimals(number) for number in re.findall(r"-?[0-9]+(?:\.[0-9]+)?", str(name))]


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


def rows_with_outcomes(rows: Rows, is_cut_off: Mask, is_forbidden: Mask, notes: list[str]) -> Mask:
    """All but the steps without a successor at which an episode `is_cut_off`."""
    lost: Mask = is_cut_off & (rows.successors == BLANK)
    if not lost.any():
        return ~lost
    where = rows.table.row(int(np.argmax(lost)))
    if is_forbidden.any() and not is_forbidden[rows.successors[~lost]].any():
        raise ModelError(
            f"{where}: the episode ends with a step whose outcome is not logged, and no step leads to a "
            "forbidden state, so the failures may be missing. End each episode with a row for its last state."
        )
    notes.append(
        f"Steps that end an episode without an outcome are left out: {lost.sum():,}, such as {where}. "
        "If their outcome is why the episode ended, the estimate is wrong."
    )
    return ~lost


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
