"""A policy for a Markov decision process, exported by safedp-opt. It needs only Python's standard library.

    policy = Policy(seed=0)
    action = policy.act(state)  # for each state of a run, in turn
    policy.reset()              # before the next run

The policy itself is the data at the end of this file.
"""

from __future__ import annotations

import math
import random
import sys
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

_ROUNDING = 64 * sys.float_info.epsilon  # an amount this near a whole number of units counts as that


class Rule(NamedTuple):
    """What to do in some states, with one value of the memory."""

    states: tuple[Any, ...]
    actions: tuple[tuple[Any, float], ...] = ()
    """Each with its probability."""
    switching: tuple[tuple[Any, float], ...] = ()
    """Further actions, after which `settled` is the opposite."""
    step: int = 0
    counts: tuple[int, ...] = ()
    """Of the units in each of `TOTALS`."""
    seen: tuple[str, ...] = ()
    """Those of `SETS` that the run has entered."""
    settled: bool = False


class Total(NamedTuple):
    """A total so far, which the policy remembers as a number of units. The count stops at `top`."""

    name: str
    unit: float
    rounding: int
    """Each amount is rounded up if this is 1, and down if it is -1. With 0, all are whole units."""
    top: int
    added: dict[tuple[Any, Any], Any]
    """By state and action: the units of the step, or those for each next state that decides them."""


class Set(NamedTuple):
    """States whose entry the policy remembers."""

    name: str
    states: frozenset[Any]
    within: tuple[tuple[int, int, int], ...] = ()
    """Entries (k, least, most). The set counts only while the k-th total has that many units."""


class Policy:
    """Plays one run at a time, and keeps the policy's memory. The same `seed` gives the same draws."""

    def __init__(self, seed: int | None = None) -> None:
        self._random = random.Random(seed)
        self.reset()

    def reset(self) -> None:
        """Begin a new run."""
        self._step, self._settled = 0, False
        self._counts: tuple[int, ...] = (0,) * len(TOTALS)
        self._seen: tuple[str, ...] = ()
        self._last: tuple[Any, Any] | None = None

    def act(self, state: Any, amounts: Mapping[str, float] | None = None) -> Any:
        """Draw the action for the run's next state. Raises `ValueError` where the policy has none.

        `state` is the state's name, or {variable: value} if there are `VARIABLES`. Where it does not show how
        much the last step added to one of `TOTALS`, give `amounts`: {name: what that step added}.
        """
        state = _state_named(state)
        if self._step == HORIZON:
            raise ValueError(f"The run has reached its horizon of {HORIZON} steps. Call reset() for another.")
        counts = self._counts
        if self._last is not None:
            counts = tuple(
                min(count + _units(total, self._last, state, amounts or {}), total.top)
                for total, count in zip(TOTALS, counts)  # noqa: B905, since older Pythons have no `strict`
            )
        seen = tuple(each.name for each in SETS if each.name in self._seen or _enters(each, state, counts))
        rule = _RULE_FOR.get((state, min(self._step, LAST_STEP), counts, seen, self._settled))
        if rule is None:
            raise ValueError(
                f"The policy never meets the state {state!r} after such a history. Give act() every state of "
                "a run in turn, from the start, and call reset() between runs."
            )
        choices = rule.actions + rule.switching
        [drawn] = self._random.choices(range(len(choices)), [share for _, share in choices])
        action = choices[drawn][0]
        self._step, self._counts, self._seen, self._last = self._step + 1, counts, seen, (state, action)
        self._settled ^= drawn >= len(rule.actions)
        return action


def _text(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name))


def _state_named(state: Any) -> Any:
    """A state is found by its variables, by its name, or else by the text of its name."""
    if VARIABLES and hasattr(state, "keys"):
        if missing := [name for name in VARIABLES if name not in state]:
            raise ValueError(f"The state lacks the variables {missing}.")
        if (values := tuple(state[name] for name in VARIABLES)) in STATE_WITH:
            return STATE_WITH[values]
    elif isinstance(state, Hashable) and state in _STATES:
        return state
    elif _text(state) in _STATE_BY_TEXT:
        return _STATE_BY_TEXT[_text(state)]
    example = f" Name a state as in {RULES[0].states[0]!r}." if RULES else ""
    raise ValueError(
        f"The policy has no action for the state {state!r}: it is unknown, or runs stop there.{example}"
    )


def _enters(members: Set, state: Any, counts: tuple[int, ...]) -> bool:
    return state in members.states and all(least <= counts[k] <= most for k, least, most in members.within)


def _units(total: Total, last: tuple[Any, Any], state: Any, amounts: Mapping[str, float]) -> int:
    """The units that the step into `state` has added. `last` has the state before, and its action."""
    if total.name not in amounts:
        added = total.added[last]
        if isinstance(added, dict) and state not in added:
            raise ValueError(
                f"The state {state!r} does not show how much {total.name!r} the step added. Say so, as in "
                f"act(state, {{{total.name!r}: amount}})."
            )
        return int(added[state] if isinstance(added, dict) else added)
    units = amounts[total.name] / total.unit
    if units >= 0 and math.isclose(units, round(units), rel_tol=_ROUNDING):
        return round(units)
    if units < 0 or not total.rounding:
        raise ValueError(f"Each step adds a multiple of {total.unit} to {total.name!r}, from 0 on.")
    return math.ceil(units) if total.rounding > 0 else math.floor(units)


# The data of the policy.
HORIZON: int | None = None
LAST_STEP = 0
RULES: tuple[Rule, ...] = ()
SETS: tuple[Set, ...] = ()
TOTALS: tuple[Total, ...] = ()
VARIABLES: tuple[str, ...] = ()
STATE_WITH: dict[tuple[Any, ...], Any] = {}
# The end of the data.

_RULE_FOR = {
    (state, rule.step, rule.counts, rule.seen, rule.settled): rule for rule in RULES for state in rule.states
}
_STATES = {state for rule in RULES for state in rule.states}
_STATE_BY_TEXT = {_text(state): state for state in _STATES}
