"""The key "observations" of a JSON model: a list for each column, with an entry for each observed row.

States, actions and episodes are given by their positions, counted from 0.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safedp_opt._files.json_text import Where, as_numbers, as_object, as_text, place, wrong_kind
from safedp_opt._model.builders.estimate import Steps
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.observations import Episodes, Observations
from safedp_opt._model.types import Floats, Ints

_KEYS = ("actions", "state", "action", "next_state", "count", "cost", "resources", "episode", "first_states")
_HERE = ("observations",)


def read(value: Any, states: list[str]) -> dict[str, Any]:
    """The arguments of `assembled` that the observations give."""
    given = as_object(value, _HERE, _KEYS)
    names = _list(given.get("actions"), (*_HERE, "actions"))
    actions = Coded.of(as_text(name, (*_HERE, "actions", k)) for k, name in enumerate(names))
    state = _positions(given, "state", len(states))
    rows, episodes = len(state), None
    action = Coded(actions.codes[_positions(given, "action", len(names), rows)], actions.names)
    count = _numbers(given.get("count"), (*_HERE, "count"), rows) if "count" in given else np.ones(rows)
    if (count < 0).any():
        raise ModelError(
            f"{place((*_HERE, 'count', int(np.argmin(count))))} is negative. It must be 0 or more."
        )
    if "episode" in given or "first_states" in given:
        first = _positions(given, "first_states", len(states))
        episodes = Episodes(_positions(given, "episode", len(first), rows), first)
        if "count" in given or not len(first):
            raise ModelError('observations in episodes have no "count", and at least one first state.')
    resources = as_object(given.get("resources", {}), (*_HERE, "resources"))
    return {
        "states": states,
        "steps": Steps(state, action, _positions(given, "next_state", len(states), rows), count, episodes),
        "cost": _numbers(given["cost"], (*_HERE, "cost"), rows) if "cost" in given else None,
        "resources": {name: _numbers(x, (*_HERE, "resources", name), rows) for name, x in resources.items()},
    }


def columns(mdp: Indexed, seen: Observations, actions: Coded) -> Iterator[tuple[str, Any]]:
    """Each key with its value. `actions` are those of the model's pairs, as text."""
    yield "actions", actions.names
    yield "state", mdp.pair_state[seen.pair].tolist()
    yield "action", actions.codes[seen.pair].tolist()
    yield "next_state", seen.successor.tolist()
    if seen.episodes is not None:
        yield "episode", seen.episodes.of_row.tolist()
        yield "first_states", seen.episodes.first_state.tolist()
    elif (seen.count != 1).any():
        yield "count", seen.count.tolist()
    if not mdp.cost_fault:
        yield "cost", seen.cost.tolist()
    if seen.resources:
        yield "resources", {name: amounts.tolist() for name, amounts in seen.resources.items()}


def _list(value: Any, where: Where) -> list[Any]:
    if not isinstance(value, list):
        raise wrong_kind(value, where, "a list")
    return value


def _numbers(value: Any, where: Where, rows: int | None) -> Floats:
    if len(entries := _list(value, where)) != rows and rows is not None:
        raise ModelError(
            f"{place(where)} has {len(entries):,} entries. It needs one for each of {rows:,} rows."
        )
    return as_numbers(entries, lambda k: (*where, k))


def _positions(given: dict[str, Any], key: str, size: int, rows: int | None = None) -> Ints:
    numbers = _numbers(given.get(key), (*_HERE, key), rows)
    if (bad := np.flatnonzero((numbers % 1 != 0) | (numbers < 0) | (numbers >= size))).size:
        where = place((*_HERE, key, int(bad[0])))
        raise ModelError(f"{where} is {numbers[bad[0]]:g}. It must be a position from 0 to {size - 1:,}.")
    return numbers.astype(np.int32)
