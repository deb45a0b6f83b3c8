"""The cheapest pure policy: the LP's bound, a good incumbent, then the MILP with every candidate checked."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.problem import Problem
from safedp_opt._backend.settings import Termination
from safedp_opt._backend.solve import solve_linear
from safedp_opt._certify.ledger import Ledger
from safedp_opt._dp.iteration import Plan, untrapped
from safedp_opt._methods import guarded
from safedp_opt._methods.branching import branch_and_bound
from safedp_opt._methods.convex import attempt, settle_trivially, solved
from safedp_opt._methods.incumbents import find_incumbent, offer_pure
from safedp_opt._methods.run import Run
from safedp_opt._methods.visit_bounds import most_visits
from safedp_opt._model.types import Ints
from safedp_opt.formulations import selection
from safedp_opt.formulations._algebra import values_of

LARGEST_M = 1e6
"""Beyond this, a binary at a solver's tolerance lets through more flow than the gap allows."""
_SMALLEST_M = 1e-2
_ALWAYS_PROVEN = 4096  # pure policies
_MOST_CUTS = 50


def select_pure(ledger: Ledger, run: Run) -> None:
    problem = ledger.problem
    relaxation, safest = prepare(ledger, run)
    if relaxation is None or ledger.settled:
        return
    few = np.log2(np.diff(problem.process.first)).sum() <= math.log2(_ALWAYS_PROVEN)
    with attempt(ledger):
        model, valid = milp(ledger, relaxation, safest, run)
        _cut_and_solve(ledger, model, run, believe=valid and not few)
    if not ledger.settled:
        with attempt(ledger):
            branch_and_bound(ledger, run)


def prepare(ledger: Ledger, run: Run) -> tuple[Ledger | None, Plan | None]:
    """Offer the bounds and incumbents that need no MILP. Returns the relaxation and the safest plan."""
    problem, safest = ledger.problem, None
    if settle_trivially(ledger):
        return None, None
    with attempt(ledger):
        safest = guarded.safest_if_guarded(problem, run)
    if guarded.is_refuted(problem, safest, run):
        ledger.offer_cases(math.inf)
        return None, safest
    relaxation = solved(problem.relaxed(), run.aside(), ledger.gap / 2)
    ledger.adopt(relaxation)
    if not ledger.settled:
        with attempt(ledger):
            find_incumbent(ledger, relaxation, safest, run)
            if safest is not None and not ledger.settled:
                guarded.raise_bound_by_start(ledger, run)
    return relaxation, safest


def milp(ledger: Ledger, relaxation: Ledger, safest: Plan | None, run: Run) -> tuple[Any, bool]:
    """The model, started from the incumbent; and whether it is sure to contain the best policy."""
    problem = ledger.problem
    bounds = most_visits(problem, ledger.upper, relaxation, run)
    run.clock.check()
    model = selection.build(problem, bounds.clip(_SMALLEST_M, LARGEST_M), guarded.risk_range(problem, safest))
    for pair in np.flatnonzero(bounds < 0).tolist():
        model.z[pair].setub(0)
    if ledger.best is not None:
        for z, share in zip(model.z.values(), problem.fitting(ledger.best.weights).tolist(), strict=True):
            z.set_value(round(share))
    return model, bool(bounds.max() <= LARGEST_M)


def _cut_and_solve(ledger: Ledger, model: Any, run: Run, believe: bool) -> None:
    problem = ledger.problem
    for _ in range(_MOST_CUTS if believe else 3):
        run.clock.check()
        run.clock.report(len(model.cuts), ledger.lower, ledger.upper)
        run.used_solver = True
        outcome = run.outcome = solve_linear(model, run.solver, run.clock, ledger.gap / 4)
        policy = None if outcome.objective is None else problem.process.argmin(-values_of(model.z.values()))
        if policy is not None:
            offer_pure(
                ledger,
                untrapped(
                    problem.process, policy, np.zeros(len(problem.cost), bool), problem.stopping_policy
                ),
            )
        if believe and outcome.well_scaled and outcome.bound is not None:
            # The cuts and the big-Ms leave out only policies that are no cheaper than the incumbent.
            ledger.offer_solver_bound(min(outcome.bound, ledger.upper) if len(model.cuts) else outcome.bound)
        if ledger.settled or policy is None or outcome.termination is not Termination.OPTIMAL:
            return
        if outcome.objective is not None and ledger.upper - outcome.objective <= ledger.gap * abs(
            outcome.objective
        ):
            return
        for pairs in _faults(problem, policy):
            model.cuts.add(sum(model.z[k] for k in pairs.tolist()) <= len(pairs) - 1)


def _faults(problem: Problem, policy: Ints) -> list[Ints]:
    """Sets of pairs that need not be chosen together again: its loops, or else all of it that matters."""
    chain = problem.process.select(policy)
    label = graph.closed_classes(chain)
    if label.max() >= 0:
        return [policy[label == loop] for loop in np.unique(label[label >= 0])[:100]]
    return [policy[graph.reachable(chain, np.union1d(np.flatnonzero(problem.start), problem.guarded))]]
