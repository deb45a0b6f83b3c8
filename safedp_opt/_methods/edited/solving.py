"""Solve a formulation that a user holds and may have extended."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._methods.edited.edits import Extension, is_met
from safedp_opt._methods.lp.column_generation import WarmStart
from safedp_opt._methods.lp.convex import price_zero_limits, repair, settle_trivially
from safedp_opt._methods.lp.direct import FORMULATIONS, offer_reading
from safedp_opt._methods.routes import answer
from safedp_opt._methods.search import Reading, Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._reductions.presolve import Problem
from safedp_opt._solvers.catalogue import KNOWN
from safedp_opt._solvers.settings import Termination
from safedp_opt.formulations._algebra import values_of


def solve_extended(problem: Problem, model: Any, extension: Extension, settings: Settings) -> Search:
    """Linear constraints on the visits become budgets, which are checked and priced like any other."""
    if not hasattr(model, "x") and (extension.limits or extension.others):
        raise ModelError(
            "a constraint on the dual restricts no policy. Add it to the primal: method='primal'."
        )
    constraints = (*problem.question.constraints, *(added.limit for added in extension.limits))
    question = replace(problem.question, constraints=constraints)
    if model.name not in FORMULATIONS and not extension.others:
        return answer(question, settings)  # its big-Ms must be derived again for the new limits
    search = Search(
        Ledger(question, settings.gap), replace(settings, method=model.name), problem.asking(question)
    )
    if extension.others:
        _solve_general(search, model, extension)
    elif not settle_trivially(search):
        outcome, warm = search.solve_formulation(model), WarmStart()
        if outcome.objective is None:
            search.remark_on(outcome)
        else:
            reading = Reading(*FORMULATIONS[model.name].read(model, outcome.duals))
            if reading.prices is not None:
                prices = [
                    -added.sign * (outcome.duals or {}).get(added.constraint, 0) for added in extension.limits
                ]
                reading = reading._replace(prices=np.append(reading.prices, prices))
            with search.attempt():
                warm = offer_reading(search, reading)
        repair(search, warm)
        price_zero_limits(search)
    return search


def _solve_general(search: Search, model: Any, extension: Extension) -> None:
    """Other constraints cannot be repaired, only tested: at the checked policy's own visits."""
    ledger, problem, solver = search.ledger, search.problem, search.settings.solver.name
    nonlinear = [
        row
        for row in model.component_data_objects(pyo.Constraint, active=True)
        if row.body.polynomial_degree() not in (0, 1)
    ]
    if nonlinear and solver in KNOWN and not KNOWN[solver].bilinear:
        raise ModelError(
            f"{quoted(nonlinear[0].name)} is not linear, which {solver} cannot solve. "
            "Use scip, gurobi or xpress."
        )
    outcome = search.solve_formulation(model, linear=not nonlinear)
    ledger.adopt(answer(search.question, search.settings.aside("auto")).ledger)
    if outcome.objective is None:
        search.remark_on(outcome)
        return
    if hasattr(model, "z") or hasattr(model, "pi"):
        shares = (
            np.round(values_of(model.z.values())) if hasattr(model, "z") else values_of(model.pi.values())
        )
    else:
        shares = values_of(model.x.values())
    policy = problem.invert_flow(np.maximum(shares, 0) @ problem.pure.origin, problem.stopping_policy)
    checked = Ledger(search.question, ledger.gap).offer_policy(policy)
    if checked is None or not _meets(problem, model, extension, checked):
        ledger.remark("the solver's policy breaks a constraint when it is evaluated exactly")
        return
    ledger.offer_policy(policy)
    bound = outcome.bound
    if bound is None and not nonlinear and outcome.termination is Termination.OPTIMAL:
        bound = outcome.objective
    is_global = not nonlinear or solver in KNOWN
    if bound is not None and outcome.well_scaled and is_global and not hasattr(model, "cost_ceiling"):
        ledger.offer_solver_bound(bound)
    if not ledger.settled:
        ledger.remark("no bound that can be trusted takes the added constraints into account")


def _meets(problem: Problem, model: Any, extension: Extension, checked: CheckedPolicy) -> bool:
    flow = problem.pure.origin @ (checked.visits[problem.mdp.pair_state] * checked.probabilities)
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer() and variable.value is not None:
            variable.set_value(round(variable.value), skip_validation=True)
    for x, visits in zip(model.x.values(), flow.tolist(), strict=True):
        x.set_value(visits, skip_validation=True)
    return all(map(is_met, extension.others))
