"""Theorem 1: V*(i) = max over λ of W_λ(i) − pλ, for every state by one search over λ.

One W_λ serves all states, so each price that is tried narrows the search of every state at once.
"""

from __future__ import annotations

import bisect
import contextlib
from dataclasses import replace

import numpy as np

from safedp_opt._analysis import duality, graph
from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._analysis.process import mask_of
from safedp_opt._certify.starts import StartLedger
from safedp_opt._dp.iteration import Plan, PolicyIteration
from safedp_opt._dp.potential import corrected
from safedp_opt._methods.decomposition import pricing_for
from safedp_opt._methods.routes import answer
from safedp_opt._methods.run import Run
from safedp_opt._methods.safest import SMALLEST_RISK, safest_plan
from safedp_opt._model.types import Floats, Ints, Mask


def potential_of(
    problem: Problem, pricing: PolicyIteration, weights: Floats, plan: Plan
) -> tuple[Floats, ...]:
    """The potential to offer for a plan that is optimal for `weights`."""
    value = weights @ plan.values
    cost = weights @ problem.amounts
    if cost.min() > 1e-6 * np.abs(value).max():  # shrinking it costs next to nothing
        return (value,)
    finer = corrected(pricing, weights, plan.policy, value, duality.margin_for(problem, weights))
    return (value,) if finer is None else finer.parts


def from_every_start(problem: Problem, bounds: Floats, run: Run, states: Ints | None = None) -> StartLedger:
    """`problem` has the risk as its one limit. Only `states` need be settled (default: all)."""
    ledger = StartLedger(problem, bounds, run.gap)
    wanted = np.ones(len(bounds), dtype=bool) if states is None else mask_of(states, len(bounds))
    with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
        with contextlib.suppress(Inaccurate):
            calm, cheapest, looping = _without_paying_loops(problem, run)
            ledger = StartLedger(calm, bounds, run.gap, looping)
            _search_prices(ledger, cheapest, wanted & ~looping, run)
        for state in np.flatnonzero(wanted & ~ledger.settled).tolist():
            run.clock.check()
            mdp = problem.mdp.replace(start=mask_of(problem.states[state], len(problem.mdp.states)))
            question = replace(problem.question, max_risk=float(bounds[state]))
            ledger.adopt(state, answer(reduce(mdp, question), run.aside()))
    return ledger


def _without_paying_loops(problem: Problem, run: Run) -> tuple[Problem, Plan, Mask]:
    """The problem with positive costs wherever a paying loop can be reached, its optimum, and those states.

    Nothing changes for the others. Whether a start can reach the loop within its bound is for its own solve.
    """
    looping = np.zeros(problem.process.size, dtype=bool)
    while True:
        pricing = pricing_for(problem, run)
        found = pricing.optimum(np.array([1.0, 0.0]), pricing.evaluate(problem.stopping_policy))
        if isinstance(found, Plan):
            return problem, found, looping
        looping |= graph.reaching(problem.process, problem.process.owner[found.flow > 0])
        changed = np.isin(problem.mdp.pair_state, problem.states[looping])
        problem = replace(problem, objective=np.where(changed, np.abs(problem.objective), problem.objective))


def _values_of(problem: Problem, plan: Plan) -> Floats:
    """A risk that is too small for a float must not pass for none."""
    cost, risk = plan.values
    if not risk.all():
        can_fail = graph.reaching(problem.process.select(plan.policy), np.flatnonzero(risk))
        risk = np.where(can_fail & (risk == 0), SMALLEST_RISK, risk)
    return np.array([cost, risk])


def _search_prices(ledger: StartLedger, cheapest: Plan, wanted: Mask, run: Run) -> None:
    problem = ledger.problem
    pricing = pricing_for(problem, run)

    def offer(weights: Floats, plan: Plan) -> Mask:
        improved = ledger.offer_values(_values_of(problem, plan))
        ledger.offer_dual(weights, potential_of(problem, pricing, weights, plan))
        return improved

    offer(np.array([1.0, 0.0]), cheapest)
    if (ledger.settled | ~wanted).all():
        return
    safest = pricing.evaluate(safest_plan(problem, run).policy)
    offer(np.array([0.0, 1.0]), safest)
    tried, plans = [0.0, np.inf], [cheapest, safest]
    stuck = ~wanted
    while (pending := ~ledger.settled & ~stuck & np.isfinite(slopes := ledger.slopes)).any():
        run.iterations += 1
        run.clock.report(run.iterations, np.nan, np.nan)
        # The middle one of the lowest group of prices, so that each search starts next to its answer.
        place = max(bisect.bisect_right(tried, slopes[pending].min()), 1)
        group = np.sort(slopes[pending & (slopes < tried[place])])
        price = float(group[len(group) // 2])
        del tried[: place - 1], plans[: place - 1]
        weights = np.array([1.0, price])
        plan = pricing.optimum(weights, plans[0], plans[1:2])
        assert isinstance(plan, Plan)  # a loop has no risk, so the price cannot make one negative
        stuck |= (slopes == price) & ~offer(weights, plan)
        tried.insert(1, price)
        plans.insert(1, plan)
