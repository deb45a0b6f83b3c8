"""Small Pyomo models on which a solver can be stopped at will."""

import numpy as np
import pyomo.environ as pyo
import pytest

from support.solving import solver_named

BASE = 100
APPSI = pytest.param("appsi_highs")
EVERY_SOLVER = [*solver_named("highs", "gurobi", "cplex", "xpress", "scip", "glpk", "cbc"), APPSI]


def on(solver, *values):
    """One case of a test, which is skipped without its solver."""
    marks = next(case.marks for case in EVERY_SOLVER if case.values == (solver,))
    return pytest.param(solver, *values, marks=marks, id=f"{solver}-{values[0]}")


def weights(rows, columns):
    return np.random.default_rng(0).integers(1, 100, (rows, columns))


def market_split(rows=6, columns=50):
    """Incumbents come at once, but the bound stays at `BASE`: at this size the search goes on and on."""
    m = pyo.ConcreteModel()
    m.pick, m.miss = pyo.Var(range(columns), domain=pyo.Binary), pyo.Var(range(rows), bounds=(0, 5000))
    m.base, m.rows = pyo.Var(bounds=(BASE, None)), pyo.ConstraintList()
    for i, row in enumerate(weights(rows, columns).tolist()):
        error = sum(weight * m.pick[j] for j, weight in enumerate(row)) - sum(row) // 2
        m.rows.add(error <= m.miss[i])
        m.rows.add(-error <= m.miss[i])
    m.cost = pyo.Objective(expr=m.base + sum(m.miss.values()))
    return m


def least_split(rows, columns):
    """The optimum of `market_split`, by enumeration."""
    picks, matrix = np.arange(2**columns)[:, None] >> np.arange(columns) & 1, weights(rows, columns)
    return BASE + int(np.abs(picks @ matrix.T - matrix.sum(axis=1) // 2).sum(axis=1).min())


def covering_lp(size=40):
    """Dense, so that presolve leaves it to the simplex method, which starts outside the feasible set."""
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(size), bounds=(0, None)), pyo.ConstraintList()
    for row in weights(size, size).tolist():
        m.rows.add(sum(weight * m.x[j] for j, weight in enumerate(row)) >= sum(row))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def is_feasible(m):
    whole = [x.value for x in m.component_data_objects(pyo.Var) if x.is_integer()]
    return np.allclose(whole, np.round(whole)) and all(row.slack() > -1e-4 for row in m.rows.values())
