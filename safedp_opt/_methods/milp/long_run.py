"""The best policy for long-run averages that is pure given its memory, by branch and bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.criteria.solving import solve_any
from safedp_opt._methods.milp.branching import branch_and_bound
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats

_MOST_ROUNDINGS = 4


def select_pure_average(search: Search) -> None:
    search.record.method = "branch-and-bound"
    branch_and_bound(search, partial(_examine, tried=set()))


def _examine(node: Search, root: Ledger, tried: set[int]) -> int | None:
    """Neighbouring nodes round to the same policies, so those are noted in `tried`."""
    scope = node.ledger.scope
    process, owner = scope.process, scope.process.owner
    if node.ledger.status is Status.INFEASIBLE:
        return None
    has_choice = scope.usable & (process.per_state(scope.usable * 1.0)[owner] > 1)
    if not has_choice.any():
        if checked := node.ledger.offer_policy(_likeliest(node, scope.usable * 1.0)):
            root.offer_policy(checked.probabilities)
        return None
    settings = replace(node.settings.aside(gap=root.gap / 2), may_use_lp=not node.settings.names_solver)
    relaxed = Search.of(node.question.relaxed(), settings, scope.usable)
    node.ledger.adopt(relaxation := solve_any(relaxed).ledger)
    if node.ledger.settled:
        return None
    if (best := relaxation.best) is None:
        return int(has_choice.argmax())
    shares = best.probabilities * scope.usable
    mixing = np.flatnonzero(has_choice & (shares > 0) & (shares < 1))
    mixing = mixing[np.argsort(-(best.visits[owner] * shares)[mixing], kind="stable")]
    for pair in (None, *mixing[:_MOST_ROUNDINGS].tolist()):
        policy = _likeliest(node, shares + (np.arange(len(shares)) == pair))
        if (key := hash(policy.tobytes())) not in tried:
            tried.add(key)
            root.offer_policy(policy)
    return int(mixing[0] if mixing.size else np.argmax(has_choice * (1 + best.visits[owner] * shares)))


def _likeliest(node: Search, shares: Floats) -> Floats:
    owner = node.question.mdp.pair_state
    order = np.lexsort((-shares, owner))
    return mask_of(order[np.diff(owner[order], prepend=-1) > 0], len(shares)).astype(float)
