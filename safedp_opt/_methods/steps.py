"""The methods for a question that is a linear program, each as one step of a plan.

A step offers its evidence to the search's ledger, and returns the point from which a later step can start.
No step calls the driver.
"""

from collections.abc import Callable

import numpy as np

from safedp_opt._markov.process import mask_of
from safedp_opt._methods.lp.column_generation import ColumnGeneration
from safedp_opt._methods.lp.decomposition import decompose
from safedp_opt._methods.lp.exact import solve_in_fractions
from safedp_opt._methods.lp.exact_potential import offer_exact_potential
from safedp_opt._methods.lp.solution import offer_infeasibility, offer_solution
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._methods.trivial import decide_trivially
from safedp_opt._tolerances import NOISE, SIGNIFICANT
from safedp_opt._tuning import SOLVE_ERROR

Step = Callable[[Search, WarmStart], WarmStart]

_EXACT_SIMPLEX_WORK = 6_000_000  # operations on fractions


def pyomo_lp(search: Search, warm: WarmStart) -> WarmStart:
    """The primal or the dual LP as a Pyomo model, on the chosen solver."""
    from safedp_opt._methods.lp.direct import solve_with_pyomo

    return solve_with_pyomo(search)


def array_lp(search: Search, warm: WarmStart) -> WarmStart:
    """The primal LP on HiGHS without Pyomo, which takes longer to build a small LP than HiGHS to solve it."""
    from safedp_opt._solvers.arrays import solve_small_lp

    stated, record = search.problem.stated_lp, search.record
    # An LP that is cut short leaves nothing, so under a time limit half is kept for the next step.
    point = solve_small_lp(stated.lp, search.clock.within(search.clock.remaining / 2).silent())
    record.used_solver = True
    search.count(point.iterations or 0)
    if point.farkas is not None:
        offer_infeasibility(search, stated.on_model(stated.reading(None, point.farkas)))
    elif point.values is not None and point.duals is not None:
        record.objective = float(stated.lp.coefficients[0] @ point.values)
        warm = offer_solution(search, stated.on_model(stated.reading(point.values, point.duals))).warm
    if search.should_stop or record.objective is not None:
        record.method = "primal"
    return warm


def decomposition(search: Search, warm: WarmStart) -> WarmStart:
    """Dantzig-Wolfe decomposition, with policy iteration or backward induction as the pricing step."""
    if search.record.method != "lagrangian":
        search.record.fallbacks.append(
            "decomposition" if search.question.counts_steps else "policy iteration"
        )
    decompose(search, warm)
    return warm


def value_iteration(search: Search, warm: WarmStart) -> WarmStart:
    """Column generation with value iteration as the pricing step, which solves no linear system."""
    ColumnGeneration(search, search.new_pricer(by_values=True)).run()
    return warm


def exact_simplex(search: Search, warm: WarmStart) -> WarmStart:
    """For small questions of totals: correct the dual in fractions, or else solve the LP in fractions."""
    search.record.fallbacks.append("exact fractions")
    if search.ledger.best is not None and search.record.prices is not None:
        offer_exact_potential(search, search.record.prices)
    if not search.ledger.is_decided:
        solve_in_fractions(search, search.clock.allowing(_EXACT_SIMPLEX_WORK))
    return warm


def optimal_face(search: Search, warm: WarmStart) -> WarmStart:
    """For a limit at the least possible value of its measure, where no price may be high enough.

    Only the actions that attain that least value are kept. This is a restriction of the question, so it can
    supply a policy or a ray, but no bound.
    """
    for row, constraint in enumerate(search.question.start_constraints):
        measure = constraint.measure
        if measure.initial is not None and measure.is_nonnegative and not search.ledger.is_decided:
            _restrict_to_optimal_face(search, row)
    return warm


def _restrict_to_optimal_face(search: Search, row: int) -> None:
    problem, question = search.total_problem, search.question
    least = _decomposed(
        search.side_search(question.minimising(question.measures[1 + row]), NOISE)
    ).ledger.checked_bound
    if least.dual is None or least.value < problem.limits[row] - SIGNIFICANT * problem.limit_sizes[row]:
        return
    values = np.sum(least.dual.parts, axis=0)[problem.states]
    drift, size = problem.process.drift(values)
    usage = problem.usage[row]
    is_conserving = usage + drift <= SOLVE_ERROR * (usage + size + values[problem.process.owner])
    if is_conserving.all():
        return
    allowed = mask_of(problem.pair_map[np.flatnonzero(is_conserving)].indices, len(problem.usable))
    restricted = _decomposed(Search.of(question, search.settings.for_side_question(), allowed)).ledger
    if restricted.best is not None:
        search.ledger.offer_policy(restricted.best.probabilities)
        if restricted.ray is not None:
            search.ledger.offer_ray(restricted.best.probabilities, restricted.ray)


def _decomposed(search: Search) -> Search:
    if not decide_trivially(search):
        with search.attempt():
            decompose(search)
    return search
