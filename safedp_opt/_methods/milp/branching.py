"""Branch and bound over pure policies, with a checked LP bound at each node.

It needs no big-M and trusts no solver, so it settles the models on which a MILP cannot be believed.
The trusted core keeps the tree; this search says where to split it.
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
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.lp.convex import solve_convex
from safedp_opt._methods.lp.rounding import pure_neighbours
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Ints
from safedp_opt._reductions.presolve import Problem

_MOST_NODES = 5000  # without a time limit

Examine = Callable[[Search, Ledger], int | None]
"""Gathers a node's evidence, and offers the root its policies. Returns the model's pair to split on."""


def branch_and_bound(search: Search, examine: Examine | None = None) -> None:
    ledger, cases = search.ledger, Cases(search.ledger)
    queue = [(cases.bound(0), 0)]  # the latest case goes first among equals
    with search.attempt():
        for nodes in itertools.count():
            if not queue or _good_enough(ledger, queue[0][0]):
                break
            if nodes >= _MOST_NODES and not math.isfinite(search.clock.limit):
                ledger.remark(f"the search stopped after {nodes} nodes; give it a --time-limit to go on")
                break
            search.clock.check()
            search.clock.report(nodes, queue[0][0], ledger.upper)
            search.count()
            case = -heapq.heappop(queue)[1]
            node = Search(cases.ledger(case), search.settings.aside())
            pair = (examine or _examine)(node, ledger)
            finished = _good_enough(ledger, max(cases.bound(case), node.ledger.checked.value))
            for part in cases.settle(case, node.ledger, None if finished else pair):
                heapq.heappush(queue, (cases.bound(part), -part))
    cases.conclude()


def _good_enough(ledger: Ledger, bound: float) -> bool:
    return bound == math.inf or closes(ledger.upper, min(bound, ledger.upper), 0.9 * ledger.gap)


def _examine(node: Search, root: Ledger) -> int | None:
    if node.ledger.status is Status.INFEASIBLE:
        return None
    problem, process, guard = node.problem, node.problem.process, None
    if process.pairs == process.size:
        if checked := node.ledger.offer_policy(problem.invert(np.ones(process.pairs))):
            root.offer_policy(checked.probabilities)
        return None
    with contextlib.suppress(Inaccurate):
        guard = Guard.of(node)
    if node.ledger.settled:
        return None
    relaxation = solve_convex(node.aside(node.question.relaxed(), root.gap / 2)).ledger
    node.ledger.adopt(relaxation)
    if node.ledger.settled:
        return None
    if relaxation.best is not None and relaxation.ray is None:
        for policy in pure_neighbours(problem, relaxation.best.probabilities)[:4]:
            root.offer_policy(
                problem.invert_pure(guard.made_safe(policy, guard.safest.policy) if guard else policy)
            )
    suspects = _suspects(problem, relaxation, guard)
    has_choice = np.diff(process.first)[process.owner] > 1
    return int(problem.origin.indices[next(iter(suspects[has_choice[suspects]]), np.argmax(has_choice))])


def _suspects(problem: Problem, relaxation: Ledger, guard: Guard | None) -> Ints:
    """The pairs that keep the relaxation's answer from being a safe pure policy, worst first."""
    process = problem.process
    if relaxation.ray is not None:
        return np.flatnonzero(np.isin(problem.origin.indices, support(relaxation.ray)))
    if relaxation.best is None:
        return np.zeros(0, dtype=np.intp)
    fit = problem.fitting(relaxation.best.probabilities)
    mixed = np.flatnonzero((fit > 0) & (fit < 1))
    if mixed.size or guard is None:
        return mixed[np.argsort(-fit[mixed], kind="stable")]
    policy = pure_neighbours(problem, relaxation.best.probabilities)[0]
    unsafe = guard.unsafe(guard.risks_under(policy))
    blamed = np.flatnonzero(graph.reachable(process.select(policy), unsafe) & (policy != guard.safest.policy))
    added_risk = (guard.amounts + process.drift(guard.least)[0])[policy[blamed]]
    return policy[blamed[np.argsort(-added_risk, kind="stable")]]
