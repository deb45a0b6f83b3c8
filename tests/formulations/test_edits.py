"""Changing the limits, the rows and the objective of a held model.

On the two roads, a share f of the fast one costs 5 − 4f and has the risk 0.04 + 0.16f.
"""

import numpy as np
import pyomo.environ as pyo
import pytest

import safedp_opt as sd

from support.model_files import refusal
from support.solving import SOLVERS, case, close, model, solver_named


def roads(max_risk=0.1, **options):
    lp = sd.formulate(case("two-roads"), max_risk, labels=True, **options)
    return lp, lp.model


def with_duals(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m.dual


@pytest.mark.parametrize(
    ("options", "costs"),
    [
        ({}, [2, 1, None, 3.5]),
        ({"method": "dual"}, [2, 1, None, 3.5]),
        ({"method": "statewise"}, [2, 1, None, 3.5]),
        ({"deterministic": True}, [5, 1, None, 5]),
        ({"everywhere": True}, [2, 1, None, 3.5]),
        ({"everywhere": True, "deterministic": True}, [5, 1, None, 5]),
    ],
)
def test_the_risk_bound_is_mutable(options, costs):
    lp, m = roads(**options)
    for bound, cost in zip((0.16, 0.5, 0.01, 0.1), costs, strict=True):
        m.max_risk = bound
        best = lp.solve()
        assert (best.max_risk, best.cost) == (bound, cost and close(cost))


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize("labels", [False, True])
def test_a_budget_is_mutable(method, labels):
    lp = sd.formulate(case("three-roads"), budgets={"fuel": 6}, method=method, labels=labels)
    for limit, cost in ((6, 1), (2, 3), (1.5, 5.5)):
        lp.model.limit["fuel"] = limit
        best = lp.solve()
        assert (best.cost, best.budgets.limit["fuel"], best.notes) == (close(cost), limit, ())


@pytest.mark.parametrize("options", [{}, {"method": "dual"}, {"deterministic": True}])
def test_a_limit_may_move_from_zero_and_back(options):
    mdp = model({"s": {"dash": (1, {"E": 1 - 1e-12, "U": 1e-12}), "walk": (5, {"E": 1})}})
    lp = sd.formulate(mdp, 0, **options)
    for bound, cost in ((0, 5), (0.1, 1), (0, 5)):
        lp.model.max_risk = bound
        best = lp.solve()
        assert (best.status, best.cost, best.risk <= bound) == ("optimal", cost, True)


def test_start_mass_in_the_forbidden_set_counts_against_a_changed_bound():
    lp = sd.formulate(case("two-roads").replace(start={"s": 0.5, "U": 0.5}), 0.6)
    lp.model.max_risk = 0.55
    best = lp.solve()
    assert (best.cost, best.notes, best.constraints.value[0]) == (close(1.75), (), close(0.55))


def test_a_limit_that_the_model_lacks_is_not_ignored():
    lp, m = roads(None)
    m.max_risk = 0.1
    assert "max_risk=" in refusal(lp.solve)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [None, {"simplex_iteration_limit": 0, "presolve": "off"}])
def test_the_variables_and_duals_hold_the_answer(solver, options):
    """Also where the solver has no duals, or gave up and policy iteration answered."""
    options = options if solver == "highs" else None
    lp, m = roads()
    duals = with_duals(m)
    m.floor = pyo.Constraint(expr=m.x["s", "fast"] >= 0.1)
    lp.solve(solver, solver_options=options)
    assert [x.value for x in m.x.values()] == pytest.approx([0.375, 0.625])
    assert [duals[row] for row in (m.flow["s"], m.risk, m.floor)] == pytest.approx([6, -25, 0])
    m.slow = pyo.Constraint(expr=m.x["s", "slow"] >= 0.8)
    lp.solve(solver, solver_options=options)
    assert [duals[row] for row in (m.flow["s"], m.risk, m.slow)] == pytest.approx([1, 0, 4])
    lp, m = roads(method="dual")
    duals = with_duals(m)
    lp.solve(solver, solver_options=options)
    assert (m.l["s"].value, m.price.value, duals[m.bellman["s", "fast"]]) == pytest.approx((6, 25, 0.375))


