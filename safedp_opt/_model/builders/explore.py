"""A model from a successor function: the states that the start can reach, breadth first."""

from array import array
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from safedp_opt._model import arguments
from safedp_opt._model.builders.ends import Ends, interval_of
from safedp_opt._model.builders.entries import actions_and_resources
from safedp_opt._model.builders.listed_outcomes import AMOUNT_KEYS, OwnAmounts, with_zeros
from safedp_opt._model.errors import ModelError, listed, nearest, quoted, unknown
from safedp_opt._model.labels import StateIndex, flags_by_label, is_pandas
from safedp_opt._model.limits import MOST_TRANSITIONS, check_count
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.sets import STOPPING, by_name
from safedp_opt._model.spelling import loose_key, spelling_key
from safedp_opt._model.types import sp

Successors = Callable[[Any], Mapping[Any, Mapping[str, Any]]]
"""From a state to {action: {"cost": ..., "next": ..., "resources": ...}}."""

MAX_STATES = 1_000_000
_MOST_CHECKED = 20  # each name is compared with all states
ACTION_KEYS = (*AMOUNT_KEYS, "next", "resources")


def explored_parts(
    start: Any,
    successors: Successors,
    *,
    target: Any,
    forbidden: Any,
    max_states: int = MAX_STATES,
    sets: Any = None,
    terminal_cost: Any = None,
    coordinates: Any = None,
) -> dict[str, Any]:
    """The arguments of `MDP` that the exploration gives."""
    if flags_by_label(start) is not None:
        start = [state for state, flag in start.items() if flag]
    if not hasattr(start, "items"):
        start = dict.fromkeys(map(_hashable, start if isinstance(start, list | set) else [start]), 1)
    found = _Found(max_states)
    for state, _ in start.items():
        found.number(state)
    stops = {"target": _Membership(target), "forbidden": _Membership(forbidden)}
    masks: dict[str, list[bool]] = {role: [] for role in stops}
    for number, state in enumerate(found.states):  # the list grows as it is walked
        for role, members in stops.items():
            masks[role].append(members.holds(state))
        if not (masks["target"][-1] or masks["forbidden"][-1]):
            found.add_actions(number, successors(state))
    named = {name: _Membership(members) for name, members in by_name(sets).items()}
    described = {f"the {role} set": members for role, members in stops.items()}
    described |= {f"the set {quoted(name)}": members for name, members in named.items()}
    notes = []
    for what, members in described.items():
        if missed := members.missed(found.numbers):
            outside = [state for state in found.states if not members.holds(state)]
            _check_no_slip(missed, outside, what)
            notes.append(f"The start cannot reach {listed(missed)} of {what}.")
    parts = found.parts()
    if isinstance(coordinates, Mapping):  # it may cover more than this start can reach
        coordinates = {s: point for s, point in coordinates.items() if spelling_key(s) in found.numbers}
    return {
        **parts,
        "coordinates": coordinates,
        "sets": {name: np.array(list(map(members.holds, found.states))) for name, members in named.items()},
        "terminal_cost": _reached_only(terminal_cost, found.states, [*named, *STOPPING], notes),
        **{role: np.array(mask, dtype=bool) for role, mask in masks.items()},
        "start": start,
        "notes": [*parts["notes"], *notes],
    }


def _reached_only(terminal_cost: Any, states: list[Hashable], sets: list[str], notes: list[str]) -> Any:
    """A state that this start cannot reach is no mistake, so it gets a note in place of an error."""
    if not hasattr(terminal_cost, "items"):
        return terminal_cost
    index, keys = StateIndex(states), list(map(spelling_key, sets))
    kept = {k: x for k, x in terminal_cost.items() if spelling_key(k) in keys or index.find(k) is not None}
    if missed := [name for name, _ in terminal_cost.items() if name not in kept]:
        _check_no_slip(missed, [name for name in (*sets, *states) if name not in kept], "terminal_cost")
        notes.append(f"The start cannot reach {listed(missed)}, given a terminal cost.")
    return kept


def _check_no_slip(missed: list[Hashable], others: list[Hashable], what: str) -> None:
    """A name that the start cannot reach may be a slip for one of the `others`, which would hide a risk."""
    by_text = {loose_key(str(other)): other for other in others}
    words = [other for other in others if _is_word(other)]
    for name in missed[:_MOST_CHECKED]:
        hint = nearest(name, words) if _is_word(name) else ""
        if (key := loose_key(str(name))) in by_text:
            hint = f" Did you mean {by_text[key]!r}?"
        elif isinstance(name, tuple) and name and all(loose_key(str(part)) in by_text for part in name):
            hint = " A tuple is one state; for several, use a list."
        if hint:
            raise ModelError(
                f"{what} names {name!r}, which the start cannot reach.{hint} If the name is right, leave it "
                "out."
            )


def _is_word(name: Hashable) -> bool:
    """Names with numbers in them, such as r1c4 and r1c5, resemble each other without any slip."""
    return isinstance(name, str) and not any(map(str.isdigit, name))


