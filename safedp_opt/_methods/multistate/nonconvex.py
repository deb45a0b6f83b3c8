"""Find a randomised policy that is safe from each state of a set: local search, then any global solver."""

import itertools
import math
from typing import Any

import numpy as np

from safedp_opt._checks.ledger import Ledger
from safedp_opt._dp.columns import proportional_policy
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.lp.rounding import pure_neighbours
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.multistate.local import LocalSearch
from safedp_opt._methods.search import Search
from safedp_opt._methods.trivial import decide_trivially
from safedp_opt._methods.visit_bounds import most_steps
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._solvers.catalogue import TESTED_SOLVERS
from safedp_opt._tuning import SMALL_STEP, SMALLEST_STEP, SOLVE_ERROR
from safedp_opt.formulations import bilinear
from safedp_opt.formulations._algebra import values_of
from safedp_opt.formulations._data import Data

_TRUSTED_SPREAD = 1e6


def solve_nonconvex(search: Search) -> None:
    if decide_trivially(search):
        return
    with search.attempt():
        _search(search)
    if not search.ledger.is_decided and not _is_global(search):
        search.ledger.remark(
            "the problem is nonconvex and this search is local; --solver scip, gurobi or xpress is global"
        )


def _is_global(search: Search) -> bool:
    name = search.settings.solver.name
    return name in TESTED_SOLVERS and TESTED_SOLVERS[name].bilinear


def _search(search: Search) -> None:
    ledger, problem, guard = search.ledger, search.total_problem, Guard.of(search)
    if guard is None or ledger.is_decided:
        return
    search.offer_pure(guard.safest.policy)
    relaxation = solve_convex(search.side_search(search.question.relaxed(), ledger.gap / 2))
    search.adopt(relaxation)
    # To prove unboundedness, a safe policy must reach the ray's loop. The safest policy, mixed with a small
    # share of the uniform policy, reaches every loop, and is safe if the limit has slack.
    uniform = 1 / np.diff(problem.process.first)[problem.process.owner]
    for share in (0, SMALL_STEP, SMALLEST_STEP):
        if relaxation.ledger.ray is not None and not ledger.is_decided:
            witness = (1 - share) * problem.probabilities(guard.safest.policy) + share * uniform
            ledger.offer_ray(problem.invert_policy(witness), relaxation.ledger.ray)
    if ledger.is_decided:
        return
    guard.raise_bound_by_start()
    cautious = list(itertools.islice(guard.cautious_policies(), 2))
    local = LocalSearch(guard, problem.probabilities(cautious[-1]))
    for probabilities in _starting_points(guard, relaxation.ledger, cautious[0]):
        if not ledger.is_decided:
            local.improve(probabilities)
    if not ledger.is_decided and _is_global(search) and not search.clock.counts_work:
        _solve_globally(guard, local)


def _starting_points(guard: Guard, relaxation: Ledger, safe: Ints) -> list[Floats]:
    """Return the LP's optimum and a safe deterministic policy near it, or only `safe` if there is none.

    Each of them, and `safe`, is also offered to the ledger.
    """
    problem = guard.problem
    points = [problem.probabilities(safe)]
    if (best := relaxation.best) is not None:
        mixed = problem.invert_flow(best.probabilities * best.visits[problem.mdp.pair_state], safe)
        near = guard.made_safe(pure_neighbours(problem, best.probabilities)[0], safe)
        points += [problem.probabilities(near), _as_mixture(problem, problem.unmixed.pair_map @ mixed)]
    for probabilities in points:
        guard.search.ledger.offer_policy(problem.invert_policy(probabilities))
    return points[-2:]


def global_model(guard: Guard, lp: Data) -> Any:
    return bilinear.build(lp, most_steps(guard.search, guard.search.ledger.upper), guard.floor)


def _solve_globally(guard: Guard, local: LocalSearch) -> None:
    search, ledger, problem = guard.search, guard.search.ledger, guard.problem
    model = global_model(guard, Data(problem.stated_lp))
    has_scale = 0 < abs(ledger.upper) < math.inf
    unit = abs(ledger.upper) if has_scale else (np.abs(problem.cost).max() or 1)
    constant = search.question.goal.constant
    model.cost.expr = (model.cost.expr - constant) / float(unit) + constant
    outcome = search.solve_formulation(model, linear=False)
    if outcome.objective is not None:
        search.record.objective = outcome.objective * unit
        with search.attempt():
            local.improve(_as_mixture(problem, values_of(model.pi.values())))
    # The solver's tolerances are absolute, so they mean little if the optimum is far below the unit.
    trusted = _is_well_scaled(guard) and unit <= 10 * abs(ledger.upper)
    if outcome.bound is not None and trusted:
        ledger.offer_solver_bound(outcome.bound * unit)
    if not ledger.is_decided:
        caveat = "" if trusted else ", and the model's numbers span too wide a range to trust its bound"
        search.remark_on(outcome, caveat)


def _is_well_scaled(guard: Guard) -> bool:
    """Whether a solver's absolute tolerances are small beside every number of the model."""
    process = guard.problem.process
    probabilities = np.concatenate(
        [process.moves.data, process.exit, guard.amounts, [guard.constraint.limit, 1]]
    )
    groups = [np.abs(numbers[numbers != 0]) for numbers in (probabilities, *guard.problem.amounts)]
    return all(not sizes.size or sizes.max() <= _TRUSTED_SPREAD * sizes.min() for sizes in groups)


def _as_mixture(problem: TotalProblem, shares: Floats) -> Floats:
    """Convert probabilities of the model's own actions to probabilities of the problem's pairs."""
    weights = problem.apply_flow(np.where(shares > SOLVE_ERROR, shares, 0) @ problem.unmixed.pair_map)
    return proportional_policy(problem.process, weights, problem.stopping_policy)