def test_the_duals_of_a_relative_bound():
    """At q = 1/9 the risk is 0.1 again. K − qL is the risk times 10/9, less a constant."""
    for options in (None, {"simplex_iteration_limit": 0, "presolve": "off"}):
        lp, m = roads(None, relative="1/9")
        duals = with_duals(m)
        lp.solve(solver_options=options)
        assert (duals[m.flow["s"]], duals[m.relative["s"]]) == pytest.approx((3.5, -22.5))


def test_no_answer_leaves_no_earlier_one_behind():
    lp, m = roads()
    duals = with_duals(m)
    lp.solve()
    m.max_risk = 0.01
    assert (lp.solve().status, m.x["s", "fast"].value, len(duals)) == ("infeasible", None, 0)


def test_the_variables_of_a_pure_policy():
    lp, m = roads(deterministic=True, everywhere=True)
    lp.solve()
    assert (m.z["s", "slow"].value, m.x["s", "slow"].value, m.s["s"].value) == (1, 1, close(0.04))
    m.max_risk = 0.5
    m.z["s", "fast"].fix(0)
    assert (lp.solve().cost, m.z["s", "fast"].value) == (5, 0)


@pytest.mark.parametrize(
    "name", ["z", "pi", "s", "l", "price", "risk", "limit", "max_risk", "cost_ceiling", "dual"]
)
def test_a_component_may_have_any_free_name(name, tmp_path):
    lp, m = roads(None)
    m.add_component(name, own := pyo.Var(bounds=(0.9, None)))
    m.tie = pyo.Constraint(expr=own == m.x["s", "slow"])
    m.name = "mine"
    best = lp.solve()
    assert (best.status, best.cost, best.bound_is_checked, own.value) == (
        "optimal",
        close(4.6),
        False,
        close(0.9),
    )
    assert lp.write(tmp_path / "model.lp") == ()


def test_a_row_named_like_a_budget():
    lp = sd.formulate(case("three-roads"), budgets={"fuel": 6})
    lp.model.fuel = pyo.Constraint(expr=lp.visits("s", "fast") <= 0.5)
    assert list(lp.solve().budgets.limit.items()) == [("fuel", 6), ("model.fuel", 0.5)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_linear_objective_of_ones_own_has_a_checked_bound(solver):
    lp, m = roads()
    duals = with_duals(m)
    m.cost.deactivate()
    m.mine = pyo.Objective(expr=2 * m.x["s", "fast"] + 10, sense=pyo.maximize)
    best = lp.solve(solver)
    assert (best.status, best.objective, best.bound) == ("optimal", close(10.75), close(10.75))
    assert (best.cost, best.lower_bound, best.bound_is_checked) == (close(3.5), None, True)
    assert (best.price, duals[m.risk]) == (close(12.5), close(12.5))
    assert best.bound >= best.objective


def test_a_reversed_objective_is_the_users_question():
    lp, m = roads()
    m.cost.sense = pyo.maximize
    best = lp.solve()
    assert (best.status, best.objective, best.cost, best.lower_bound) == ("optimal", 5, 5, None)
    assert "better" in best.message


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("penalty", "objective", "risk"), [(10, 2, 0.2), (30, 3.5, 0.1)])
def test_a_soft_constraint(solver, penalty, objective, risk):
    lp, m = roads()
    m.over = pyo.Var(domain=pyo.NonNegativeReals)
    m.risk.set_value(m.risk.body - m.over <= m.max_risk)
    m.cost.expr += penalty * m.over
    best = lp.solve(solver)
    assert (best.status, best.objective, best.risk) == ("optimal", close(objective), close(risk))
    assert (best.max_risk, best.lower_bound, best.bound_is_checked) == (None, None, False)
    assert "the solver's bound" in best.message
    row = best.constraints.set_index("constraint").loc["model.max_risk"]
    assert (row.value, row.limit, row.holds) == (close(risk), 0.1, risk == 0.1)
    assert ("does NOT hold" in best.message) == ("breaks" in repr(best)) == (risk > 0.1)


