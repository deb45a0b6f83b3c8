"""The primal or the dual LP on a solver, and what its answer offers the certification step."""

from __future__ import annotations

import contextlib
import importlib
from types import ModuleType
from typing import Any

import numpy as np

from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem
from safedp_opt._backend.settings import Termination
from safedp_opt._backend.solve import solve_linear
from safedp_opt._certify.ledger import Ledger
from safedp_opt._dp.iteration import untrapped
from safedp_opt._methods.decomposition import Decomposition, Hints, decompose, pricing_for
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Floats, Ints
from safedp_opt.formulations import LINEAR, statewise
from safedp_opt.formulations._algebra import Reading

FORMULATIONS = {name: importlib.import_module(f"safedp_opt.formulations.{name}") for name in LINEAR}

_COLD_IS_QUICK = 500  # states


def solve_lp(ledger: Ledger, run: Run) -> Hints:
    """Solve the run's formulation and offer its answer. Returns where a repair could start."""
    problem, formulation = ledger.problem, FORMULATIONS[run.method]
    scout = None
    if run.warm_start and run.solver.name == "highs" and problem.process.size > _COLD_IS_QUICK:
        with contextlib.suppress(Inaccurate):
            scout = _scout(ledger, run)
    run.clock.check()
    model = formulation.build(problem)
    run.used_solver = True
    run.outcome = solve_linear(
        model, run.solver, run.clock, basic=_basis(formulation, model, scout) if scout else None
    )
    if run.outcome.objective is None:
        ledger.remark(f"the solver {run.solver.name} stopped with '{run.outcome.termination}'")
        if scout and run.outcome.termination is Termination.TIME_LIMIT:
            ledger.adopt(scout.ledger)
        return Hints([scout.latest.policy] if scout else [])
    reading = run.reading = formulation.read(model, run.outcome.duals)
    return offer_reading(ledger, run, reading)


def solve_statewise(problem: Problem, run: Run, model: Any = None) -> Ledger:
    """The paper's LP as printed. Its policy is checked as it comes, and never called optimal."""
    ledger = Ledger(problem, run.gap)
    ledger.withhold("the statewise LP gives only an upper bound; --method primal gives the optimum")
    if problem.process.size and not problem.hopeless.size:
        model = statewise.build(problem) if model is None else model
        run.used_solver = True
        run.outcome = solve_linear(model, run.solver, run.clock)
        if run.outcome.objective is not None:
            offer_reading(ledger, run, statewise.read(model, run.outcome.duals))
    return ledger


def offer_reading(ledger: Ledger, run: Run, reading: Reading) -> Hints:
    problem = ledger.problem
    flow, potential, prices = reading
    fallback = problem.stopping_policy
    if potential is not None and prices is not None:
        prices = np.maximum(prices, 0)
        weights = np.append(1, prices)
        ledger.offer_dual(weights, (potential,))
        fallback = pricing_for(problem, run).greedy(weights, potential, fallback)
    if flow is None:
        return Hints([fallback], prices)
    process = problem.pure.process
    flow = np.where(flow > 1e-12 * process.per_state(np.abs(flow))[process.owner], flow, 0)
    ledger.offer_policy(problem.policy_of(flow, fallback))
    return Hints(roundings(problem, flow @ problem.pure.origin, fallback), prices)


def roundings(problem: Problem, amounts: Floats, fallback: Ints) -> list[Ints]:
    """The pure policies next to a flow on the model's pairs: its likeliest, and that with one change each."""
    process, fit = problem.process, problem.fitting(amounts)
    likeliest = process.argmin(-fit)
    likeliest = np.where(fit[likeliest] > 0, likeliest, fallback)
    extra = np.setdiff1d(np.flatnonzero(fit), likeliest)
    policies = [
        np.where(np.arange(process.size) == process.owner[k], k, likeliest)
        for k in extra[: len(problem.limits) + 1]
    ]
    return [untrapped(process, policy, fit > 0, fallback) for policy in (*policies, likeliest)]


def _scout(ledger: Ledger, run: Run) -> Decomposition:
    """A good policy to start from. It has a ledger of its own, so that the LP must earn its answer."""
    side = Ledger(ledger.problem, ledger.gap)
    try:
        return decompose(side, run.aside())
    except OutOfTime:
        ledger.adopt(side)
        raise


def _basis(formulation: ModuleType, model: Any, scout: Decomposition) -> list[Any]:
    problem, pure = scout.problem, scout.problem.pure
    weights = problem.weights(scout.latest.policy, scout.flow)
    used = pure.origin @ (weights @ problem.origin) > 0
    mixing = problem.process.per_state(weights * (np.diff(problem.origin.indptr) > 1)) > 0
    extra = int(used.sum() - pure.process.size - mixing.sum())
    binding = np.zeros(len(problem.limits), dtype=bool)
    if scout.mix is not None:
        binding[np.argsort(-scout.mix.prices * (problem.limit_sizes + 1e-300))[:extra]] = True
    return list(formulation.basis(model, used, binding, mixing))
