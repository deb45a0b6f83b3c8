"""The Pyomo model that states a question, for a user to hold."""

from typing import Any

import pyomo.environ as pyo

from safedp_opt._checks.ledger import Bound
from safedp_opt._methods.lp.direct import FORMULATIONS
from safedp_opt._methods.milp.selection import LARGEST_M, milp, prepare
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.multistate.nonconvex import global_model
from safedp_opt._methods.routes import choose_method
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError, listed, unknown
from safedp_opt._model.question import Question
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations import statewise


def model_for(question: Question, method: str) -> tuple[Problem, Any]:
    """The presolved problem, and its model."""
    if method not in (names := ("auto", *FORMULATIONS, "statewise")):
        raise unknown("formulation", method, names[1:])
    search = Search.of(question, Settings("primal" if method == "auto" else method))
    if (hopeless := search.ledger.scope.hopeless).size:
        states = listed(question.mdp.labels(hopeless[:9]))
        raise ModelError(
            f"no policy within the bounds stops from {states}, so there is no model. `solve` says more."
        )
    if not search.ledger.scope.states.size:
        raise ModelError(
            "the process stops at the start, so the model would have no variables. Change --start."
        )
    return search.problem, _build(search)


def _build(search: Search) -> Any:
    question = search.question
    if search.settings.method == "statewise":
        if not statewise.applies(question):
            raise ModelError("the statewise LP takes --max-risk and no other bound or option.")
        return statewise.build(search.problem)
    route = choose_method(question, search.settings)
    if route in FORMULATIONS:
        return FORMULATIONS[route].build(search.problem)
    if route == "nonconvex":
        return global_model(Guard(search))
    # Big-Ms that hold for every policy survive added constraints; those from an incumbent's cost may not.
    model, valid = milp(search, Bound(), None)
    if not valid:
        model, valid = milp(search, *prepare(search))
        model.cost_ceiling = pyo.Param(initialize=search.ledger.upper)
    if not valid:
        raise ModelError(
            f"no valid big-M up to {LARGEST_M:g} is known for this model, so a MILP could miss "
            "the best policy. `solve --deterministic` needs none."
        )
    return model
