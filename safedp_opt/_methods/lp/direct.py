"""The primal or the dual LP on a solver, and the evidence that its answer holds."""

import contextlib
import importlib
import math
from types import ModuleType
from typing import Any

import numpy as np

from safedp_opt._clock import OutOfTime
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.lp.choice import Forecast
from safedp_opt._methods.lp.decomposition import Decomposition, WarmStart, decompose
from safedp_opt._methods.lp.priced import totals_for
from safedp_opt._methods.lp.rounding import roundings, significant
from safedp_opt._methods.search import Reading, Search
from safedp_opt._solvers.settings import Termination
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt.formulations import LINEAR, statewise
from safedp_opt.formulations._data import Data

FORMULATIONS = {name: importlib.import_module(f"safedp_opt.formulations.{name}") for name in LINEAR}

ONLY_AN_UPPER_BOUND = "the statewise LP gives only an upper bound; --method primal gives the optimum"
_COLD_IS_QUICK = 500  # states


def solve_lp(search: Search) -> WarmStart:
    """Solve the chosen formulation and offer its answer. Returns where a repair could start."""
    problem, settings = search.problem, search.settings
    formulation, scout = FORMULATIONS[settings.method], None
    if settings.warm_start and settings.solver.name == "highs" and problem.process.size > _COLD_IS_QUICK:
        with contextlib.suppress(Inaccurate):
            scout = _scout(search)
    try:
        search.check_time_for_model(
            scout.latest.policy if scout else None, rows_per_pair=settings.method == "dual"
        )
    except OutOfTime:
        _take_over(search, scout.search if scout else None)
        raise
    model = formulation.build(lp := Data(problem))
    outcome = search.solve_formulation(model, _basis(formulation, model, lp, scout) if scout else None)
    if outcome.termination is not Termination.OPTIMAL:
        search.remark_on(outcome)
    if outcome.objective is None:
        if scout and outcome.termination is Termination.TIME_LIMIT:
            _take_over(search, scout.search)
        return WarmStart([scout.latest.policy] if scout else [])
    return offer_reading(search, Reading(*formulation.read(model, lp, outcome.duals)))


def solve_statewise(search: Search) -> Search:
    """The paper's LP as printed. Its policy is checked as it comes, and never called optimal."""
    scope = search.ledger.scope
    search.record.method = "statewise"
    search.ledger.withhold(ONLY_AN_UPPER_BOUND)
    if scope.states.size and not scope.is_empty:
        model = statewise.build(lp := Data(search.problem))
        if (outcome := search.solve_formulation(model)).objective is not None:
            offer_reading(search, Reading(*statewise.read(model, lp, outcome.duals)))
    return search


def offer_reading(search: Search, reading: Reading) -> WarmStart:
    problem = search.problem
    flow, potential, prices = search.record.reading = reading
    fallback = problem.stopping_policy
    if potential is not None and prices is not None:
        prices = np.maximum(prices, 0)
        multipliers = np.append(1, prices)
        search.offer_potential(multipliers, potential)
        fallback = search.pricing().greedy(multipliers, potential, fallback)
    if flow is None:
        return WarmStart([fallback], prices)
    flow = significant(problem.pure.process, flow) @ problem.pure.origin
    search.ledger.offer_policy(problem.invert_flow(flow, fallback))
    return WarmStart(roundings(problem, flow, fallback), prices, flow)


def _scout(search: Search) -> Decomposition | None:
    """A good policy to start from, if that pays. It has its own ledger, so the LP must earn its answer."""
    forecast = Forecast(search, search.problem.process)
    if forecast.limits > 1 and forecast.lp < forecast.newton / 2:
        return None
    side = search.aside(search.question)
    try:
        return decompose(
            totals_for(side),
            most_evaluations=forecast.evaluations_after(0) if forecast.limits > 1 else math.inf,
        )
    except OutOfTime:
        _take_over(search, side)
        raise


def _take_over(search: Search, side: Search | None) -> None:
    """Out of time, the answer of the warm start is better than none."""
    if side is not None and search.settings.fallbacks:
        search.adopt(side)
        search.record.repairs += ["policy iteration"] * (side.ledger.best is not None)


def _basis(formulation: ModuleType, model: Any, lp: Data, scout: Decomposition) -> list[Any]:
    problem, pure = scout.search.problem, scout.search.problem.pure
    probabilities = problem.probabilities(scout.latest.policy, scout.flow)
    used = pure.origin @ (probabilities @ problem.origin) > 0
    mixing = problem.process.per_state(probabilities * (np.diff(problem.origin.indptr) > 1)) > 0
    extra = int(used.sum() - pure.process.size - mixing.sum())
    binding = np.zeros(len(problem.limits), dtype=bool)
    if scout.prices is not None:
        binding[np.argsort(-scout.prices * (problem.limit_sizes + UNDERFLOW))[:extra]] = True
    return list(formulation.basis(model, lp, used, binding, mixing[pure.tempted]))
