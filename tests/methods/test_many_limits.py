"""Each route for many limits on its own, against SciPy's LP."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock
from safedp_opt._methods.driver import plan
from safedp_opt._methods.steps import array_lp, decomposition

from support.families import many, plain_lp, question, tandem
from support.solving import posed_on, solved_by
from support.steps import master_alone, newton_alone

CASES = {
    "random": (lambda: many(80, 10), 47, False),
    "iterative": (lambda: many(650, 3), 47, False),
    "queues": (lambda: tandem(6, 3), 360, False),
    "random averages": (lambda: many(60, 5, discount=1), 0.47, True),
    "queue averages": (lambda: tandem(8, discount=1), 0.36, True),
}


def agrees_with_the_lp(mdp, limit, average=False, *, by):
    best = solved_by([by], mdp, **question(mdp, limit, average))
    lp = linprog(**plain_lp(mdp, limit, average), method="highs-ipm")
    assert best.status == "optimal"
    assert best.objective == pytest.approx(lp.fun, rel=2e-7)
    assert list(best.constraints.price.abs()) == pytest.approx(-lp.ineqlin.marginals, rel=1e-3, abs=1e-5)
    return best


@pytest.mark.parametrize("name", ["random", "random averages"])
def test_the_decomposition_ends_where_newtons_method_succeeds(name):
    build, limit, average = CASES[name]
    asked = question(mdp := build(), limit, average)
    whole, alone = (solved_by([step], mdp, **asked) for step in (decomposition, newton_alone))
    assert (whole.status, whole.notes) == ("optimal", alone.notes)
    assert whole.policy.equals(alone.policy)


@pytest.mark.parametrize("name", CASES)
def test_newtons_method_alone(name):
    build, limit, average = CASES[name]
    best = agrees_with_the_lp(mdp := build(), limit, average, by=newton_alone)
    assert best.policy.state.duplicated().sum() <= len(mdp.resources)


def test_switches_that_stand_in_for_each_other():
    """A part may be renewed at any age, but only once: the linear model counts every later age too."""
    ages = 800
    age, renews = np.divmod(np.arange(2 * ages), 2)
    renews = renews | (age == ages - 1)
    fails = np.where(renews, 1, 20 * (age / ages) ** 2 / ages)
    ends = np.append(0 * age, np.minimum(age + 1, ages - 1))
    moves = sp.csr_array((np.append(fails, 1 - fails), (np.tile(np.arange(2 * ages), 2), ends)))
    failures = fails * (1 - renews)
    resources = {"failures": failures, "old": 1.0 * (age > ages / 2)}
    mdp = sd.MDP.from_arrays(moves, renews + failures, pair_state=age, resources=resources, start=0)
    agrees_with_the_lp(mdp, [0.3 / ages, 0.1], True, by=decomposition)


@pytest.mark.parametrize("name", ["random", "iterative", "random averages"])
def test_column_generation_alone(name):
    build, limit, average = CASES[name]
    agrees_with_the_lp(build(), limit, average, by=master_alone)


def test_auto_takes_the_lp_for_nearly_as_many_limits_as_states():
    mdp = many(160, 30)
    assert plan(Scope(posed_on(mdp, **question(mdp, 50))), "auto")[0] is array_lp
    best = agrees_with_the_lp(mdp, 50, by=array_lp)
    assert (best.method, best.solver) == ("primal", "highs")


@pytest.mark.parametrize("step", [array_lp, newton_alone])
def test_equations_and_lower_limits(step):
    mdp = many(80, 3)
    best = solved_by([step], mdp, subject_to=["r0 == 45", "r1 >= 56", "r2 == 52"])
    lp = plain_lp(mdp, 0)
    rows = lp["A_ub"].toarray()
    lp |= {"A_ub": np.vstack([rows[[0, 2]], -rows]), "b_ub": [45, 52, -45, -56, -52]}
    assert best.status == "optimal"
    assert best.objective == pytest.approx(linprog(**lp).fun, rel=2e-7)


def zones(size, count):
    """The first action is free, but uses the budget of its state's zone. The others cost one."""
    mdp = many(size, 1)
    free = np.diff(mdp.pair_state, prepend=-1) > 0
    return sd.MDP.from_arrays(
        mdp.transitions,
        1.0 - free,
        pair_state=mdp.pair_state,
        resources={f"r{i}": 1.0 * free * (mdp.pair_state % count == i) for i in range(count)},
        discount=0.99,
        start=0,
    )


def test_newtons_method_where_every_action_ties():
    best = solved_by([newton_alone], mdp := zones(4000, 10), **question(mdp, 2))
    assert (best.status, best.method) == ("optimal", "lagrangian")
    assert best.objective == pytest.approx(100 - 10 * 2)  # each step costs one, or a unit of a budget
    assert best.policy.state.duplicated().sum() <= 10


def test_a_mixture_of_tied_policies_is_thinned():
    best = solved_by([master_alone], mdp := zones(400, 3), clock=Clock(600), **question(mdp, 5))
    assert (best.status, best.objective) == ("optimal", pytest.approx(100 - 3 * 5))
    assert best.policy.state.duplicated().sum() <= 3


def test_the_master_takes_over_at_a_ridge():
    """Too little power for the load: the optimum mixes a nearly empty queue with a full one."""
    mdp = tandem(25, discount=1)
    best = sd.solve(mdp, **question(mdp, 0.3, True), method="lagrangian")
    assert best.status == "optimal"
    assert best.objective == pytest.approx(linprog(**plain_lp(mdp, 0.3, True)).fun, rel=1e-5)


def test_newtons_prices_alone_refute_many_limits():
    mdp = many(80, 8)
    assert linprog(**plain_lp(mdp, 38)).status == 2
    best = solved_by([newton_alone], mdp, **question(mdp, 38))
    assert (best.status, best.method) == ("infeasible", "lagrangian")
    assert re.match(r"No policy meets r\d <= 38 and .* and \d more together", best.message)


def test_one_budget_of_many_is_named_with_its_nearest_limit():
    mdp = many(80, 8)
    best = sd.solve(mdp, budgets=dict.fromkeys(mdp.resources, 90) | {"r5": 5})
    least = linprog(**plain_lp(mdp, 100) | {"c": mdp.resources["r5"]}).fun
    nearest = re.fullmatch(r"No policy meets r5 <= 5\. The nearest .* is r5 <= (.*)\.", best.message)[1]
    assert float(nearest) == pytest.approx(least, rel=1e-7)
