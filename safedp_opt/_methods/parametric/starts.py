"""The constrained optimum from every start state, by one search over the Lagrange multiplier λ.

By the paper's Theorem 1, V*(i) = max over λ ≥ 0 of W_λ(i) − pλ, where p is the limit and W_λ is the optimal
value function for cost + λ · risk. One solve gives W_λ at all states, so each λ that is tried narrows the
search for all of them.
"""

import bisect
import contextlib
import math
from dataclasses import replace
from weakref import WeakSet

import numpy as np

from safedp_opt._checks.duals import Dual, rounding_allowance
from safedp_opt._checks.starts import StartLedger
from safedp_opt._clock import OutOfTime
from safedp_opt._dp.columns import Column
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Renumbered
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.driver import price_zero_limits, solve_convex
from safedp_opt._methods.parametric.safest import least_column
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Ints, Mask
from safedp_opt._pricers.total import TotalPricer, iteration_for
from safedp_opt._reductions.totals import TotalProblem, total_problem


def from_every_start(
    question: Question, states: Ints, settings: Settings, allowed: Mask | None = None
) -> StartLedger:
    """Solve `question.starting_at` for each of `states`. The question has a per-state constraint."""
    ledger = StartLedger(question, settings.gap, states, allowed)
    wanted = mask_of(states, len(question.start))
    with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
        if ledger.scope.states.size:
            with contextlib.suppress(Inaccurate):
                _search_prices(ledger, wanted, settings)
        for state in np.flatnonzero(wanted & ~ledger.is_decided).tolist():
            settings.clock.check()
            alone = solve_convex(
                Search.of(question.starting_at(state), settings.for_side_question(), allowed)
            )
            price_zero_limits(alone)
            ledger.adopt(state, alone.ledger)
    return ledger


def _without_negative_cycles(problem: TotalProblem, settings: Settings) -> tuple[TotalProblem, Column, Ints]:
    """Take the absolute value of the costs in every state that can reach a negative-cost cycle.

    Returns the new problem, its unconstrained optimum, and those states. The values of the other states do
    not change. Whether a start can reach the cycle within its limit is left to a separate solve.
    """
    looping = np.zeros(problem.process.size, dtype=bool)
    while True:
        iteration = iteration_for(problem, settings.clock, settings.by_values)
        found = iteration.optimum(np.array([1.0, 0.0]), iteration.evaluate(problem.stopping_policy))
        if isinstance(found, Column):
            return problem, found, problem.states[looping]
        looping |= graph.reaching(problem.process, problem.process.owner[found.flow > 0])
        cost = problem.question.objective.amounts
        cost = np.where(np.isin(problem.mdp.pair_state, problem.states[looping]), np.abs(cost), cost)
        problem = problem.with_question(replace(problem.question, objective=Measure(cost)))


def _search_prices(ledger: StartLedger, wanted: Mask, settings: Settings) -> None:
    problem, cheapest, looping = _without_negative_cycles(total_problem(ledger.scope), settings)
    pricer = TotalPricer(problem, settings.clock, settings.by_values)
    stuck = ~wanted | mask_of(looping, len(wanted))
    offered: WeakSet[Column] = WeakSet()
    place = np.searchsorted(ledger.scope.states, problem.states)

    def offer_duals(price: float, column: Column, to_last_digit: bool) -> None:
        multipliers = np.array([1.0, price])
        for found in pricer.duals(multipliers, column, rounding_allowance(ledger.scope, multipliers)):
            if isinstance(found, Dual):
                ledger.offer_dual(problem.invert_dual(found))
                if not to_last_digit:
                    return

    def offer(price: float, column: Column, pending: Mask) -> Mask:
        """Offer a column's policy, and return the states at which it is an improvement.

        The dual is offered only at the price zero, under a time limit, or if it may close the gap of a
        `pending` state.
        """
        better = np.zeros(len(wanted), dtype=bool)
        if column not in offered:
            offered.add(column)
            solved = list(zip(problem.amounts[:, column.policy], column.values, strict=True))
            solver = column.green and Renumbered(column.green, place, () if column.error else solved)
            better = ledger.offer_policy(problem.invert_pure(column.policy), solver)
        upper, (cost, usage) = ledger.upper[problem.states], column.values
        bound = cost + price * (usage - ledger.limits[problem.states])
        is_near = ~(upper - bound > 2 * ledger.gap * np.abs(upper))
        if not price or math.isfinite(settings.clock.limit) or is_near[pending[problem.states]].any():
            offer_duals(price, column, to_last_digit=False)
        return better

    offer(0.0, cheapest, wanted)
    if (ledger.is_decided | stuck).all():
        return
    (priced,) = problem.question.start_constraints
    least, dual = least_column(problem, priced.measure, settings)
    ledger.offer_policy(problem.invert_pure(least.policy))
    ledger.offer_dual(Dual(np.append(0, dual.multipliers), dual.parts))
    tried, columns = [0.0, np.inf], [cheapest, pricer.evaluate(least.policy)]
    rounds = 0
    while (pending := ~ledger.is_decided & ~stuck & np.isfinite(slopes := ledger.slopes)).any():
        settings.clock.report(rounds := rounds + 1, np.nan, np.nan)
        # Take the median candidate in the lowest bracket of prices, so that the warm start is close.
        at = max(bisect.bisect_right(tried, slopes[pending].min()), 1)
        group = np.sort(slopes[pending & (slopes < tried[at])])
        price = float(group[len(group) // 2])
        del tried[: at - 1], columns[: at - 1]
        column = pricer.iteration.optimum(np.array([1.0, price]), columns[0], columns[1:2])
        if not isinstance(column, Column):  # only rounding can make a cycle negative here
            return
        ended = (slopes == price) & ~offer(price, column, pending)
        if (ended & pending).any() and not ledger.is_decided[ended & pending].all():
            # Only rounding error in the dual keeps the gaps of these states open.
            offer_duals(price, column, to_last_digit=True)
        stuck |= ended
        tried.insert(1, price)
        columns.insert(1, column)
