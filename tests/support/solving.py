"""Shared by the tests of the solving routes."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._api.explain import solution_as_found
from safedp_opt._clock import Clock
from safedp_opt._methods.driver import run
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.asking import ask
from safedp_opt._model.request import request_of
from safedp_opt._reductions.posing import lay_out, pose

CASES = Path(__file__).parents[1] / "cases"
METHODS = ("primal", "dual", "lagrangian", "vi")
INSTALLED = tuple(sd.solvers().query("installed").solver)
PROGRAMS = tuple(name for name, program in (("glpk", "glpsol"), ("cbc", "cbc")) if shutil.which(program))


def solver_named(*names):
    absent = pytest.mark.skip(reason="the solver is not installed")
    return [pytest.param(name, marks=() if name in INSTALLED + PROGRAMS else absent) for name in names]


SOLVERS = solver_named("highs", "gurobi", "cplex", "xpress", "scip")


def case(name, **options):
    return sd.read(CASES / f"{name}.json", **options)


def model(states, **options):
    """From {state: {action: (cost, {successor: probability}, {resource: amount})}}; it stops in E and U."""
    labels = [*states, "E", "U"]
    pairs = [
        (state, name, *action, {}) for state, actions in states.items() for name, action in actions.items()
    ]
    resources = {resource for pair in pairs for resource in pair[4]}
    return sd.MDP(
        transitions=np.array([[pair[3].get(label, 0) for label in labels] for pair in pairs]),
        pair_state=[labels.index(pair[0]) for pair in pairs],
        cost=[pair[2] for pair in pairs],
        resources={name: [pair[4].get(name, 0) for pair in pairs] for name in resources},
        states=labels,
        actions=[pair[1] for pair in pairs],
        **{"target": "E", "forbidden": "U", "start": labels[0], **options},
    )


def stated(mdp, **bounds):
    """The question of least cost, without the refusals of an open choice."""
    return lay_out(ask(mdp, **bounds))


def posed_on(mdp, max_risk=None, budgets=None, deterministic=False, **request):
    return pose(mdp, request_of(**request), max_risk=max_risk, budgets=budgets, deterministic=deterministic)


def solved_by(steps, mdp, method="auto", max_risk=None, budgets=None, *, clock=None, **asked):
    """The answer of these steps alone, so that no fallback hides their faults."""
    settings = replace(new_settings(method), clock=clock or Clock())
    search = Search.of(posed_on(mdp, max_risk, budgets, **asked), settings)
    run(search, steps)
    return solution_as_found(mdp, search)


def with_resources(mdp, **resources):
    return sd.MDP(
        transitions=mdp.transitions,
        pair_state=mdp.pair_state,
        cost=resources.pop("cost", mdp.cost),
        resources=resources,
        target=mdp.target,
        forbidden=mdp.forbidden,
        start=mdp.start,
    )


def shares(table):
    return {(state, action): share for state, action, share in table.itertuples(index=False)}


def randomising(solution):
    return solution.policy.state[solution.policy.probability < 1].nunique()


def close(number, relative=1e-7):
    return pytest.approx(number, rel=relative, abs=0)
