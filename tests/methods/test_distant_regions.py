"""Long-run averages where a chain dwells in regions that are too far apart for floats."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._dp.gain import GainIteration
from safedp_opt._markov import longrun, wide
from safedp_opt._markov.process import Process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._methods.steps import array_lp

from support.shapes import posed
from support.solving import close, solved_by


def birth_death(up, down, cost, **resources):
    """Each argument is by (state, action), or can be broadcast to that."""
    up, down, cost, *amounts = np.broadcast_arrays(up, down, cost, *resources.values())
    size, actions = up.shape
    states = np.repeat(np.arange(size), actions)
    columns = np.concatenate([np.minimum(states + 1, size - 1), np.maximum(states - 1, 0), states])
    chances = np.concatenate([up, down, np.maximum(1 - up - down, 0)]).ravel()
    return sd.MDP(
        transitions=sp.csr_array((chances, (np.tile(np.arange(len(states)), 3), columns))),
        pair_state=states,
        cost=cost.ravel(),
        resources={name: values.ravel() for name, values in zip(resources, amounts, strict=True)},
        start=0,
    )


def queue(size):
    length, service = np.arange(size, dtype=float)[:, None], np.array([0.1, 0.31, 0.6])
    return birth_death(0.3, service, length, power=10 * service**2, idle=1.0 * (length == 0))


def test_wide_shares_agree_with_an_eigenvector():
    rng = np.random.default_rng(0)
    blocks = [rng.random((n, n)) * (rng.random((n, n)) < 0.2) + np.roll(np.eye(n), 1, 1) for n in (30, 2, 7)]
    blocks = [(block - np.diag(block.diagonal())) / 30 for block in blocks]
    chain = Process(np.arange(39), sp.csr_array(block_diag(*blocks)), np.zeros(39))
    vectors = [np.linalg.svd(block.T - np.diag(block.sum(axis=1)))[2][-1] for block in blocks]
    expected = np.concatenate([vector / vector.sum() for vector in vectors])
    assert wide.balance(chain, np.repeat([0, 1, 2], [30, 2, 7])).floats == pytest.approx(expected, rel=1e-11)


def test_shares_of_1e_minus_450_decide_between_two_ends():
    """The share halves on each of 1,499 steps up, and then doubles on each of 1,500."""
    up = np.where(np.arange(2999) < 1499, 0.125, 0.5)
    moves = sp.csr_array(sp.diags_array([up, np.full(2999, 0.25)], offsets=[1, -1]))
    shares = longrun.stationary(Process(np.arange(3000), moves, np.zeros(3000)), VerifiedGreen)[1]
    assert (shares[0], shares[-1]) == pytest.approx((1 / 6, 1 / 3), rel=1e-12)


@pytest.mark.parametrize("method", ["auto", "lagrangian"])
def test_an_overloaded_queue_is_kept_short_for_a_part_of_the_time(method):
    best = sd.solve(queue(1000), minimize="average(cost)", subject_to="average(power) <= 0.5", method=method)
    assert (best.status, best.objective) == ("optimal", pytest.approx(526.747453, rel=1e-8))  # by linprog


@pytest.mark.parametrize("method", ["auto", "lagrangian"])
def test_a_queue_that_must_sometimes_be_idle_is_full_for_the_rest(method):
    """Served fast, it is idle half of the time and 1 long on average. Served slowly, it is 1,998.5 long."""
    best = sd.solve(queue(2000), maximize="average(cost)", subject_to="average(idle) >= 0.2", method=method)
    assert (best.status, best.objective) == ("optimal", close(0.4 * 1 + 0.6 * 1998.5))


def test_a_worse_region_that_no_action_can_leave_does_not_spoil_the_proof():
    """The lower end, with odds of 1:3 to rise, holds the chain far longer than the upper with 7:3."""
    length = np.arange(200.0)[:, None]
    up = np.where(length < 100, 0.25, 0.7) + np.array([0, 0.01])
    best = sd.solve(birth_death(up, 1 - up, length), minimize="average(cost)")
    assert (best.status, best.objective) == ("optimal", close(0.5))


@pytest.mark.parametrize(("states", "seed"), [(300, 11), (600, 1), (600, 6), (600, 10)])
def test_a_flow_over_several_regions_is_taken_apart_with_no_search(states, seed):
    build, asked, lp = posed("plane", states, True, 12, 0.7, np.random.default_rng(seed))
    best = solved_by([array_lp], build(), **asked)
    assert (best.status, best.objective) == ("optimal", close(linprog(**lp).fun, 1e-4))


def uniform_queue(size):
    """Its one policy, with the cost of each state."""
    up, down = np.full(size - 1, 0.25), np.full(size - 1, 0.5)
    moves = sp.csr_array(sp.diags_array([up, down], offsets=[1, -1]))
    process = Process(np.arange(size), moves, np.zeros(size))
    return GainIteration(process, np.zeros(size, dtype=np.intp), Clock()), np.arange(float(size))


def test_value_iteration_evens_out_an_error_of_the_bias_at_a_rare_state():
    """The shares halve from state to state, so the queue is 1 long on average."""
    gains, cost = uniform_queue(100)
    bias = gains.optimum(cost).bias + 1e-3 * (cost == 60)

    def proven(*parts):
        return (cost + gains.process.drift(*parts)[0]).min()

    assert 1 - proven(bias) > 5e-4
    assert 0 <= 1 - proven(bias, gains.relative_value_iteration(cost, bias)) < 5e-6


def test_a_second_search_for_gains_has_the_stationary_distribution_at_hand():
    gains, cost = uniform_queue(100)
    gains.optimum(cost)
    states, shares = gains.optimum(2 * cost).classes
    assert shares == pytest.approx(0.5 ** (1.0 + states), rel=1e-13)
