"""What the pure and the randomised search share when the bound holds at each state of a set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.duality import NOISE
from safedp_opt._analysis.green import Green
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._analysis.process import mask_of
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._dp.iteration import Loop, Plan, PolicyIteration, untrapped
from safedp_opt._methods.all_starts import from_every_start
from safedp_opt._methods.convex import solved
from safedp_opt._methods.run import Run
from safedp_opt._methods.safest import safest_plan
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints, Mask


def bound_of(problem: Problem) -> float:
    """The risk bound, with room for rounding."""
    return (problem.question.max_risk or 0) * (1 + NOISE)


def risks_under(problem: Problem, policy: Ints) -> Floats:
    return Green(problem.process.select(policy)).apply(problem.risk[policy])


def is_refuted(problem: Problem, safest: Plan | None, run: Run, allowed: Mask | None = None) -> bool:
    """Whether some guarded state provably has a least risk above the bound."""
    mdp, question = problem.mdp, problem.question
    if mdp._is_forbidden[question.guarded].any() and bound_of(problem) < 1:
        return True
    if safest is None or safest.values[0, problem.guarded].max(initial=0) <= bound_of(problem):
        return False
    worst = problem.states[problem.guarded[safest.values[0, problem.guarded].argmax()]]
    alone = Question(question.max_risk, question.relative, deterministic=question.deterministic)
    single = reduce(mdp.replace(start=mask_of(worst, len(mdp.states))), alone, allowed).relaxed()
    return solved(replace(single, objective=np.zeros(len(mdp.cost))), run.aside()).status is Status.INFEASIBLE


def safest_if_guarded(problem: Problem, run: Run) -> Plan | None:
    return safest_plan(problem, run.aside()) if problem.question.statewise and problem.process.size else None


def raise_bound_by_start(ledger: Ledger, run: Run) -> None:
    """No one policy beats each start's own optimum: Σ μ(i) V*(i), with the bound only on guarded starts."""
    problem = ledger.problem
    starts = np.flatnonzero(problem.start)
    if len(starts) < 2 and problem.bounds_risk:
        return
    bounds = np.where(mask_of(problem.guarded, problem.process.size), problem.question.max_risk or 0, 1.0)
    each = from_every_start(problem.with_risk_row(), bounds, run.aside(), starts)
    ledger.offer_cases(float(problem.start[starts] @ each.lower[starts]))


def risk_range(problem: Problem, safest: Plan | None) -> tuple[Floats, Floats]:
    """Bounds on the risk from each state, under any policy that is safe on the guarded set."""
    highest = np.ones(problem.process.size)
    highest[problem.guarded] = problem.question.max_risk or 0
    lowest = np.zeros(len(highest)) if safest is None else safest.values[0] * (1 - 1e-9)
    return np.minimum(lowest, highest), highest


def cautious_policies(problem: Problem, safest: Plan, run: Run) -> Iterator[Ints]:
    """Pure policies that are safe on the guarded set, the cheap ones first. The last is the safest."""
    priced = problem.with_risk_row()
    pricing = PolicyIteration(problem.process, priced.amounts, problem.start, run.clock, problem.layers)
    plan = pricing.evaluate(problem.stopping_policy)
    scale = np.abs(plan.values[0]).max() or 1
    for factor in (1, 4, 16, 100, 1e4):
        found = pricing.optimum(np.array([1, factor * scale]), plan)
        if isinstance(found, Loop):
            break
        plan = found
        if plan.values[1, problem.guarded].max(initial=0) <= bound_of(problem):
            yield plan.policy
    yield safest.policy


def made_safe(problem: Problem, policy: Ints, safe: Ints, run: Run) -> Ints:
    """`policy`, with the actions of `safe` where it breaks the bound, or else just downstream."""
    process = problem.process
    while True:
        run.clock.check()
        risk = risks_under(problem, policy)
        front = problem.guarded[risk[problem.guarded] > bound_of(problem)]
        chain = process.select(policy)
        differs = (policy != safe) & graph.reachable(chain, front)
        if not differs.any():
            return policy
        near = mask_of(front, process.size)
        while not (near & differs).any():
            near[chain.moves[np.flatnonzero(near)].indices] = True
        policy = np.where(near & differs, safe, policy)
        policy = untrapped(process, policy, mask_of(safe, process.pairs), safe)
