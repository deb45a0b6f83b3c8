"""Branch and bound for long-run averages, over the policies that are deterministic given their memory."""

from functools import partial

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.milp.branching import branch_and_bound
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats

_MOST_ROUNDINGS = 4


def solve_deterministic_average(search: Search) -> None:
    """Offer the ledger the best deterministic policy that is found, and the bound of the search tree."""
    search.record.method = "branch-and-bound"
    branch_and_bound(search, partial(_examine, tried=set()))


def _examine(node: Search, root: Ledger, tried: set[int]) -> int | None:
    """Bound a node by its relaxation to randomised policies, and offer the root some roundings of that.

    Returns the pair to branch on, or None for a leaf. Neighbouring nodes often round to the same policies,
    so `tried` holds the hashes of those that have been checked.
    """
    scope = node.ledger.scope
    process, owner = scope.process, scope.process.owner
    if node.ledger.status is Status.INFEASIBLE:
        return None
    has_choice = scope.usable & (process.per_state(scope.usable * 1.0)[owner] > 1)
    if not has_choice.any():
        if checked := node.ledger.offer_policy(_rounded(node, scope.usable * 1.0)):
            root.offer_policy(checked.probabilities)
        return None
    settings = node.settings.for_side_question(
        "lagrangian" if node.settings.named_solver else "auto", root.gap / 2
    )
    relaxed = Search.of(node.question.relaxed(), settings, scope.usable)
    node.ledger.adopt(relaxation := solve_convex(relaxed).ledger)
    if node.ledger.is_decided:
        return None
    if (best := relaxation.best) is None:
        return int(has_choice.argmax())
    shares = best.probabilities * scope.usable
    flow = best.visits[owner] * shares
    fractional = np.flatnonzero(has_choice & (shares > 0) & (shares < 1))
    fractional = fractional[np.argsort(-flow[fractional], kind="stable")]
    for forced in (None, *fractional[:_MOST_ROUNDINGS].tolist()):
        policy = _rounded(node, shares, forced)
        if (key := hash(policy.tobytes())) not in tried and (node.clock.remaining or root.best is None):
            tried.add(key)
            root.offer_policy(policy)
    return int(fractional[0] if fractional.size else np.argmax(has_choice * (1 + flow)))


def _rounded(node: Search, shares: Floats, forced: int | None = None) -> Floats:
    """The policy that takes the `forced` pair, and in each other state the pair with the largest share."""
    owner, priority = node.question.mdp.pair_state, shares.copy()
    if forced is not None:
        priority[forced] = np.inf
    order = np.lexsort((-priority, owner))
    return mask_of(order[np.diff(owner[order], prepend=-1) > 0], len(shares)).astype(float)
