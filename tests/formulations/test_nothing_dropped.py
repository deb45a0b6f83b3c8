"""Each edit of the Pyomo model is either honoured or refused by name, in `solve` and in `write`.

On the two roads, a share f of the fast one costs 5 − 4f. The risk bound allows f ≤ 0.375, at a cost of 3.5.
"""

import gc
import math

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.gdp import Disjunction

import safedp_opt as sd

from support.model_files import refusal
from support.readers import optimum_of
from support.solving import SOLVERS, case, close


def roads():
    lp = sd.formulate(case("two-roads"), 0.1, labels=True)
    return lp, lp.model, lp.model.x["s", "fast"]


def assert_refused(lp, folder, *words):
    for message in (refusal(lp.solve), *(refusal(lp.write, folder / name) for name in ("m.lp", "m.mps"))):
        assert all(word in message for word in words)
    assert not list(folder.iterdir())


def assert_optimum(lp, folder, optimum):
    for name in ("m.lp", "m.mps"):
        lp.write(folder / name)
        assert optimum_of(folder / name) == close(optimum)
    best = lp.solve()
    assert (best.status, best.objective) == ("optimal", close(optimum))


@pytest.mark.parametrize(
    "domain",
    [
        pyo.RangeSet(0, 10, 2),
        pyo.RangeSet(0.5, 3.5, 1),
        pyo.Set(initialize=[0, 0.25, 1]),
        pyo.RangeSet(0, 1, 0) | pyo.RangeSet(3, 4, 0),
    ],
    ids=["stepped", "shifted", "listed", "union"],
)
def test_a_domain_with_gaps_is_refused(tmp_path, domain):
    lp, m, _ = roads()
    m.k = pyo.Var(domain=domain)
    m.cost.expr += m.k
    assert_refused(lp, tmp_path, "domain of 'k'")


def test_so_is_one_on_a_built_variable_whose_bounds_stay_the_same(tmp_path):
    lp, _, fast = roads()
    fast.domain = pyo.RangeSet(0, None, 2)
    assert_refused(lp, tmp_path, "domain of 'x[s,fast]'")


@pytest.mark.parametrize("declared", [{"domain": [1, 2, 3]}, {"domain": pyo.Integers, "bounds": (0.2, 2.8)}])
def test_consecutive_integers_are_honoured(tmp_path, declared):
    lp, m, _ = roads()
    m.k = pyo.Var(**declared)
    m.cost.expr += m.k
    assert_optimum(lp, tmp_path, 4.5)


@pytest.mark.parametrize("declared", [{"bounds": (2, 1)}, {"domain": pyo.Integers, "bounds": (0.2, 0.8)}])
def test_a_variable_without_any_value_is_refused(tmp_path, declared):
    lp, m, _ = roads()
    m.k = pyo.Var(**declared)
    assert_refused(lp, tmp_path, "bounds of 'k'")


@pytest.mark.parametrize(
    ("declared", "allowed"),
    [({"bounds": (0, 0.25)}, 0.25), ({"domain": pyo.Binary}, 1 - 1e-13), ({"domain": [0, 2, 4]}, 2)],
)
def test_a_fixed_variable_keeps_to_its_bounds_and_domain(tmp_path, declared, allowed):
    lp, m, _ = roads()
    m.k = pyo.Var(**declared)
    m.cost.expr += m.k
    m.k.fix(0.5, skip_validation=True)
    assert_refused(lp, tmp_path, "'k' is fixed at 0.5")
    m.k.fix(allowed, skip_validation=True)
    assert_optimum(lp, tmp_path, 3.5 + allowed)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("far", [1e16, 1e30, math.inf])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_range_keeps_the_side_that_binds(solver, far, sign):
    lp, m, _ = roads()
    m.y = pyo.Var()
    lower, upper = sorted([sign, sign * far])
    m.wide = pyo.Constraint(expr=pyo.inequality(lower, m.y, upper))
    m.cost.expr += sign * m.y
    best = lp.solve(solver)
    assert (best.objective, m.y.value) == (close(4.5), sign)
    assert best.status == "optimal" or far == 1e16  # such a side spoils the scaling for some solvers


@pytest.mark.parametrize(
    ("action", "sides", "dual"),
    [("slow", (0.75, 1e30), 4), ("slow", (0.75, 2), 4), ("fast", (0.1, 0.25), -4)],
)
def test_a_range_has_the_dual_of_the_side_that_binds(tmp_path, action, sides, dual):
    lp, m, _ = roads()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.share = pyo.Constraint(expr=pyo.inequality(sides[0], m.x["s", action], sides[1]))
    assert_optimum(lp, tmp_path, 4)
    assert m.dual[m.share] == close(dual)


