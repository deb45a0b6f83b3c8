"""The Pyomo model that states a problem, for a user to hold."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from safedp_opt._analysis.problem import Problem
from safedp_opt._certify.ledger import Ledger
from safedp_opt._methods import guarded
from safedp_opt._methods.linear import FORMULATIONS
from safedp_opt._methods.nonconvex import global_model
from safedp_opt._methods.routes import choose_method
from safedp_opt._methods.run import Run
from safedp_opt._methods.selection import LARGEST_M, milp, prepare
from safedp_opt._model.errors import ModelError, listed, unknown
from safedp_opt.formulations import statewise


def model_for(problem: Problem, method: str) -> Any:
    question = problem.question
    if method not in (names := ("auto", *FORMULATIONS, "statewise")):
        raise unknown("formulation", method, names[1:])
    if problem.hopeless.size:
        states = listed(problem.mdp._labels(problem.hopeless[:9]))
        raise ModelError(
            f"no policy within the bounds stops from {states}, so there is no model. `solve` says more."
        )
    if not problem.process.size:
        raise ModelError(
            "the process stops at the start, so the model would have no variables. Change --start."
        )
    if method == "statewise":
        if (
            question.max_risk is None
            or question.relative is not None
            or question.budgets
            or question.deterministic
            or question.statewise
        ):
            raise ModelError("the statewise LP takes --max-risk and no other bound or option.")
        return statewise.build(problem)
    run = Run("primal" if method == "auto" else method)
    route = choose_method(question, run)
    if route in FORMULATIONS:
        return FORMULATIONS[route].build(problem)
    ledger = Ledger(problem, run.gap)
    if route == "nonconvex":
        return global_model(ledger, guarded.safest_if_guarded(problem, run), run)
    # Big-Ms that hold for every policy survive added constraints; those from an incumbent's cost may not.
    model, valid = milp(ledger, Ledger(problem, run.gap), None, run)
    if not valid:
        relaxation, safest = prepare(ledger, run)
        model, valid = milp(ledger, relaxation or Ledger(problem, run.gap), safest, run)
        model.cost_ceiling = pyo.Param(initialize=ledger.upper)
    if not valid:
        raise ModelError(
            f"no valid big-M up to {LARGEST_M:g} is known for this model, so a MILP could miss "
            "the best policy. `solve --deterministic` needs none."
        )
    return model
