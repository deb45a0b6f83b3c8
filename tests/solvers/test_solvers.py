"""Every solver behind the same back end, with no mocks."""

import os
import signal
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import solve_linear

from support.model_files import refusal
from support.solving import SOLVERS, case, close, solver_named


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", ["primal", "dual", "lagrangian"])
def test_prices_mean_the_same_and_nothing_is_printed(solver, method, capfd):
    best = sd.solve(case("three-roads"), 0.2, budgets={"fuel": 3.5, "wear": 2}, method=method, solver=solver)
    assert (best.status, best.cost, best.price, best.solver) == (
        "optimal",
        close(103 / 27),
        close(290 / 27),
        None if (method, solver) == ("lagrangian", "scip") else solver,  # the master needs duals
    )
    assert (best.budgets.price > 0).all()
    assert best.budgets.used.tolist() == pytest.approx([3.5, 2])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "bound", "cost"),
    [("tiny-risk", 1e-4, 0.8), ("big-costs", 0.1, 3.5e15), ("small-costs", 0.1, 3.5e-12)],
)
def test_scaling_makes_the_solvers_own_objective_right(solver, name, bound, cost):
    rows = sd.compare(case(name), bound, formulations=["primal", "dual"], solver=solver).rows
    assert list(rows.objective) == [close(cost)] * 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_milp_stops_at_the_time_limit_or_the_gap(solver):
    mdp = sd.read("instance:garnet,n=45")
    cut_short = sd.solve(mdp, 0.06, deterministic=True, everywhere=True, solver=solver, time_limit=1)
    assert cut_short.status == "feasible"
    assert "time limit" in cut_short.message
    assert sd.solve(mdp, 0.06, deterministic=True, solver=solver, gap=0.01).status == "optimal"


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_misspelt_option_is_named(solver):
    assert "'no_such_option'" in refusal(
        sd.solve, case("two-roads"), solver=solver, solver_options={"no_such_option": 1}
    )


def test_an_option_reaches_highs():
    options = {"simplex_iteration_limit": 1, "presolve": "off"}
    row = sd.compare(
        sd.read("instance:grid,width=8"), 0.1, formulations="primal", solver_options=options
    ).rows.iloc[0]
    assert (row.iterations, row.refined, row.status) == (1, False, "unknown")
    assert "iteration limit" in row.message.lower()


@pytest.mark.parametrize("solver", solver_named("gurobi", "cplex", "xpress"))
def test_a_licence_limit_is_a_plain_message(solver):
    try:
        answer = sd.solve(sd.read("instance:grid,width=36"), 0.1, solver=solver)
    except sd.ModelError as error:
        assert f"too large for the {solver} licence" in str(error)
    else:
        assert answer.status == "optimal"  # a full licence is installed


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert 'pip install ".[gurobi]"' in refusal(sd.solve, case("two-roads"), solver="gurobi")


def test_any_other_pyomo_solver_by_name():
    best = sd.solve(case("two-roads"), 0.1, solver="appsi_highs")
    assert (best.cost, best.price, best.solver) == (close(3.5), close(25), "appsi_highs")


def test_an_unused_solver_is_noted():
    best = sd.solve(case("two-roads"), 0.1, method="vi", solver="appsi_highs")
    assert best.solver is None
    assert "was not called" in best.notes[0]


def test_a_tiny_coefficient_is_not_dropped():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e12)), pyo.Var(bounds=(0, 1))
    m.row = pyo.Constraint(expr=1e-10 * m.x + m.y <= 1)
    m.other = pyo.Constraint(expr=m.x - m.y >= 0)
    m.most = pyo.Objective(expr=m.x, sense=pyo.maximize)
    outcome = solve_linear(m, Solver(), Clock())
    assert (outcome.objective, outcome.duals[m.row]) == (close(1e10), close(1e10))
    m.bad = pyo.Constraint(expr=np.inf * m.x <= 1)
    assert "infinite" in refusal(solve_linear, m, Solver(), Clock())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_inside_highs_reaches_the_caller(request):
    handler = signal.default_int_handler
    inherited = signal.signal(signal.SIGINT, handler)  # a background job inherits "ignore"
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    lp = sd.formulate(sd.read("instance:grid,width=30"), 0.1)
    with pytest.raises(KeyboardInterrupt):
        solve_linear(lp.model, Solver(), Clock(progress=lambda *_: os.kill(os.getpid(), signal.SIGINT)))
    assert signal.getsignal(signal.SIGINT) is handler