@pytest.mark.parametrize("big_m", [1e3, 1e9, 1e20])
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Reals])
def test_a_big_m_that_cancels_does_not_loosen_its_row(big_m, domain):
    lp, m, fast = roads()
    m.on = pyo.Var(domain=domain, bounds=(1, 1))
    m.share = pyo.Constraint(expr=fast <= 0.25 + big_m * (1 - m.on))
    best = lp.solve()
    assert best.status == "optimal" or big_m > 1e3
    assert best.cost == close(4) or best.status != "optimal"
    assert best.cost is None or best.cost >= 4 - 1e-6


@pytest.mark.parametrize("big_m", [1e9, 1e12, 1e15])
def test_nor_does_the_tolerance_of_the_rows_that_hold_its_switch(big_m):
    lp, m, fast = roads()
    m.on, m.master = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.follows = pyo.Constraint(expr=m.on == m.master)
    m.held = pyo.Constraint(expr=m.master >= 1)
    m.share = pyo.Constraint(expr=fast <= 0.25 + big_m * (1 - m.on))
    best = lp.solve()
    assert best.cost == close(4) or best.status != "optimal"
    assert best.cost is None or best.cost >= 4 - 1e-6


def test_nor_does_a_constant_on_both_sides():
    lp, m, fast = roads()
    m.y = pyo.Var(bounds=(0, 1))
    m.share = pyo.Constraint(expr=fast + m.y + 1e9 <= 0.25 + 1e9)
    assert lp.solve().cost == close(4)


@pytest.mark.parametrize(
    "row",
    [
        lambda m, fast: fast >= math.inf,
        lambda m, fast: fast <= math.nan,
        lambda m, fast: m.unset * fast <= 1,
        lambda m, fast: pyo.inequality(m.x["s", "slow"], fast, 1),
        lambda m, fast: roads()[2] <= 0.25,
    ],
    ids=["infinite", "nan", "no value", "variable side", "other model"],
)
def test_a_row_without_a_meaning_is_refused(tmp_path, row):
    lp, m, fast = roads()
    m.unset = pyo.Param(mutable=True)
    m.mine = pyo.Constraint(expr=row(m, fast))
    assert_refused(lp, tmp_path, "'mine'")


def test_a_variable_of_a_model_that_no_longer_exists_is_refused(tmp_path):
    lp, m, _ = roads()
    m.mine = pyo.Constraint(expr=roads()[2] <= 0.25)
    gc.collect()
    assert_refused(lp, tmp_path, "'mine'", "another model")


def test_a_built_variable_that_was_made_anew_is_refused(tmp_path):
    lp, m, _ = roads()
    del m.x["s", "fast"]
    m.x["s", "fast"].setub(0.25)
    assert_refused(lp, tmp_path, "'x' was removed or replaced")


@pytest.mark.parametrize(
    "wrap", [lambda row: row, lambda row: [pyo.Constraint(expr=row)], kernel.constraint], ids=range(3)
)
def test_a_constraint_that_is_no_component_is_refused(tmp_path, wrap):
    lp, m, fast = roads()
    m.part = pyo.Block()
    m.part.mine = wrap(fast <= 0.25)
    assert_refused(lp, tmp_path, "'mine' is a plain attribute")


def test_rows_and_variables_of_blocks_are_honoured(tmp_path):
    lp, m, fast = roads()
    m.off, m.on = pyo.Block(), pyo.Block()
    m.off.y = pyo.Var(bounds=(0, 0.25))
    m.off.never = pyo.Constraint(expr=fast <= 0)
    m.off.deactivate()
    m.on.rows = pyo.ConstraintList()
    m.remembered = [m.on.rows.add(fast <= m.off.y)]
    assert_optimum(lp, tmp_path, 4)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_is_refused_until_it_is_transformed(tmp_path, transformation):
    lp, m, fast = roads()
    fast.setub(1)
    m.either = Disjunction(expr=[[fast <= 0.25], [fast >= 0.9]])
    assert_refused(lp, tmp_path, "'either")
    pyo.TransformationFactory(transformation).apply_to(m)
    assert_optimum(lp, tmp_path, 4)


def test_logic_and_special_ordered_sets_are_refused(tmp_path):
    lp, m, _ = roads()
    m.flag = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=m.flag)
    assert_refused(lp, tmp_path, "'flag'")
    lp, m, fast = roads()
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[fast] = m.sosno[m.x["s", "slow"]] = 1
    assert_refused(lp, tmp_path, "'sosno'")
