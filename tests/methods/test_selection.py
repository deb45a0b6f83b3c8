"""Pure policies and bounds at several states, on models too large for the oracle."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.milp import selection
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.visit_bounds import most_visits

from support.hostile import as_mdp, hostile_model
from support.oracle import Oracle
from support.solving import SOLVERS, case, close, model, randomising, solved_by, solver_named, stated

RISKS = [0.002 * (3 + 7 * i % 11) for i in range(14)]
TOLLS = [3 + 5 * i % 13 for i in range(14)]
NAMES = [*range(14), "E"]
KNAPSACK = model(
    {
        i: {"take": (0, {"U": RISKS[i], NAMES[i + 1]: 1 - RISKS[i]}), "skip": (TOLLS[i], {NAMES[i + 1]: 1})}
        for i in range(14)
    }
)


def knapsack_by_enumeration(bound):
    taken = np.array(list(itertools.product([0, 1], repeat=14)))
    alive = np.cumprod(1 - taken * RISKS, axis=1)
    return (alive * (1 - taken) * TOLLS).sum(axis=1)[1 - alive[:, -1] <= bound].min()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_milp_finds_the_best_of_all_pure_policies(solver, everywhere):
    best = sd.solve(KNAPSACK, 0.1, deterministic=True, everywhere=everywhere, solver=solver)
    assert (best.status, best.cost, randomising(best)) == ("optimal", close(knapsack_by_enumeration(0.1)), 0)
    assert "the solver's bound" in best.message


def test_without_a_valid_big_m_the_proof_needs_no_solver(monkeypatch):
    monkeypatch.setattr(selection, "LARGEST_M", 0.5)
    best = sd.solve(KNAPSACK, 0.1, deterministic=True)
    assert (best.status, best.cost) == ("optimal", close(knapsack_by_enumeration(0.1)))
    assert "the solver's bound" not in best.message


@pytest.mark.parametrize("seed", range(60))
def test_every_big_m_holds_for_every_policy_under_the_ceiling(seed):
    rng = random.Random(seed)
    source = hostile_model(rng, extreme=False)
    for state, actions in source["states"].items():
        for name, action in actions.items():
            actions[name] = {**action, "resources": {**action["resources"], state: 1}}
    oracle, mdp = Oracle(source), as_mdp(source)
    states = list(oracle.actions)
    figures = [
        (policy, oracle.from_start(totals))
        for policy in oracle.policies()
        if (totals := oracle.totals(policy, oracle.start, ["cost", *states]))
    ]
    search = solve_convex(Search.of(stated(mdp), Settings("lagrangian")))
    if not figures:
        assert search.ledger.scope.infeasible_sources.size
        return
    ceiling = rng.choice([math.inf, rng.choice(figures)[1][0]])
    bounds = most_visits(search, float(ceiling), search.ledger.checked_bound)
    by_name = {
        (mdp.states[mdp.pair_state[k]], mdp.actions[k]): bound
        for k, bound in zip(search.problem.pair_map.indices, bounds, strict=True)
    }
    for policy, (cost, *visits) in figures:
        for state, count in zip(states, visits, strict=True):
            assert cost > ceiling or not count or count <= by_name[state, *policy[state]]


def test_a_pure_policy_close_to_the_bound_comes_before_any_milp():
    def prepared(search, warm):
        selection.prepare(search)
        return warm

    best = solved_by([prepared], sd.read("instance:grid,width=30"), max_risk=0.1, deterministic=True)
    assert (best.status, randomising(best)) == ("feasible", 0)
    assert best.gap < 0.002


@pytest.mark.parametrize("solver", solver_named("gurobi", "scip", "xpress"))
def test_a_global_solver_closes_the_nonconvex_gap(solver):
    best = sd.solve(case("coupled"), 0.2, everywhere=True, solver=solver)
    assert (best.status, best.cost) == ("optimal", close(2.307653, 1e-6))


def test_the_local_search_reaches_the_same_policy_but_does_not_claim_it():
    best = sd.solve(case("coupled"), 0.2, everywhere=True)
    assert (best.status, best.cost) == ("feasible", close(2.307653, 1e-6))
    assert best.lower_bound == close(sd.values(case("coupled"), 0.2).states.value.mean())
    assert best.states.risk.max() <= 0.2 * (1 + 1e-9)


def test_the_local_search_on_a_larger_model():
    mdp = sd.read("instance:garnet,n=60")
    best = sd.solve(mdp, 0.055, everywhere=True)
    assert sd.evaluate(mdp, best).worst_risk() <= 0.055 * (1 + 1e-9)
    assert sd.solve(mdp, 0.055).cost <= best.cost < sd.safest(mdp).cost
    assert best.gap < 0.02


def test_a_bound_at_the_start_alone_is_the_plain_problem():
    best = sd.solve(case("two-roads"), Fraction(1, 10), safe_from="s")
    assert (best.status, best.cost) == ("optimal", close(3.5))


def test_a_forbidden_state_is_never_safe_to_start_from():
    assert sd.solve(case("two-roads"), 0.5, safe_from=["s", "U"]).status == "infeasible"
    assert sd.solve(case("two-roads", start="E"), 0.5, safe_from="U").status == "infeasible"
    assert sd.solve(case("two-roads"), 0.1, safe_from="E").cost == close(1)
