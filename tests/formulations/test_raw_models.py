"""Each formulation on its own: the solver's raw objective, with no check and no repair behind it."""

import numpy as np
import pyomo.environ as pyo
import pytest

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._markov.process import whole_process
from safedp_opt._model.mdp import indexed
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import solve_linear, solve_nonlinear
from safedp_opt.formulations import linearised

from support.model_files import lp_optimum, refusal
from support.solving import SOLVERS, case, close, model, solver_named

GRID = sd.read("instance:grid,width=7")
BUDGETS = {"max_risk": 0.2, "budgets": {"fuel": 3.5, "wear": 2}}
LINEAR = [
    ("two-roads", {"max_risk": 0.1}, 3.5),
    ("five-states", {"max_risk": "2/3"}, 3.6),
    ("statewise", {"max_risk": 0.2}, 4.75),
    ("three-roads", BUDGETS, 103 / 27),
    ("coupled", {"relative": 0.25}, 3.332),
]
# From b, the free loop through c is the only action that takes no risk, but it never stops.
LURE = model(
    {
        "a": {"go": (1, {"E": 1}), "via": (10, {"b": 1})},
        "b": {"spin": (-1, {"c": 1}), "out": (0, {"E": 1})},
        "c": {"spin": (-1, {"b": 1}), "out": (0, {"E": 1})},
    }
)


def raw(m, solver="highs"):
    return solve_linear(m, Solver(solver), Clock()).objective


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize(("name", "question", "optimum"), LINEAR)
def test_strong_duality(name, question, optimum, labels, solver):
    for method in ("primal", "dual"):
        assert raw(sd.formulate(case(name), **question, method=method, labels=labels).model, solver) == close(
            optimum
        )


@pytest.mark.parametrize("method", ["primal", "dual"])
def test_a_larger_model_against_an_independent_lp(method):
    assert raw(sd.formulate(GRID, 0.05, method=method).model) == close(lp_optimum(GRID, 0.05)[0], 1e-6)


@pytest.mark.parametrize(("name", "question", "optimum"), LINEAR)
def test_each_ones_duals_solve_the_other(name, question, optimum):
    primal, dual = (
        sd.formulate(case(name), **question, method=method).model for method in ("primal", "dual")
    )
    of_primal, of_dual = (solve_linear(m, Solver(), Clock()).duals for m in (primal, dual))
    pairs = [
        *((primal.x[k], of_dual[dual.bellman[k]]) for k in primal.pairs),
        *((dual.l[i], of_primal[primal.flow[i]]) for i in primal.states),
        *((dual.budget_price[b], -of_primal[row]) for b, row in primal.budget.items()),
        *((dual.relative_price[i], -of_primal[row]) for i, row in primal.relative.items()),
        *([(dual.price, -of_primal[primal.risk])] if "max_risk" in question else []),
    ]
    for variable, value in pairs:
        variable.set_value(value, skip_validation=True)
    assert (pyo.value(primal.cost), pyo.value(dual.objective)) == (close(optimum), close(optimum))
    for m in (primal, dual):
        assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-9


@pytest.mark.parametrize(
    ("mdp", "question", "optimum"),
    [
        (case("statewise"), {"max_risk": 0.2, "method": "statewise"}, 6.25),
        (case("two-roads"), {"max_risk": 0.1, "deterministic": True}, 5),
        (case("knapsack"), {"max_risk": 0.1, "deterministic": True}, 12.92816),
        (case("coupled"), {"max_risk": 0.2, "deterministic": True, "everywhere": True}, 505 / 98),
        (LURE, {"max_risk": 0.1, "deterministic": True}, 1),
        (LURE, {"deterministic": True}, 1),
    ],
)
@pytest.mark.parametrize("labels", [False, True])
def test_the_other_linear_formulations(mdp, question, optimum, labels):
    assert raw(sd.formulate(mdp, **question, labels=labels).model) == close(optimum, 1e-6)


