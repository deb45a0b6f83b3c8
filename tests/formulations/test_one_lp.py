"""The Pyomo models, the arrays for HiGHS and the program in fractions all state the same LP."""

import numpy as np
import pytest

from safedp_opt._checks.exact import exact_program
from safedp_opt._checks.ledger import Ledger
from safedp_opt._reductions import presolve
from safedp_opt._solvers.linear import Linear, compile_model
from safedp_opt.formulations import dual, gain_bias, multichain, primal
from safedp_opt.formulations._data import Data
from safedp_opt.formulations._long_run import LongRunData

from support.families import many
from support.solving import case, posed_on, stated

QUESTIONS = {
    "risk": lambda: stated(case("five-states"), max_risk=0.3),
    "relative": lambda: stated(case("two-roads"), relative=0.1),
    "budgets": lambda: stated(many(12, 2), budgets={"r0": 40, "r1": 45}),
    "averages": lambda: posed_on(case("shuttle"), minimize="average(a)", subject_to="average(b) >= 0.3"),
    "settling": lambda: posed_on(case("settle"), minimize="average(pay)", subject_to="average(rest) <= 0.5"),
}


def scope_of(name):
    return Ledger(QUESTIONS[name](), 1e-7).scope


def tableau(linear):
    """The matrix, with the costs as a last row and the right-hand sides as a last column."""
    return np.block([[linear.matrix.toarray(), linear.row_upper[:, None]], [linear.cost, 0]])


def assert_same_up_to_order(first, second):
    """Sorting each row, and then each column, makes the order of the variables and the rows irrelevant."""
    for axis in (0, 1):
        left, right = (np.sort(np.sort(table, axis), 1 - axis) for table in (first, second))
        assert left == pytest.approx(right, rel=1e-14, abs=0)


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_pyomo_models_are_the_occupation_lp_and_its_transpose(name):
    scope = scope_of(name)
    lp = presolve.apply(scope).stated_lp
    expected = tableau(Linear.of(lp.lp))
    expected = expected[expected.any(axis=1)]  # Pyomo has no row for 0 = 0
    if scope.question.is_total:
        models = primal.build(Data(lp)), dual.build(Data(lp))
    else:
        models = multichain.build(LongRunData(lp)), gain_bias.build(LongRunData(lp))
    as_primal, as_dual = (tableau(compile_model(model).linear) for model in models)

    assert_same_up_to_order(as_primal, expected)
    # The dual's prices are minus the duals of their rows, and it maximises.
    assert_same_up_to_order(np.abs(as_dual), np.abs(expected).T)


@pytest.mark.parametrize("name", ["risk", "relative", "budgets"])
def test_the_program_in_fractions_is_the_occupation_lp(name):
    scope = scope_of(name)
    program, expected = exact_program(scope), tableau(Linear.of(presolve.apply(scope).stated_lp.lp))
    table = np.zeros_like(expected)
    for k, column in enumerate(program.columns):
        table[list(column), k] = list(column.values())
    table[:-1, -1], table[-1, :-1] = program.rhs, list(program.cost.values())
    assert_same_up_to_order(table, expected)
