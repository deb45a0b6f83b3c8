"""A stop at any limit keeps a feasible point and a true bound, and is never called optimal."""

import math

import pyomo.environ as pyo
import pytest
from hard_models import BASE, EVERY_SOLVER, covering_lp, is_feasible, least_split, market_split, on

from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Solver, Termination
from safedp_opt._solvers.solve import check_solver, solve_linear, solve_nonlinear

from support.solving import close

GAP = 2.5e-8
WIDE_GAPS = [
    on("highs", {"mip_rel_gap": 0.45}),
    on("highs", {"mip_abs_gap": 90}),
    on("appsi_highs", {"mip_rel_gap": 0.45}),
    on("gurobi", {"MIPGap": 0.45}),
    on("cplex", {"mipgap": 0.45}),
    on("xpress", {"miprelstop": 0.45}),
    on("scip", {"limits/gap": 0.9}),
    on("glpk", {"mipgap": 0.45}),
    on("cbc", {"ratio": 0.45}),
    on("cbc", {"allowableGap": 90, "log": 0}),
]


def solved(model, solver, options, gap=GAP):
    check_solver(Solver(solver, options))  # stopping the probe early does not make an option bad
    return solve_linear(model, Solver(solver, options), Clock(60), gap)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        on("highs", {"mip_max_nodes": 5}),
        on("highs", {"mip_max_improving_sols": 1}),
        on("highs", {"objective_target": 200}),
        on("appsi_highs", {"mip_max_nodes": 5}),
        on("gurobi", {"NodeLimit": 5}),
        on("gurobi", {"IterationLimit": 50}),
        on("gurobi", {"SolutionLimit": 3}),
        on("gurobi", {"WorkLimit": 0.01}),
        on("gurobi", {"BestObjStop": 200}),
        on("cplex", {"mip.limits.nodes": 5}),
        on("cplex", {"mip.limits.solutions": 1}),
        on("cplex", {"mip.limits.treememory": 0.01}),
        on("cplex", {"mip.limits.lowerobjstop": 200}),
        on("cplex", {"simplex.limits.iterations": 0}),
        on("cplex", {"dettimelimit": 5}),
        on("xpress", {"maxnode": 1}),
        on("xpress", {"maxmipsol": 1}),
        on("xpress", {"worklimit": 0.01}),
        on("scip", {"limits/nodes": 5}),
        on("scip", {"limits/primal": 250}),
        on("cbc", {"maxNodes": 5}),
        on("cbc", {"maxSolutions": 1}),
        *WIDE_GAPS,
    ],
)
def test_a_limit_keeps_the_incumbent_and_the_bound(solver, options):
    m = market_split()
    outcome = solved(m, solver, options)
    assert (outcome.termination, bool(outcome.reason), outcome.error) == (Termination.LIMIT, True, "")
    assert is_feasible(m)
    assert outcome.objective == close(pyo.value(m.cost))
    assert BASE - 0.01 < outcome.bound <= BASE + 1e-6


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *WIDE_GAPS,
        on("highs", {"objective_bound": 105}),
        on("gurobi", {"Cutoff": 105}),
        on("cplex", {"mip.tolerances.uppercutoff": 105}),
        on("cplex", {"mip.tolerances.relobjdifference": 0.4}),
        on("xpress", {"mipabscutoff": 105}),
        on("xpress", {"miprelcutoff": 0.4}),
        on("cbc", {"cutoff": 105}),
        on("cbc", {"increment": 40}),
    ],
)
def test_no_bound_passes_the_true_optimum(solver, options):
    least, outcome = least_split(4, 14), solved(market_split(4, 14), solver, options)
    assert least > 105
    assert outcome.bound <= least
    assert outcome.termination is Termination.LIMIT or outcome.objective == close(least)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_a_finished_search_has_a_tight_bound(solver):
    least, outcome = least_split(3, 10), solved(market_split(3, 10), solver, {})
    assert (outcome.termination, outcome.objective) == (Termination.OPTIMAL, close(least))
    assert least * (1 - 1e-7) < outcome.bound <= least


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_our_gap_reaches_the_solver(solver):
    outcome = solved(market_split(), solver, {}, gap=0.5)
    assert outcome.termination is Termination.OPTIMAL
    assert outcome.bound <= BASE + 1e-6 < outcome.objective <= 2 * BASE


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_our_time_limit_reaches_the_solver(solver):
    m = market_split()
    outcome = solve_linear(m, Solver(solver), Clock(0.5), GAP)
    assert (outcome.termination, outcome.error) == (Termination.TIME_LIMIT, "")
    assert outcome.bound <= BASE + 1e-6
    assert outcome.objective is None or is_feasible(m)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        on("highs", {"simplex_iteration_limit": 0}),
        on("appsi_highs", {"simplex_iteration_limit": 0}),
        on("gurobi", {"IterationLimit": 0}),
        on("gurobi", {"MemLimit": 1e-9}),
        on("cplex", {"simplex.limits.iterations": 0}),
        on("xpress", {"lpiterlimit": 0}),
        on("scip", {"limits/memory": 0}),
        on("cbc", {"maxIterations": 0}),
    ],
)
def test_an_infeasible_iterate_is_not_passed_on(solver, options):
    outcome = solved(covering_lp(), solver, options)
    assert outcome.termination is Termination.LIMIT
    assert (outcome.objective, outcome.bound, outcome.duals) == (None, None, None)


@pytest.mark.parametrize(("solver", "options"), [on("cbc", {"maxIterations": 3}), on("glpk", {"memlim": 1})])
def test_a_program_that_stops_without_an_incumbent_gives_nothing(solver, options):
    outcome = solved(market_split(), solver, options)
    assert (outcome.termination, outcome.objective, outcome.bound) == (Termination.LIMIT, None, -math.inf)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("solver", "options"), [on("scip", {"limits/nodes": 1}), on("gurobi", {"MIPGap": 0.9})]
)
def test_a_nonlinear_model_keeps_its_incumbent_too(solver, options, sense):
    m = market_split()
    m.rows.add(m.miss[0] * m.miss[1] <= 1e5)
    m.cost.expr, m.cost.sense = int(sense) * m.cost.expr, sense
    outcome = solve_nonlinear(m, Solver(solver, options), Clock(60), GAP)
    assert (outcome.termination, outcome.bound) == (Termination.LIMIT, close(int(sense) * BASE))
    assert is_feasible(m)
