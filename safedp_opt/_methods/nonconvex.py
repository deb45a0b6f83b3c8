"""One randomised policy that is safe from each state of a set: local search, then any global solver."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from safedp_opt._analysis.problem import Problem
from safedp_opt._backend.catalogue import KNOWN
from safedp_opt._backend.solve import solve_nonlinear
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._dp.iteration import Plan
from safedp_opt._methods import guarded
from safedp_opt._methods.convex import attempt, settle_trivially, solved
from safedp_opt._methods.incumbents import offer_pure, pure_neighbours
from safedp_opt._methods.local import LocalSearch
from safedp_opt._methods.run import Run
from safedp_opt._methods.visit_bounds import most_steps
from safedp_opt._model.types import Floats, Ints
from safedp_opt.formulations import bilinear
from safedp_opt.formulations._algebra import values_of

_TRUSTED_SPREAD = 1e6


def solve_nonconvex(ledger: Ledger, run: Run) -> None:
    if settle_trivially(ledger):
        return
    with attempt(ledger):
        _search(ledger, run)
    if not ledger.settled and not _is_global(run):
        ledger.remark(
            "the problem is nonconvex and this search is local; --solver scip, gurobi or xpress is global"
        )


def _is_global(run: Run) -> bool:
    return run.solver.name in KNOWN and KNOWN[run.solver.name].bilinear


def _search(ledger: Ledger, run: Run) -> None:
    problem = ledger.problem
    safest = guarded.safest_if_guarded(problem, run)
    assert safest is not None
    if guarded.is_refuted(problem, safest, run):
        ledger.offer_cases(math.inf)
        return
    offer_pure(ledger, safest.policy)
    relaxation = solved(problem.relaxed(), run.aside(), ledger.gap / 2)
    ledger.adopt(relaxation)
    if relaxation.status is Status.UNBOUNDED:
        _offer_loop(ledger, relaxation, safest)
    if ledger.settled:
        return
    guarded.raise_bound_by_start(ledger, run)
    cautious = list(itertools.islice(guarded.cautious_policies(problem, safest, run), 2))
    search = LocalSearch(ledger, problem.weights(cautious[-1]), run)
    for weights in _starting_points(ledger, relaxation, cautious[0], run):
        if not ledger.settled:
            search.improve(weights)
    if not ledger.settled and _is_global(run):
        _solve_globally(ledger, search, safest, run)


def _starting_points(ledger: Ledger, relaxation: Ledger, safe: Ints, run: Run) -> list[Floats]:
    """The LP's optimum and a safe pure policy near it, or else `safe`. Each is offered as it is."""
    problem = ledger.problem
    points = [problem.weights(safe)]
    if (best := relaxation.best) is not None:
        flow = problem.pure.origin @ (best.weights * best.visits[problem.mdp.pair_state])
        near = guarded.made_safe(problem, pure_neighbours(problem, best.weights)[0], safe, run)
        points += [
            problem.weights(near),
            _as_mixture(problem, problem.pure.origin @ problem.policy_of(flow, safe)),
        ]
    for weights in points:
        ledger.offer_policy(problem.on_model(weights))
    return points[-2:]


def _offer_loop(ledger: Ledger, relaxation: Ledger, safest: Plan) -> None:
    """The safest policy, trying everything now and then, reaches any loop if the bound leaves it room."""
    problem = ledger.problem
    anything = 1 / np.diff(problem.process.first)[problem.process.owner]
    for share in (0, 1e-3, 1e-7):
        if not ledger.settled:
            weights = (1 - share) * problem.weights(safest.policy) + share * anything
            ledger.adopt_loop(relaxation, problem.on_model(weights))


def global_model(ledger: Ledger, safest: Plan | None, run: Run) -> Any:
    problem = ledger.problem
    visits = np.full(problem.process.size, most_steps(problem, ledger.upper, run))
    return bilinear.build(problem, visits, guarded.risk_range(problem, safest))


def _solve_globally(ledger: Ledger, search: LocalSearch, safest: Plan, run: Run) -> None:
    problem = ledger.problem
    model = global_model(ledger, safest, run)
    unit = abs(ledger.upper) if 0 < abs(ledger.upper) < math.inf else np.abs(problem.cost).max() or 1
    model.cost.expr = model.cost.expr / float(unit)
    run.used_solver = True
    outcome = run.outcome = solve_nonlinear(model, run.solver, run.clock, ledger.gap / 4)
    if outcome.objective is not None:
        outcome.objective *= unit
        with attempt(ledger):
            search.improve(_as_mixture(problem, values_of(model.pi.values())))
    if outcome.bound is not None and _is_tame(problem):
        ledger.offer_solver_bound(outcome.bound * unit)
    if not ledger.settled:
        doubt = (
            "" if _is_tame(problem) else ", and the model's numbers span too wide a range to trust its bound"
        )
        ledger.remark(f"the solver {run.solver.name} stopped with '{outcome.termination}'{doubt}")


def _is_tame(problem: Problem) -> bool:
    """Whether a solver's absolute tolerances are small beside every number of the model."""
    process, bound = problem.process, problem.question.max_risk or 0
    chances = np.concatenate([process.moves.data, process.exit, problem.risk, [bound, 1]])
    groups = [np.abs(numbers[numbers != 0]) for numbers in (chances, *problem.amounts)]
    return all(not sizes.size or sizes.max() <= _TRUSTED_SPREAD * sizes.min() for sizes in groups)


def _as_mixture(problem: Problem, shares: Floats) -> Floats:
    """The solver's probabilities for the model's own actions, as weights of the problem's pairs."""
    process = problem.process
    left = np.where(shares > 1e-9, shares, 0) @ problem.pure.origin
    weights = np.zeros(process.pairs)
    mixtures_first = 1 + 1e9 * (np.diff(problem.origin.indptr) > 1)
    for _ in range(2 * int(np.diff(problem.pure.process.first).max())):
        fit = np.maximum(problem.fitting(left), 0)
        taken = problem.weights(process.argmin(-fit * mixtures_first)) * fit
        weights, left = weights + taken, left - taken @ problem.origin
    weights[problem.stopping_policy[process.per_state(weights) == 0]] = 1
    return weights / process.per_state(weights)[process.owner]
