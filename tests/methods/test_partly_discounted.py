"""A discounted cost beside a plain probability, by backward induction from a stationary tail."""

import time

import numpy as np
import pytest
import scipy.sparse as sp

import safedp_opt as sd
from safedp_opt._checks.duals import Dual
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import check_policy
from safedp_opt._clock import Clock
from safedp_opt._dp import induction
from safedp_opt._methods import steps

from support.induction import plain_induction
from support.solving import case, close, model, posed_on, solved_by

# To wait costs 1 a step for ever, which is 2 in all. To go is free, and fails half of the time.
WAITING = model({"s": {"wait": (1, {"s": 1}), "go": (0, {"E": 0.5, "U": 0.5})}}, discount=0.5)
WAIT, GO, SETTLE, WAIT_SETTLED = np.eye(4)


@pytest.mark.parametrize(
    ("instance", "discount", "bound"), [("grid,width=8", 0.9, 0.05), ("garnet,n=30", 0.8, 0.08)]
)
def test_the_optimum_is_that_of_plain_backward_induction(instance, discount, bound):
    mdp = sd.read(f"instance:{instance}", discount=discount)
    best = solved_by([steps.decomposition], mdp, max_risk=bound)
    assert (best.status, best.cost) == ("optimal", close(plain_induction(mdp, bound, digits=9)))
    assert "step" in best.policy


@pytest.mark.parametrize("gap", [1e-2, 1e-7])
def test_the_cost_is_the_policys_own_at_any_gap(gap):
    best = sd.solve(case("fading"), 0.1, gap=gap)
    own = sd.evaluate(case("fading"), best.policy)
    assert (best.status, best.cost, own.risk) == ("optimal", close(own.cost, 1e-11), close(0.1))


def test_a_run_that_ends_early_needs_few_steps_at_any_discount():
    best = sd.solve(sd.read("instance:grid,width=8", discount=1 - 1e-9), 0.05)
    undiscounted = sd.solve(sd.read("instance:grid,width=8"), 0.05)
    assert (best.status, best.cost) == ("optimal", close(undiscounted.cost, 1e-6))


def test_a_policy_may_settle_with_a_probability():
    """Half of the runs go at once, and the others wait for ever."""
    best = solved_by([steps.decomposition], WAITING, max_risk=0.25)
    assert (best.status, best.cost, best.risk, best.price) == ("optimal", close(1), close(0.25), close(4))


def test_two_probabilities_that_need_a_mixture_of_tails():
    """The cost is greatest if no run goes before the discount has faded; 60% must go all the same."""
    best = sd.solve(WAITING, 0.3, maximize="cost", subject_to="reach(target) >= 0.3")
    assert (best.status, best.objective) == ("optimal", close(2))
    assert sd.evaluate(WAITING, best.policy).risk == close(0.3)


def checked(*rows):
    return check_policy(posed_on(WAITING, 0.5), sp.csr_array(np.array(rows)))


def test_the_core_evaluates_the_counted_steps_and_the_tail():
    policy = checked((WAIT + GO) / 2 + WAIT_SETTLED, WAIT, SETTLE / 4 + GO * 3 / 4)
    assert policy.objective == close(1 / 2 + 1 / 4 + 1 / 2 * 1 / 4 * (1 / 4 * 2), 1e-14)
    assert policy.usage.tolist() == [close(1 / 2 * 1 / 2 + 1 / 2 * 3 / 4 * 1 / 2, 1e-14)]


def test_a_state_keeps_its_choice_until_a_row_changes_it():
    assert checked(WAIT + WAIT_SETTLED, 0 * GO, 0 * GO, GO).objective == close(1.75, 1e-14)


@pytest.mark.parametrize(
    "rows",
    [
        [WAIT + WAIT_SETTLED],  # it neither stops nor settles
        [SETTLE + WAIT_SETTLED, GO],  # it settles during the counted steps, as if that took one
        [WAIT, GO + WAIT_SETTLED],  # the first row lacks a state
        [WAIT + WAIT_SETTLED, GO / 2],
    ],
)
def test_the_core_refuses_what_is_no_policy(rows):
    assert checked(*rows) is None


@pytest.mark.parametrize(
    ("counted", "potential", "bound"), [(0, 0, 0), (1, 0, 0), (2, 0, 0.5), (9, 0, 1 - 2 / 2**9), (9, 1, 0)]
)
def test_the_bound_rises_with_the_steps_and_needs_a_feasible_potential(counted, potential, bound):
    """At the price 4, going costs 2, and waiting for T steps costs 2 − 2 / 2^T. The limit is worth 1."""
    ledger = Ledger(posed_on(WAITING, 0.25), 1e-7)
    ledger.offer_dual(Dual(np.array([1.0, 4]), (np.array([potential, 0.0, 0, 0]),), steps=counted))
    assert ledger.checked_bound.value == pytest.approx(bound, abs=1e-12)


def test_the_kernel_gives_the_same_digits_interpreted_and_compiled():
    rng, kernel = np.random.default_rng(0), induction._steps_back
    moves = sp.random_array((30, 10), density=0.4, rng=rng, format="csr")
    given = (np.arange(0, 31, 3), moves.indptr, moves.indices, moves.data, np.arange(10))
    given += (*rng.random((2, 3, 30)), 0.9 ** np.arange(7))
    results = []
    for run in (kernel.interpreted, kernel.compiled):
        choice, values = np.arange(0, 30, 3), np.zeros((2, 3, 10))
        results.append((run(*given, choice, values, 1e-14), choice.tolist(), values.tolist()))
    assert results[0] == results[1]
    assert results[0][0]


def test_a_time_limit_shortens_the_count_of_steps(monkeypatch):
    """The gap would take two million steps. Those that fit in the time give a policy and a bound."""
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    best = solved_by(
        [steps.decomposition], WAITING.replace(discount=0.99999), max_risk=0.1, clock=Clock(0.1, started=0)
    )
    assert (best.status, best.risk) == ("feasible", close(0.1))
    assert 0 < best.bound < 80_000 * (1 - 1e-7) < best.cost
    assert "count only" in best.message