@pytest.mark.parametrize("solver", solver_named("scip"))
def test_the_bilinear_model(solver):
    """From t, a risk of 0.2 allows the fast road half the time. From the start, it always would."""
    mdp = model(
        {
            "s": {"go": (0, {"t": 0.5, "E": 0.5})},
            "t": {"fast": (1, {"E": 0.6, "U": 0.4}), "slow": (5, {"E": 1})},
        }
    )
    m = sd.formulate(mdp, 0.2, everywhere=True, labels=True).model
    assert solve_nonlinear(m, Solver(solver), Clock(), 1e-8).objective == close(1.5, 1e-6)
    assert (m.pi["t", "fast"].value, m.s["t"].value) == (close(0.5, 1e-6), close(0.2, 1e-6))


def test_the_linearised_step():
    """At the slow road, with room for 0.06 more risk: the fast one adds 0.16 and saves 4."""
    process = whole_process(indexed(case("two-roads"))).restrict(np.array([0]))[0]
    slope, advantage, nothing = np.array([-4.0, 0]), np.array([0.16, 0]), np.zeros(0)
    at = linearised.Tangent(
        np.array([0.0, 1]), slope, advantage, np.array([0.06]), np.zeros((0, 2)), nothing, nothing
    )
    assert raw(m := linearised.build(process, at, 1)) == close(-1.5)
    assert [d.value for d in m.d.values()] == pytest.approx([0.375, -0.375])


@pytest.mark.parametrize("method", ["primal", "dual"])
def test_a_fault_in_a_model_shows_in_its_raw_objective(method):
    def built():
        return sd.formulate(case("three-roads"), **BUDGETS, method=method).model

    objective = next((m := built()).component_data_objects(pyo.Objective))
    objective.sense = -objective.sense
    assert raw(m) != close(103 / 27, 1e-3)
    for position in range(built().nconstraints()):
        list((m := built()).component_data_objects(pyo.Constraint))[position].deactivate()
        assert raw(m) != close(103 / 27, 1e-3)


@pytest.mark.parametrize(
    "question",
    [
        {"relative": 1, **BUDGETS},
        {"relative": 1, "method": "dual", **BUDGETS},
        {"max_risk": 0.2, "method": "statewise"},
        {"everywhere": True, "deterministic": True, **BUDGETS},
        {"everywhere": True, "relative": 0.1, **BUDGETS},
    ],
)
def test_each_component_says_what_it_is(question):
    m = sd.formulate(case("three-roads"), **question).model
    assert [part.name for part in m.component_objects() if not part.doc] == []


def test_labels_may_be_tuples_of_any_shape():
    table = {
        (0, 0): {("go", 1): {"cost": 1, "next": {((1, 2), "x"): 1}}, "stop": {"cost": 9, "next": {"E": 1}}}
    }
    table[(1, 2), "x"] = {7: {"cost": 2, "next": {("end",): 1}}}
    table["end",] = {None: {"cost": 4, "next": {"E": 1}}}
    mdp = sd.MDP.from_function([(0, 0)], table.get, target="E")
    lp = sd.formulate(mdp, labels=True)
    assert lp.solve().cost == 7
    assert (lp.model.x[(0, 0), ("go", 1)].value, lp.model.x[((1, 2), "x"), 7].value) == (1, 1)
    assert lp.visits(("end",)) is lp.model.x[("end",), None]
    assert (0, 0) in lp.model.flow
    dual = sd.formulate(mdp, method="dual", labels=True)
    dual.solve()
    assert dual.model.l[(1, 2), "x"] is dual.potential(((1, 2), "x"))
    assert dual.model.l[0, 0].value == close(7)


def test_labels_that_pyomo_would_confuse_are_refused():
    mdp = model({("a",): {"go": (1, {"a": 1})}, "a": {"go": (1, {"E": 1})}}, start={("a",): 1})
    assert "labels=False" in refusal(sd.formulate, mdp, labels=True)
    assert sd.formulate(mdp).solve().cost == 2


def test_integer_indices_are_the_default():
    m = sd.formulate(case("three-roads"), **BUDGETS).model
    assert (list(m.x), list(m.flow), list(m.budget), list(m.limit)) == (
        [0, 1, 2, 3],
        [0],
        [0, 1],
        ["fuel", "wear"],
    )
    assert list(sd.formulate(case("three-roads"), **BUDGETS, labels=True).model.budget) == ["fuel", "wear"]
