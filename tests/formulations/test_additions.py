"""Holding and extending the Pyomo models."""

import pyomo.environ as pyo
import pytest

import safedp_opt as sd

from support.model_files import refusal
from support.solving import SOLVERS, case, close, model, shares, solver_named

# Each try is cheap, but ends only one time in five; the bus costs 10.
RETRY = model({"s": {"try": (1, {"s": 0.8, "E": 0.2}), "bus": (10, {"E": 1})}, "far": {"go": (1, {"E": 1})}})


@pytest.mark.parametrize("solver", SOLVERS)
def test_at_most_two_visits(solver):
    lp = sd.formulate(RETRY)
    assert lp.solve(solver).cost == close(5)
    lp.model.patience = pyo.Constraint(expr=lp.visits("s") <= 2)
    best = lp.solve(solver)
    # visits = 1 + 0.8·tries, so 1.25 tries and 0.75 rides.
    assert (best.status, best.cost, best.states.visits["s"]) == ("optimal", close(8.75), close(2, 1e-9))
    assert best.budgets.loc["patience"].tolist() == pytest.approx([2, 2, 1.25])


@pytest.mark.parametrize(
    ("constraint", "status", "cost"),
    [
        (lambda lp: lp.visits("s", "bus") >= 0.5, "optimal", 7.5),
        (lambda lp: lp.visits("s", "try") == 5 * lp.visits("s", "bus"), "optimal", 7.5),
        (lambda lp: lp.visits("s") + 1 <= 1.5, "infeasible", None),
        (lambda lp: lp.visits("far") <= 1, "optimal", 5),
        (lambda lp: lp.visits("far") >= 1, "infeasible", None),
    ],
)
def test_other_linear_constraints(constraint, status, cost):
    lp = sd.formulate(RETRY)
    lp.model.mine = pyo.Constraint(expr=constraint(lp))
    best = lp.solve()
    assert (best.status, best.cost) == (status, cost and close(cost))


def test_a_bound_on_a_variable():
    lp = sd.formulate(RETRY)
    lp.visits("s", "try").fix(0)
    assert shares(lp.solve().policy)["s", "bus"] == 1


def test_a_constraint_is_not_met_by_flow_that_no_policy_has():
    lp = sd.formulate(
        model(
            {
                "s": {"home": (1, {"E": 1}), "off": (1, {"t": 0.5, "U": 0.5})},
                "t": {"spin": (0, {"t": 1}), "go": (0, {"E": 1})},
            }
        )
    )
    lp.model.stay_home = pyo.Constraint(expr=lp.visits("s", "home") >= 1)
    lp.model.see_t = pyo.Constraint(expr=lp.visits("t") >= 1)
    assert lp.solve().status == "infeasible"


def test_a_constraint_with_a_variable_of_ones_own():
    lp = sd.formulate(RETRY)
    lp.model.tries = pyo.Var(domain=pyo.Integers, bounds=(0, 3.5))
    lp.model.whole = pyo.Constraint(expr=lp.visits("s", "try") == lp.model.tries)
    best = lp.solve()
    assert (best.status, best.cost) == ("optimal", close(3 + 10 * 0.4))


@pytest.mark.parametrize("solver", solver_named("scip"))
def test_a_nonlinear_constraint(solver):
    lp = sd.formulate(RETRY)
    lp.model.curved = pyo.Constraint(expr=lp.visits("s", "try") ** 2 <= 4)
    assert "not linear" in refusal(lp.solve)
    assert lp.solve(solver).cost == close(8, 1e-6)


def test_a_pure_policy_under_an_added_constraint():
    lp = sd.formulate(RETRY, 1, deterministic=True)
    lp.model.patience = pyo.Constraint(expr=lp.visits("s") <= 2)
    assert lp.solve().cost == close(10)


def test_a_constraint_on_the_binaries():
    lp = sd.formulate(case("three-roads"), 0.2, deterministic=True)
    lp.model.not_mid = pyo.Constraint(expr=lp.model.z[list(lp.pairs.action).index("mid")] == 0)
    best = lp.solve()
    assert (best.status, best.cost) == ("optimal", close(8))
