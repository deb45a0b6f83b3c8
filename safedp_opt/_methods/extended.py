"""Solve a formulation that a user holds and may have extended."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from safedp_opt._analysis.problem import Problem
from safedp_opt._backend.catalogue import KNOWN
from safedp_opt._backend.settings import Termination
from safedp_opt._backend.solve import solve_linear, solve_nonlinear
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.policies import Checked
from safedp_opt._methods.convex import attempt, repair, settle_trivially
from safedp_opt._methods.decomposition import Hints
from safedp_opt._methods.extension import Extension, is_met
from safedp_opt._methods.linear import FORMULATIONS, offer_reading
from safedp_opt._methods.routes import answer
from safedp_opt._methods.run import Run
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt.formulations._algebra import values_of


def solve_extended(problem: Problem, model: Any, extension: Extension, run: Run) -> Ledger:
    """Linear constraints on the visits become budgets, which are checked and priced like any other."""
    if not hasattr(model, "x") and (extension.limits or extension.others):
        raise ModelError(
            "a constraint on the dual restricts no policy. Add it to the primal: method='primal'."
        )
    budgets = (*problem.question.budgets, *(added.limit for added in extension.limits))
    problem = replace(problem, question=replace(problem.question, budgets=budgets))
    if extension.others:
        return _solve_general(problem, model, extension, run)
    if model.name not in FORMULATIONS:
        return answer(problem, run)  # its big-Ms must be derived again for the new limits
    run.method = model.name
    ledger, hints = Ledger(problem, run.gap), Hints()
    if settle_trivially(ledger):
        return ledger
    run.used_solver = True
    outcome = run.outcome = solve_linear(model, run.solver, run.clock)
    if outcome.objective is None:
        ledger.remark(f"the solver {run.solver.name} stopped with '{outcome.termination}'")
    else:
        reading = FORMULATIONS[model.name].read(model, outcome.duals)
        if reading.prices is not None:
            prices = [
                -added.sign * (outcome.duals or {}).get(added.constraint, 0) for added in extension.limits
            ]
            reading = reading._replace(prices=np.append(reading.prices, prices))
        with attempt(ledger):
            hints = offer_reading(ledger, run, reading)
    repair(ledger, run, hints)
    return ledger


def _solve_general(problem: Problem, model: Any, extension: Extension, run: Run) -> Ledger:
    """Other constraints cannot be repaired, only tested: at the checked policy's own visits."""
    nonlinear = [
        row
        for row in model.component_data_objects(pyo.Constraint, active=True)
        if row.body.polynomial_degree() not in (0, 1)
    ]
    if nonlinear and run.solver.name in KNOWN and not KNOWN[run.solver.name].bilinear:
        raise ModelError(
            f"{quoted(nonlinear[0].name)} is not linear, which {run.solver.name} cannot solve. "
            "Use scip, gurobi or xpress."
        )
    run.method, run.used_solver = model.name, True
    outcome = run.outcome = (solve_nonlinear if nonlinear else solve_linear)(
        model, run.solver, run.clock, run.gap / 4
    )
    ledger, trial = Ledger(problem, run.gap), Ledger(problem, run.gap)
    without = answer(problem, run.aside("auto"))
    ledger.offer_cases(np.inf if without.status is Status.INFEASIBLE else without.lower)
    if outcome.objective is None:
        ledger.remark(f"the solver {run.solver.name} stopped with '{outcome.termination}'")
        return ledger
    if hasattr(model, "z") or hasattr(model, "pi"):
        shares = (
            np.round(values_of(model.z.values())) if hasattr(model, "z") else values_of(model.pi.values())
        )
    else:
        shares = values_of(model.x.values())
    checked = trial.offer_policy(problem.policy_of(np.maximum(shares, 0), problem.stopping_policy))
    if checked is None or not _meets(problem, model, extension, checked):
        ledger.remark("the solver's policy breaks a constraint when it is evaluated exactly")
        return ledger
    ledger.offer_policy(checked.weights)
    bound = outcome.bound
    if bound is None and not nonlinear and outcome.termination is Termination.OPTIMAL:
        bound = outcome.objective
    is_global = not nonlinear or run.solver.name in KNOWN
    if bound is not None and outcome.well_scaled and is_global and not hasattr(model, "cost_ceiling"):
        ledger.offer_solver_bound(bound)
    if not ledger.settled:
        ledger.remark("no bound that can be trusted takes the added constraints into account")
    return ledger


def _meets(problem: Problem, model: Any, extension: Extension, checked: Checked) -> bool:
    flow = problem.pure.origin @ (checked.visits[problem.mdp.pair_state] * checked.weights)
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer() and variable.value is not None:
            variable.set_value(round(variable.value), skip_validation=True)
    for x, visits in zip(model.x.values(), flow.tolist(), strict=True):
        x.set_value(visits, skip_validation=True)
    return all(map(is_met, extension.others))
