"""From a mixture that randomises nearly everywhere to a policy that does so once for each limit."""

import numpy as np
import pytest
from scipy import sparse

from safedp_opt._clock import Clock
from safedp_opt._dp import thinning
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process


@pytest.mark.parametrize(("limits", "hasty"), [(0, 0.2), (1, 0.2), (3, 0.2), (40, 0.2), (3, 0), (3, 1)])
def test_the_totals_stay_and_most_states_need_no_pivot(limits, hasty, monkeypatch):
    """Rounds may restore the totals in part, in full or not at all."""
    monkeypatch.setattr(thinning, "_HASTY", hasty)
    size, rng = 200, np.random.default_rng(limits)
    moves = rng.random((2 * size, size)) * (rng.random((2 * size, size)) < 0.02)
    owner = np.arange(2 * size) // 2
    moves[np.arange(2 * size), owner] = 0
    moves *= 0.9 / np.maximum(moves.sum(axis=1, keepdims=True), 0.9)
    process, start = Process(owner, sparse.csr_array(moves), 1 - moves.sum(axis=1)), np.full(size, 1 / size)
    amounts, shares = rng.random((1 + limits, 2 * size)), np.full(2 * size, 0.5)
    flow = Green(process.chain(shares)).visits(start)[owner] * shares
    solves, detours = [], thinning._detours
    monkeypatch.setattr(thinning, "_detours", lambda *given: solves.extend(given[1]) or detours(*given))
    thin = thinning.thinned(PolicyIteration(process, amounts, start, Clock()), flow, 0)
    assert np.count_nonzero(thin) <= size + limits
    assert len(solves) < size / 4 + 2 * limits
    assert process.per_state(thin) - thin @ moves == pytest.approx(start, rel=1e-10)
    assert amounts[1:] @ thin == pytest.approx(amounts[1:] @ flow, rel=1e-12)
    assert amounts[0] @ thin <= amounts[0] @ flow


def test_free_loops_need_no_pivots_either(monkeypatch):
    """Each state swaps with its twin for nothing. Only the first of two can stop, which it rarely does."""
    twins = 200
    first = 2 * np.arange(twins)
    owner = np.column_stack([first, first, first + 1]).ravel()
    swaps = np.flatnonzero(np.arange(3 * twins) % 3 != 1)
    moves = sparse.csr_array((np.ones(2 * twins), (swaps, owner[swaps] ^ 1)), shape=(3 * twins, 2 * twins))
    process = Process(owner, moves, np.tile([0.0, 1, 0], twins))
    amounts, start = np.tile([0.0, 1, 0], (2, twins)), np.tile([1 / twins, 0], twins)
    monkeypatch.setattr(thinning, "_pivoted", None)
    flow = np.tile([9.0, 1, 9], twins) / twins
    thin = thinning.thinned(PolicyIteration(process, amounts, start, Clock()), flow, 0)
    assert thin == pytest.approx(np.tile([0, 1 / twins, 0], twins))
