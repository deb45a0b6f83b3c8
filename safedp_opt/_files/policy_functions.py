"""A policy that is given as a function of the state, which is tabulated before anything is computed."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import is_pandas

_LEAST_CALLS = 1000
_REMEDY = (
    "A function must depend on the state alone. For a policy that randomises, return {action: probability}; "
    "for one with memory, give its table."
)


def tabulated(mdp: Indexed, policy: Callable[[Any], Any]) -> dict[Hashable, Any]:
    """Return {state: what the function chooses}, for the states that have a choice.

    One call of a function that draws its action, or has memory, would stand for a policy that nobody meant.
    So each state is asked again, in turns forwards and backwards, and the answers must agree.
    """
    if hasattr(getattr(policy, "__self__", None), "reset"):
        raise ModelError(f"the policy is a method of an object that keeps a run's memory. {_REMEDY}")
    # From observations, a state may have more actions than the one that was seen there.
    has_choice = np.bincount(mdp.pair_state, minlength=len(mdp.states)) > (0 if mdp.is_estimate else 1)
    states = list(mdp.labels(has_choice))
    table = {state: _choice(policy, state) for state in states}
    for _ in range(1 + _LEAST_CALLS // max(len(states), 1)):
        states.reverse()
        for state in states:
            if (again := _choice(policy, state)) != table[state] and repr(again) != repr(table[state]):
                raise ModelError(
                    f"in state {quoted(state)}, the policy's function gave {quoted(table[state])} and then "
                    f"{quoted(again)}. {_REMEDY}"
                )
    return table


def _choice(policy: Callable[[Any], Any], state: Hashable) -> Any:
    try:
        choice = policy(state)
    except Exception as error:
        raise ModelError(
            f"the policy's function failed in state {quoted(state)}, with {type(error).__name__}: {error}. "
            "It is called with each state that has a choice, as its only argument."
        ) from error
    if isinstance(choice, np.ndarray) and not choice.ndim:
        return choice.item()
    if isinstance(choice, Mapping) or (is_pandas(choice) and choice.ndim == 1):
        return dict(choice.items())
    if not isinstance(choice, Hashable):
        raise ModelError(
            f"in state {quoted(state)}, the policy's function gave a {type(choice).__name__}. Return an "
            "action, or {action: probability}."
        )
    return choice