class _Membership:
    """A set of states given as a predicate, a list, a set, a Series, or one state."""

    def __init__(self, given: Any) -> None:
        self._predicate = given if callable(given) else None
        self._named: Collection[Hashable] = ()
        if flags_by_label(given) is not None:
            given = [state for state, flag in given.items() if flag]
        if isinstance(given, list | set | frozenset | range) or (is_pandas(given) and given.ndim == 1):
            self._named = dict.fromkeys(map(_key, given))
        elif given is not None and not callable(given):
            self._named = (_key(given),)

    def holds(self, state: Hashable) -> bool:
        return bool(self._predicate(state)) if self._predicate else spelling_key(state) in self._named

    def missed(self, reached: Collection[Hashable]) -> list[Hashable]:
        return [state for state in self._named if state not in reached]


class _Found:
    def __init__(self, max_states: int) -> None:
        self.max_states = max_states
        self.states: list[Hashable] = []
        self.numbers: dict[Hashable, int] = {}
        self.actions: list[Hashable] = []
        self.pair_state, self.successors, self.ends = array("i"), array("i"), array("i", [0])
        self.probabilities, self.upper_ends = array("d"), array("d")
        self.amounts: dict[str, array[float]] = {}
        self.resources: dict[str, dict[int, float]] = {}
        self.own_amounts = OwnAmounts()

    def number(self, state: Any) -> int:
        number = self.numbers.setdefault(_key(state), len(self.states))
        if number == len(self.states):
            if number >= self.max_states:
                raise ModelError(
                    f"more than {self.max_states:,} states can be reached, such as {quoted(state)}. "
                    "Bound the states, or raise max_states."
                )
            self.states.append(state)
        return number

    def add_actions(self, number: int, actions: object) -> None:
        if not isinstance(actions, Mapping):
            raise ModelError(
                f"state {quoted(self.states[number])}: the function returned a {type(actions).__name__}. "
                'It must return {action: {"cost": ..., "next": {state: probability}}}.'
            )
        for name, action in actions.items():
            try:
                self._add_action(action)
            except ModelError as error:
                raise ModelError(
                    f"state {quoted(self.states[number])}, action {quoted(name)}: {error}"
                ) from None
            self.pair_state.append(number)
            self.actions.append(name)

    def _add_action(self, action: object) -> None:
        if not isinstance(action, Mapping) or "next" not in action:
            raise ModelError('it must be like {"cost": 1, "next": {state: probability}}.')
        for key in action:
            if key not in ACTION_KEYS:
                raise unknown("key", key, ACTION_KEYS)
        given = action["next"].items() if hasattr(action["next"], "items") else action["next"]
        outcomes = list(given) if isinstance(given, Iterable) else [given]
        if detailed := [outcome for outcome in outcomes if isinstance(outcome, dict)]:
            action = with_zeros(action, detailed)
        if not self.actions:
            self.amounts = {key: array("d") for key in AMOUNT_KEYS if key in action}
        for key in AMOUNT_KEYS:
            if (key in action) != (key in self.amounts):
                raise ModelError(
                    f'it has {"a" if key in action else "no"} "{key}", unlike the actions before it. '
                    f"Give a {key} to every action, or to none."
                )
            if key in action:
                self.amounts[key].append(parse_number(action[key], f"the {key}"))
        for name, amount in arguments.named_amounts(action.get("resources")).items():
            amounts = self.resources.setdefault(name, {})
            amounts[len(self.actions)] = parse_number(amount, f"resource {name!r}")
        for outcome in outcomes:
            move = (outcome["state"], outcome["probability"]) if isinstance(outcome, dict) else outcome
            if not isinstance(move, tuple | list) or len(move) != 2:
                raise ModelError('"next" must be {state: probability} or a list of (state, probability).')
            probability, upper = interval_of(move[1])
            if probability or upper:
                if move is not outcome:
                    self.own_amounts.take(outcome, len(self.successors))
                self.successors.append(self.number(move[0]))
                self.probabilities.append(probability)
                self.upper_ends.append(upper)
        check_count(len(self.successors), MOST_TRANSITIONS, "transitions")
        self.ends.append(len(self.successors))

    def parts(self) -> dict[str, Any]:
        if not self.states:
            raise ModelError("the start is empty. Give at least one state.")
        actions, resources, notes = actions_and_resources(
            self.actions, np.asarray(self.pair_state), self.resources
        )
        entries = (np.asarray(self.probabilities), np.asarray(self.successors), np.asarray(self.ends))
        cost, reward = (np.asarray(self.amounts[key]) if key in self.amounts else None for key in AMOUNT_KEYS)
        matrix = sp.csr_array(entries, shape=(len(self.actions), len(self.states)))
        parts = self.own_amounts.parts(matrix, cost if self.actions else np.zeros(0), reward, resources)
        if self.probabilities != self.upper_ends:
            parts["ends"] = Ends(matrix.data, np.asarray(self.upper_ends))
        return {
            **parts,
            "notes": parts["notes"] + notes,
            "transitions": matrix,
            "pair_state": np.asarray(self.pair_state),
            "states": self.states,
            "actions": actions,
        }


def _key(state: Any) -> Hashable:
    return _hashable(spelling_key(state))


def _hashable(state: Any) -> Hashable:
    try:
        hash(state)
    except TypeError:
        raise ModelError(f"state {quoted(state)} is not hashable. Use tuples in place of lists.") from None
    return state  # type: ignore[no-any-return]