def test_a_limit_that_is_dropped_or_rewritten():
    lp, m = roads()
    m.risk.deactivate()
    best = lp.solve()
    assert (best.status, best.cost, best.bound_is_checked) == ("optimal", 1, True)
    assert (
        "model.max_risk is not enforced by the edited model, and does NOT hold: 0.2 against 0.1"
        in best.message
    )
    m.risk.activate()
    assert lp.solve().cost == close(3.5)
    m.risk.set_value(m.risk.body == 0.08)
    table = lp.solve().constraints
    assert table.to_numpy().tolist()[0] == ["risk", "==", close(0.08), 0.08, close(25), True]
    assert table.holds.tolist() == [True, True]
    m.del_component(m.risk)
    assert lp.solve().cost == 1


def test_a_relative_bound_that_is_dropped():
    lp, m = roads(None, relative="1/9")
    m.relative.deactivate()
    best = lp.solve()
    assert best.cost == 1
    assert "The relative bound is not enforced by the edited model, and does NOT hold" in best.message


def test_the_bound_at_one_state_is_loosened():
    lp, m = roads(deterministic=True, everywhere=True)
    m.s["s"].setub(0.3)
    m.risk.deactivate()
    best = lp.solve()
    assert (best.cost, best.constraints.holds.tolist()) == (1, [False])


def test_a_changed_flow_row_is_another_process():
    lp, m = roads(0.2)
    m.flow["s"].set_value(m.flow["s"].body == 2)
    best = lp.solve()
    # Twice the flow within the same risk is the policy for 0.1, which is judged on the MDP as it is.
    assert (best.status, best.cost, best.lower_bound) == ("feasible", close(3.5), close(1))
    assert ("flow[s]" in best.message, m.x["s", "fast"].value) == (True, close(0.75))
    m.flow["s"].set_value(m.flow["s"].body == 0.5)
    m.max_risk = 0.1
    best = lp.solve()
    assert (best.status, best.cost, "breaks the limit on 'risk'" in best.message) == ("unknown", None, True)
    m.flow["s"].set_value(3 * m.flow["s"].body == 3)
    assert (lp.solve().status, m.x["s", "fast"].value) == ("optimal", close(0.375))


@pytest.mark.parametrize(("cap", "cost", "holds"), [(10, 1, False), (30, 3.5, True)])
def test_a_cap_on_the_price_makes_the_limit_soft(cap, cost, holds):
    lp, m = roads(method="dual")
    m.cap = pyo.Constraint(expr=m.price <= cap)
    best = lp.solve()
    assert (best.cost, best.constraints.holds.tolist(), m.price.value) == (
        close(cost),
        [holds],
        close(min(cap, 25)),
    )


def test_another_edit_of_the_dual_softens_no_limit():
    lp, m = roads(method="dual")
    m.cap = pyo.Constraint(expr=m.l["s"] <= 2)
    assert lp.solve().status == "unknown"


@pytest.mark.parametrize("solver", solver_named("scip"))
def test_a_nonlinear_objective(solver):
    lp, m = roads(0.2)
    m.cost.expr += 8 * m.x["s", "fast"] ** 2
    assert "not linear" in refusal(lp.solve)
    best = lp.solve(solver)
    assert (best.objective, best.cost, best.bound_is_checked) == (close(4.5, 1e-6), close(4, 1e-3), False)


def test_what_cannot_be_read_is_refused():
    lp, m = roads()
    m.other = pyo.Objective(expr=m.x["s", "fast"])
    assert "'cost' and 'other'" in refusal(lp.solve)
    m.other.deactivate()
    m.cost.deactivate()
    assert "no active objective" in refusal(lp.solve)
    lp, m = roads()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    assert "SOSConstraint" in refusal(lp.solve)
    lp, m = roads()
    m.del_component(m.x)
    assert "'x'" in refusal(lp.solve)
    lp, m = roads()
    lp.model = m.clone()
    assert "clone" in refusal(lp.solve)
    assert "'fast'" in refusal(lp.visits, "s", "fest")


def test_a_replaced_limit_or_a_fix_without_a_value_is_refused():
    lp, m = roads()
    m.del_component("max_risk")
    m.max_risk = pyo.Param(initialize=0.16, mutable=True)
    assert "'max_risk' was replaced" in refusal(lp.solve)
    lp, m = roads()
    m.x["s", "fast"].fix()
    assert "no value" in refusal(lp.solve)


