"""From a mixture that randomises nearly everywhere to a policy that does so once for each limit."""

import numpy as np
import pytest
from scipy import sparse

from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP, Total
from safedp_opt._dp.thinning import thinned
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process


def thin(process, start, amounts, flow, seconds=np.inf):
    limits = amounts[1:] @ flow
    problem = CMDP(Total(np.array([0, process.size])), process, start, amounts, amounts, limits, limits)
    return thinned(problem, flow, 0, Clock(seconds))


@pytest.mark.parametrize(("limits", "seconds"), [(0, np.inf), (1, np.inf), (3, np.inf), (40, np.inf), (3, 0)])
def test_the_totals_stay(limits, seconds):
    """Without time, so does the flow."""
    size, rng = 200, np.random.default_rng(limits)
    moves = rng.random((2 * size, size)) * (rng.random((2 * size, size)) < 0.02)
    owner = np.arange(2 * size) // 2
    moves[np.arange(2 * size), owner] = 0
    moves *= 0.9 / np.maximum(moves.sum(axis=1, keepdims=True), 0.9)
    process, start = Process(owner, sparse.csr_array(moves), 1 - moves.sum(axis=1)), np.full(size, 1 / size)
    amounts, shares = rng.random((1 + limits, 2 * size)), np.full(2 * size, 0.5)
    flow = Green(process.chain(shares)).visits(start)[owner] * shares

    found = thin(process, start, amounts, flow, seconds)
    assert np.count_nonzero(found) <= size + limits if seconds else np.array_equal(found, flow)
    assert process.per_state(found) - found @ moves == pytest.approx(start, rel=1e-10)
    assert amounts[1:] @ found == pytest.approx(amounts[1:] @ flow, rel=1e-12)
    assert amounts[0] @ found <= amounts[0] @ flow


def test_free_loops_are_removed():
    """Each state swaps with its twin for nothing. Only the first of two can stop, which it rarely does."""
    twins = 200
    first = 2 * np.arange(twins)
    owner = np.column_stack([first, first, first + 1]).ravel()
    swaps = np.flatnonzero(np.arange(3 * twins) % 3 != 1)
    moves = sparse.csr_array((np.ones(2 * twins), (swaps, owner[swaps] ^ 1)), shape=(3 * twins, 2 * twins))
    process = Process(owner, moves, np.tile([0.0, 1, 0], twins))
    amounts, start = np.tile([0.0, 1, 0], (2, twins)), np.tile([1 / twins, 0], twins)
    found = thin(process, start, amounts, np.tile([9.0, 1, 9], twins) / twins)
    assert found == pytest.approx(np.tile([0, 1 / twins, 0], twins))
