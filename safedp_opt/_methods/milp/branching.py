"""Branch and bound over deterministic policies, with a checked LP bound at each node.

It needs no big-M and trusts no solver, so it decides the models on which a MILP solver cannot be believed.
The trusted core keeps the tree and its bounds. This module chooses the next node, and the pair to branch on.
"""

import contextlib
import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from safedp_opt._checks.cases import Cases
from safedp_opt._checks.gap import Status, closes
from safedp_opt._checks.ledger import Ledger, support
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate, ending_in
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.lp.rounding import pure_neighbours
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Ints
from safedp_opt._reductions.totals import TotalProblem

_MOST_NODES = 5000  # without a time limit

Examine = Callable[[Search, Ledger], int | None]
"""Bounds a node and offers the root any policies found. Returns the model's pair to branch on, if any."""


def branch_and_bound(search: Search, examine: Examine | None = None) -> None:
    """Examine the node with the least bound until the gap closes. The default `examine` is for totals."""
    ledger, cases = search.ledger, Cases(search.ledger)
    queue = [(cases.bound(0), 0)]  # among nodes with equal bounds, the newest comes first
    with search.attempt():
        for nodes in itertools.count():
            if not queue or _can_prune(ledger, queue[0][0]):
                break
            if nodes >= _MOST_NODES and not math.isfinite(search.clock.limit):
                ledger.remark(f"the search stopped after {nodes} nodes; give it a --time-limit to go on")
                break
            search.clock.check()
            search.clock.report(nodes, queue[0][0], ledger.upper)
            search.count()
            case = -heapq.heappop(queue)[1]
            node = Search(cases.ledger(case), search.settings.for_side_question())
            # Checks may run past the time limit to secure a first policy, but not to improve on one.
            with ending_in(math.inf if ledger.best is None else search.clock.remaining):
                pair = (examine or _examine)(node, ledger)
            finished = _can_prune(ledger, max(cases.bound(case), node.ledger.checked_bound.value))
            for part in cases.record(case, node.ledger, None if finished else pair):
                heapq.heappush(queue, (cases.bound(part), -part))
    cases.conclude()


def _can_prune(ledger: Ledger, bound: float) -> bool:
    """Whether a node with this bound is infeasible, or cannot beat the incumbent by more than the gap."""
    return bound == math.inf or closes(ledger.upper, min(bound, ledger.upper), 0.9 * ledger.gap)


def _examine(node: Search, root: Ledger) -> int | None:
    """Bound a node of a total-cost problem by its LP relaxation, and offer the root some roundings."""
    if node.ledger.status is Status.INFEASIBLE:
        return None
    problem, process, guard = node.total_problem, node.total_problem.process, None
    if process.pairs == process.size:
        if checked := node.ledger.offer_policy(problem.invert_policy(np.ones(process.pairs))):
            root.offer_policy(checked.probabilities)
        return None
    with contextlib.suppress(Inaccurate):
        guard = Guard.of(node)
    if node.ledger.is_decided:
        return None
    relaxation = solve_convex(node.side_search(node.question.relaxed(), root.gap / 2)).ledger
    node.ledger.adopt(relaxation)
    if node.ledger.is_decided:
        return None
    if relaxation.best is not None and relaxation.ray is None:
        for policy in pure_neighbours(problem, relaxation.best.probabilities)[:4]:
            safe = guard.made_safe(policy, guard.safest.policy) if guard else policy
            root.offer_policy(problem.invert_pure(safe))
    candidates = _branching_candidates(problem, relaxation, guard)
    has_choice = np.diff(process.first)[process.owner] > 1
    candidates = candidates[has_choice[candidates]]
    pair = candidates[0] if candidates.size else np.argmax(has_choice)
    return int(problem.pair_map.indices[pair])


def _branching_candidates(problem: TotalProblem, relaxation: Ledger, guard: Guard | None) -> Ints:
    """The pairs that keep the relaxation's answer from being a safe deterministic policy, worst first."""
    process = problem.process
    if relaxation.ray is not None:
        return np.flatnonzero(np.isin(problem.pair_map.indices, support(relaxation.ray)))
    if relaxation.best is None:
        return np.zeros(0, dtype=np.intp)
    shares = problem.largest_multiples(relaxation.best.probabilities)
    mixed = np.flatnonzero((shares > 0) & (shares < 1))
    if mixed.size or guard is None:
        return mixed[np.argsort(-shares[mixed], kind="stable")]
    policy = pure_neighbours(problem, relaxation.best.probabilities)[0]
    unsafe = guard.unsafe(guard.risks_under(policy))
    blamed = np.flatnonzero(graph.reachable(process.select(policy), unsafe) & (policy != guard.safest.policy))
    added_risk = (guard.amounts + process.drift(guard.least)[0])[policy[blamed]]
    return policy[blamed[np.argsort(-added_risk, kind="stable")]]
