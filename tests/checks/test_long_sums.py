"""A row of 100,000 equal probabilities, or a discount near one, must not lose digits that decide a limit."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

import safedp_opt as sd


def spread(count, first, hub):
    """One policy: from the start to one of `count` states, then to a hub for certain, and to the target."""
    middle, last = np.arange(1, count + 1), count + 1
    rows = np.r_[np.zeros(count, int), middle, last]
    columns = np.r_[middle, np.full(count, last), last + 1]
    moves = sp.csr_array((np.r_[np.full(count, 1 / count), np.ones(last)], (rows, columns)))
    amounts = {"r": np.r_[first, np.zeros(count), hub]}
    return sd.MDP.from_arrays(
        moves,
        np.ones(last + 1),
        pair_state=np.arange(last + 1),
        resources=amounts,
        start=0,
        target=[last + 1],
    )


def test_a_long_row_that_sums_to_one_is_not_scaled():
    assert math.fsum(spread(100_000, 0, 0).transitions[[0]].data) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_hub_behind_many_states_is_reached_for_certain(sign, horizon):
    mdp = spread(100_000, 1 + sign * 1e4, -sign * 1e4)
    met, missed = (sd.solve(mdp, budgets={"r": limit}, horizon=horizon) for limit in (1, 1 - 5e-9))
    assert met.status in ("optimal", "unknown")
    assert missed.status in ("infeasible", "unknown")


@pytest.mark.parametrize("count", [20_000, 100_000])
def test_a_tenth_of_many_successors_is_a_risk_of_a_tenth(count):
    moves = sp.csr_array(np.r_[0, np.full(count, 1 / count)][None])
    ends = np.arange(1, count + 1)
    sets = {"forbidden": ends[: count // 10].tolist(), "target": ends[count // 10 :].tolist()}
    assert (
        sd.solve(sd.MDP.from_arrays(moves, [1.0], pair_state=[0], start=0, **sets), 0.1).status == "optimal"
    )


@pytest.mark.parametrize(
    ("discount", "total"),
    [
        (0.9999, 1e4),
        (0.99999, 1e5),
        (0.9999999, 1e7),
        *((1 - 1 / n, n) for n in (30_000, 2**17, 2**20, 2**40)),
    ],
)
def test_a_discount_near_one_is_read_as_it_was_written(discount, total):
    mdp = sd.MDP.from_arrays(
        np.ones((1, 1)), [1.0], pair_state=[0], resources={"r": np.ones(1)}, start=0, discount=discount
    )
    best = sd.solve(mdp, budgets={"r": total})
    assert (best.status, best.cost) == ("optimal", pytest.approx(total, rel=1e-14))
