"""A policy given by position: an action for each state, or a (states, actions) matrix of probabilities."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, listed
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import position_of


def by_label(mdp: Indexed, policy: Any) -> dict[Hashable, Any]:
    """As {state: action} or {state: {action: probability}}."""
    array = policy.toarray() if hasattr(policy, "toarray") else policy
    array = np.asarray(array) if isinstance(array, np.matrix) else array
    entries = [x.tolist() if isinstance(x, np.ndarray | np.generic) else x for x in array]
    states, actions = _states(mdp, len(entries)), mdp.actions.names
    given = {mdp.states[i]: entry for i, entry in zip(states, entries, strict=True) if mdp.is_running[i]}
    are_numbered = any(number is not None for number in map(_number, actions))
    columns: dict[int, Sequence[Hashable]] = {}

    def choice(entry: Any) -> Any:
        if isinstance(entry, list) or (isinstance(entry, tuple) and entry not in actions):
            if len(entry) not in columns:
                columns[len(entry)] = _columns(actions, len(entry))
            return {
                name: 1 if share is True else share
                for name, share in zip(columns[len(entry)], entry, strict=True)
                if share != 0
            }
        number = _number(entry)
        if number is None or position_of(entry, actions) is not None:
            return entry
        return number if are_numbered or number >= len(actions) else actions[number]

    return {state: choice(entry) for state, entry in given.items()}


def _number(label: object) -> int | None:
    """Of a label such as 3, 3.0 or "3"."""
    if isinstance(label, str):
        return int(label) if label.isdecimal() and len(label) < 19 else None
    return int(label) if isinstance(label, Real) and label % 1 == 0 and float(label) >= 0 else None  # type: ignore[call-overload]


def _states(mdp: Indexed, count: int) -> list[int]:
    """Stopping states need no entry: leave them all out, or those at the end."""
    size, transient = len(mdp.states), np.flatnonzero(mdp.is_running)
    if transient.max(initial=-1) < count <= size:
        states = list(range(count))
    elif count == len(transient):
        states = transient.tolist()
    else:
        raise ModelError(
            f"the policy has {count:,} entries. It needs one for each of the {size:,} states, in the order "
            f"of mdp.states, or for each of the {len(transient):,} in mdp.transient."
        )
    numbers = [number for i in states if (number := _number(mdp.states[i])) is not None]
    if numbers != sorted(numbers) and max(numbers) <= size:
        raise ModelError(
            f"the states are numbered, but come in the order {listed(mdp.states)}, so a position could mean "
            "either. Give {state: action}, such as dict(enumerate(policy)) or dict(zip(mdp.states, policy))."
        )
    return states


def _columns(actions: Sequence[Hashable], width: int) -> Sequence[Hashable]:
    """Numbered actions are in the column of their number, and named ones in the model's order."""
    numbers = [number for number in map(_number, actions) if number is not None]
    if len(numbers) == len(actions) and max(numbers) < width:
        return range(width)
    if width != len(actions):
        raise ModelError(
            f"a row of the policy has {width:,} probabilities. It needs one for each of the "
            f"{len(actions):,} actions: {listed(actions)}."
        )
    return sorted(numbers) if len(numbers) == width else actions
