"""MILPs whose policies make 1e4 visits and more, where rounding can exceed an absolute tolerance."""

import pyomo.environ as pyo
import pytest

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import solve_linear

from support.solving import model, solver_named


def slow(rarity):
    """Staying at `a` is free, and never fails."""

    def moves(a, b, end, fail):
        weights = {"a": a, "b": b, "E": end * rarity, "U": fail * rarity}
        return {state: weight / sum(weights.values()) for state, weight in weights.items()}

    a = {"on": (8, moves(3, 4, 2, 0.25)), "stay": (0, moves(1, 0, 3, 0))}
    b = {"stay": (2, moves(0, 2, 3, 0.5)), "back": (7, moves(2, 1, 2, 0))}
    return sd.formulate(model({"a": a, "b": b}), 0.2, deterministic=True)


@pytest.mark.parametrize("solver", solver_named("highs", "cbc"))
def test_the_solvers_bound_is_below_the_optimum(solver):
    for step in range(10 if solver == "highs" else 2):
        outcome = solve_linear(slow(1.5e-4 * 0.9**step).model, Solver(solver), Clock())
        assert (outcome.well_scaled, outcome.bound < 1) == (True, True)  # others cost thousands


def test_no_bound_is_believed_beyond_the_big_ms_that_were_tested():
    assert not solve_linear(slow(5e-6).model, Solver(), Clock()).well_scaled


def test_a_side_solve_refutes_the_solver(monkeypatch):
    from safedp_opt._methods.search import Search

    lp, solve = slow(1e-2), Search.solve_formulation
    m = lp.model
    m.own = pyo.Var(bounds=(0, 1))
    m.cost.expr += m.own
    free = m.z[list(lp.pairs.itertuples(index=False)).index(("a", "stay"))]

    def blind_to_the_best(search, asked, **options):
        free.setub(0)
        outcome = solve(search, asked, **options)
        free.setub(1)
        return outcome

    monkeypatch.setattr(Search, "solve_formulation", blind_to_the_best)
    best = lp.solve()
    assert (best.objective, best.bound, free.value) == (0, None, 1)
