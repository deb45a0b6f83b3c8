"""Branch and bound over pure policies, with a checked LP bound at each node.

It needs no big-M and trusts no solver, so it settles the models on which a MILP cannot be believed.
A node is a set of allowed pairs; it splits into "this state takes this action" and "it does not".
"""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem, barred_pairs, reduce
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._dp.iteration import Plan
from safedp_opt._methods import guarded
from safedp_opt._methods.convex import solved
from safedp_opt._methods.incumbents import pure_neighbours
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Ints, Mask

_MOST_NODES = 5000  # without a time limit


def branch_and_bound(ledger: Ledger, run: Run) -> None:
    mdp = ledger.problem.mdp
    count = itertools.count()
    queue = [(ledger.lower, 0, ~barred_pairs(mdp, ledger.problem.question))]
    closed = math.inf  # the least bound of the nodes that are finished
    try:
        while queue and not _good_enough(ledger, queue[0][0]):
            if (nodes := next(count)) >= _MOST_NODES and not math.isfinite(run.clock.limit):
                ledger.remark(f"the search stopped after {nodes} nodes; give it a --time-limit to go on")
                break
            run.clock.check()
            run.clock.report(nodes, min(queue[0][0], closed), ledger.upper)
            run.iterations += 1
            inherited, _, allowed = queue[0]
            bound, pair = _examine(ledger, allowed, run)
            bound = max(bound, inherited)
            heapq.heappop(queue)
            if pair is None or _good_enough(ledger, bound):
                closed = min(closed, bound)
                continue
            siblings = (mdp.pair_state == mdp.pair_state[pair]) & (np.arange(len(allowed)) != pair)
            heapq.heappush(queue, (bound, -2 * nodes - 2, allowed & ~siblings))
            heapq.heappush(queue, (bound, -2 * nodes - 1, allowed & (np.arange(len(allowed)) != pair)))
    except OutOfTime:
        ledger.remark("the time limit was reached")
    ledger.offer_cases(min(closed, queue[0][0] if queue else math.inf))


def _good_enough(ledger: Ledger, bound: float) -> bool:
    return bound == math.inf or (
        ledger.best is not None and bound >= ledger.upper - 0.9 * ledger.gap * abs(ledger.upper)
    )


def _examine(ledger: Ledger, allowed: Mask, run: Run) -> tuple[float, int | None]:
    """A node's bound, and the model's pair to split it on."""
    problem = reduce(ledger.problem.mdp, ledger.problem.question, allowed)
    if problem.hopeless.size:
        return math.inf, None
    process = problem.process
    if process.pairs == process.size:
        leaf = Ledger(problem, ledger.gap)
        if checked := leaf.offer_policy(problem.on_model(np.ones(process.pairs))):
            ledger.offer_policy(checked.weights)
            return checked.objective, None
        return (math.inf if leaf.status is Status.INFEASIBLE else -math.inf), None
    try:
        safest = guarded.safest_if_guarded(problem, run)
    except Inaccurate:
        safest = None
    if guarded.is_refuted(problem, safest, run, allowed):
        return math.inf, None
    relaxation = solved(problem.relaxed(), run.aside(), ledger.gap / 2)
    if relaxation.status is Status.INFEASIBLE:
        return math.inf, None
    if relaxation.best is not None and relaxation.loop is None:
        for policy in pure_neighbours(problem, relaxation.best.weights)[:4]:
            if safest is not None:
                policy = guarded.made_safe(problem, policy, safest.policy, run)
            ledger.offer_policy(problem.on_model(problem.weights(policy)))
    suspects = _suspects(problem, relaxation, safest)
    has_choice = np.diff(process.first)[process.owner] > 1
    pair = next(iter(suspects[has_choice[suspects]]), np.argmax(has_choice))
    return relaxation.lower, int(problem.origin.indices[pair])


def _suspects(problem: Problem, relaxation: Ledger, safest: Plan | None) -> Ints:
    """The pairs that keep the relaxation's answer from being a safe pure policy, worst first."""
    process = problem.process
    if relaxation.loop is not None:
        return np.flatnonzero(np.isin(problem.origin.indices, relaxation.loop))
    if relaxation.best is None:
        return np.zeros(0, dtype=np.intp)
    fit = problem.fitting(relaxation.best.weights)
    mixed = np.flatnonzero((fit > 0) & (fit < 1))
    if mixed.size or safest is None:
        return mixed[np.argsort(-fit[mixed], kind="stable")]
    policy = pure_neighbours(problem, relaxation.best.weights)[0]
    risk = guarded.risks_under(problem, policy)
    unsafe = problem.guarded[risk[problem.guarded] > guarded.bound_of(problem)]
    blamed = np.flatnonzero(graph.reachable(process.select(policy), unsafe) & (policy != safest.policy))
    added_risk = (problem.risk + process.drift(safest.values[0])[0])[policy[blamed]]
    return policy[blamed[np.argsort(-added_risk, kind="stable")]]