@pytest.mark.parametrize("kind", [np.int64, np.float64])
def test_numpy_scalars_as_labels(kind):
    lp = sd.formulate(model({kind(1): {"go": (3, {"E": 1})}}, start={kind(1): 1}), labels=True)
    assert (lp.solve().cost, lp.model.x[1, "go"].value) == (3, 1)


def test_another_process_is_neither_infeasible_nor_optimal_for_the_mdps_reasons():
    lp, m = roads(0.03)
    m.flow["s"].set_value(m.flow["s"].body == 0.5)
    best = lp.solve()
    assert (best.status, "objective is 2.25" in best.message, m.cost()) == ("unknown", True, close(2.25))
    lp, m = roads()
    m.flow.deactivate()
    best = lp.solve()
    assert (best.status, "objective is 0" in best.message, m.cost()) == ("feasible", True, 0)


def test_an_edited_dual_is_optimal_only_at_its_own_optimum():
    lp, m = roads(method="dual")
    m.price.setub(10)
    best = lp.solve()
    assert (best.status, "objective is 2" in best.message) == ("feasible", True)
    m.price.setub(30)
    assert lp.solve().status == "optimal"


@pytest.mark.parametrize(
    ("kind", "objective"), [("soft", 61.7034806), ("twice", 61.7034806), ("top", 62.3418408)]
)
def test_variables_of_ones_own_on_a_model_with_tiny_visits(kind, objective):
    lp = sd.formulate(sd.read("instance:grid,width=30"), 0.05)
    m = lp.model
    m.t = pyo.Var(m.pairs if kind == "twice" else [0], domain=pyo.NonNegativeReals)
    if kind == "soft":
        m.risk.set_value(m.risk.body - m.t[0] <= m.max_risk)
        m.cost.expr += 1000 * m.t[0]
    elif kind == "twice":
        m.rows = pyo.Constraint(m.pairs, rule=lambda m, k: m.t[k] == 2 * m.x[k])
    else:
        m.rows = pyo.Constraint(m.pairs, rule=lambda m, k: m.x[k] <= m.t[0])
        m.cost.expr += m.t[0]
    best = lp.solve()
    assert (best.status, best.objective, m.cost()) == ("optimal", close(objective), close(objective))


@pytest.mark.parametrize("solver", solver_named("highs", "scip"))
def test_of_many_bounds_only_those_that_bind_are_priced(solver):
    lp = sd.formulate(sd.read("instance:grid,width=8"), 0.2)
    free = lp.solve().cost
    visits = sorted(lp.model.x.values(), key=lambda x: -x.value)
    top = 0.9 * visits[0].value
    for x in visits:
        x.setub(1000)
    best = lp.solve(solver)
    assert (best.status, best.cost, len(best.budgets)) == ("optimal", close(free), 0)
    visits[0].setub(top)
    best = lp.solve(solver)
    assert (best.status, best.budgets.used.tolist(), best.cost > free) == ("optimal", [close(top)], True)


def test_a_bound_is_priced_without_a_repair():
    lp, m = roads()
    m.x["s", "fast"].setub(0.25)
    best = lp.solve()
    assert (best.budgets.price.tolist(), best.notes) == ([close(4)], ())
    m.x["s", "slow"].setlb(0.9)
    best = lp.solve()
    assert (best.budgets.price.tolist(), best.notes) == ([0, close(4)], ())


def test_many_rows_on_a_pure_policy():
    lp, m = roads(0.5, deterministic=True)
    m.caps = pyo.Constraint(range(30), rule=lambda m, i: m.x["s", "fast"] <= 0.5 + i)
    best = lp.solve()
    assert (best.status, best.cost, best.budgets.index.tolist()) == ("optimal", 5, ["caps[0]"])


def test_rows_that_conflict_are_both_named():
    lp = sd.formulate(case("two-roads"), 0.2)
    lp.model.few = pyo.Constraint(expr=lp.visits("s", "fast") <= 0.25)
    lp.model.many = pyo.Constraint(expr=lp.visits("s", "fast") >= 0.5)
    best = lp.solve()
    assert "few <= 0.25 and many >= 0.5 together" in best.message and "least risk" not in str(best)
