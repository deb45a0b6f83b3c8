"""Solve the occupation LP or its dual in one piece, and offer the ledger the policy and the bound."""

import contextlib
import importlib
from types import ModuleType
from typing import Any

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.lp.column_generation import ColumnGeneration
from safedp_opt._methods.lp.decomposition import decompose
from safedp_opt._methods.lp.solution import CORRECTION, offer_infeasibility, offer_solution
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._reductions.problem import Reading
from safedp_opt._solvers.highs import SMALL_LP
from safedp_opt._solvers.settings import Outcome, Termination
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt.formulations import DUAL_FORMS, LONG_RUN, dual, primal, statewise
from safedp_opt.formulations._data import Data
from safedp_opt.formulations._long_run import LongRunData

ONLY_AN_UPPER_BOUND = "the statewise LP gives only an upper bound; --method primal gives the optimum"


def formulation_named(name: str) -> ModuleType:
    return importlib.import_module(f"safedp_opt.formulations.{name}")


def solve_with_pyomo(search: Search) -> WarmStart:
    """Solve the formulation that the settings name, and offer its answer."""
    settings, is_total, crash = search.settings, search.question.is_total, None
    formulation = formulation_named(settings.method if is_total else LONG_RUN[settings.method])
    if (
        is_total
        and settings.warm_start
        and settings.solver.name == "highs"
        and search.problem.process.size > SMALL_LP
    ):
        # This search has a ledger of its own, so that the answer still comes from the LP.
        search.record.crash_start = search.side_search(search.question)
        with contextlib.suppress(Inaccurate):
            crash = decompose(search.record.crash_start)
    search.check_time_for_model(
        crash.latest.policy if crash else None, rows_per_pair=settings.method == "dual"
    )

    stated = search.problem.stated_lp
    lp = Data(stated) if is_total else LongRunData(stated)
    model = formulation.build(lp)
    outcome = search.solve_formulation(model, _basis(formulation, model, lp, crash) if crash else None)
    if outcome.termination is not Termination.OPTIMAL:
        search.remark_on(outcome)
    if outcome.objective is None:
        _offer_certificate(search, outcome, model, lp)
        return WarmStart()
    search.record.reading = formulation.read(model, lp, outcome.duals)
    return offer_reading(search, stated.on_model(search.record.reading))


def offer_reading(search: Search, reading: Reading) -> WarmStart:
    """Offer the solution of a Pyomo model, and record it if that needs a correction."""
    warm, is_corrected = offer_solution(search, reading)
    if is_corrected:
        search.record.fallbacks.append(CORRECTION)
    return warm


def _offer_certificate(search: Search, outcome: Outcome, model: Any, lp: Data) -> None:
    if outcome.certificate is not None:
        limits = dual.prices_of(model, lp) if model.name in DUAL_FORMS else primal.limit_rows(model, lp)
        weights = np.array([outcome.certificate.get(limit, 0.0) for limit in limits])
        offer_infeasibility(search, Reading(prices=weights))


def solve_statewise(search: Search) -> Search:
    """Solve the paper's LP as printed. Its policy is checked unchanged, and never called optimal."""
    scope = search.ledger.scope
    search.record.method = "statewise"
    search.ledger.withhold(ONLY_AN_UPPER_BOUND)
    if scope.states.size and not scope.is_empty:
        problem = search.total_problem
        model = statewise.build(lp := Data(problem.stated_lp))
        outcome = search.solve_formulation(model)
        if (
            outcome.objective is not None
            and (flow := statewise.read(model, lp, outcome.duals).flow) is not None
        ):
            search.ledger.offer_policy(problem.policy_of_lp(flow))
    return search


def _basis(formulation: ModuleType, model: Any, lp: Data, crash: ColumnGeneration) -> list[Any]:
    """The basis of the crash start's policy. For each pair that it uses beyond one per state, a row binds."""
    problem, best, stated = crash.search.total_problem, crash.ledger.best, lp.stated
    policy = problem.invert_pure(crash.latest.policy) if best is None else best.probabilities
    used = policy[stated.pairs] > 0
    # A state whose policy uses a pair with K > qL meets the relative bound with equality.
    is_tight = mask_of(lp.process.owner[used & (problem.question.excess[stated.pairs] > 0)], lp.process.size)
    binding, prices = np.zeros(len(problem.limits), dtype=bool), crash.ledger.checked_bound.prices
    if prices is not None:
        count = int(used.sum() - lp.process.size - is_tight.sum())
        binding[np.argsort(-prices * (problem.limit_sizes + UNDERFLOW))[:count]] = True
    return list(formulation.basis(model, lp, used, binding, is_tight[stated.lp.violating_states]))
