"""A tree that was found, as rules from which a reader can program the very policy that was checked."""

from collections.abc import Iterator, Sequence

import numpy as np

from safedp_opt._methods.trees.search import Found
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.trees import Leaf, condition, leaves_of
from safedp_opt._model.variable import Variable
from safedp_opt._reductions.leaking import Leaky

_MOST_EXAMPLES = 10_000


def leaves(found: Found, leaky: Leaky, variables: Sequence[Variable]) -> Iterator[Leaf]:
    names, leaf = leaky.question.mdp.actions.names, leaves_of(found.paths, variables, len(leaky.state))
    visits = np.bincount(leaf, found.visits * leaky.has_choice, len(found.paths))
    for k, (path, shares) in enumerate(zip(found.paths, found.shares, strict=True)):
        members = (leaf == k) & leaky.has_choice
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)].tolist()
        yield Leaf(
            condition(path, variables, members),
            actions={names[code]: float(shares[code]) for code in order},
            states=len(np.unique(leaky.user_state[members])),
            share=float(visits[k] / (visits.sum() or 1)),
        )


def on_missing_actions(found: Found, leaky: Leaky, variables: Sequence[Variable]) -> Iterator[str]:
    """In the order of their codes, the first of the fallbacks that a state has is its own."""
    lacks = leaky.menu.lacks(found.shares, leaves_of(found.paths, variables, len(leaky.state)))
    has_choice, names = leaky.has_choice, leaky.question.mdp.actions.names
    if (lacks & ~has_choice).any():
        yield "A state with only one action takes that."
    if codes := np.unique(leaky.action[leaky.menu.fallback[lacks & has_choice]]).tolist():
        order = ", ".join(repr(str(names[code])) for code in codes)
        yield f"Where a state lacks the action that is drawn, take the first that it has of {order}."


def on_variables(found: Found, mdp: Indexed, by_state: Sequence[Variable]) -> Iterator[str]:
    """Show on one state what the tested variables are, unless they are its name or the model's own.

    That state has as many different values as any, so that no variable can be taken for another.
    """
    tested = {test.variable for path in found.paths for test in path}
    parts = [v for v in by_state if v.name != "state" and v.name not in mdp.origin.variables]
    if not any(variable in parts for k, variable in enumerate(by_state) if k in tested):
        return
    has_all = np.all([mdp.is_running, *(variable.codes >= 0 for variable in parts)], axis=0)
    states = np.flatnonzero(has_all if has_all.any() else mdp.is_running)[:_MOST_EXAMPLES].tolist()
    state = max(states, key=lambda state: len({_value(variable, state) for variable in parts}))
    values = ", ".join(f"{variable.name} is {_value(variable, state)}" for variable in parts)
    yield f"For example, in the state {str(mdp.states[state])!r}, {values}."


def _value(variable: Variable, state: int) -> str:
    if (code := int(variable.codes[state])) < 0:
        return "undefined"
    return repr(variable.text(code)) if variable.numbers is None else variable.text(code)
