"""The capped LP of a horizon, by Dantzig–Wolfe decomposition. In one piece it is too degenerate to solve."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._markov.capped import GIVE_UP, CappedLP
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import firsts
from safedp_opt._model.types import Floats, Ints, Sparse, sp
from safedp_opt._solvers import highs
from safedp_opt._solvers.linear import Linear
from safedp_opt._tuning import NEAR, ROUGH_GAP

_MOST_ROUNDS = 40  # for one LP; the next one goes on from its columns
_IDLE_COLUMNS = 60  # the latest of those without weight are kept
_PENALTY = 1000  # for exceeding the level, as a multiple of the dearest column's cost


class _Layer(NamedTuple):
    """The states of one step. `first` and `owner` count from its first pair and state."""

    states: slice
    pairs: slice
    first: Ints
    owner: Ints
    moves: Sparse
    """Into the states of the next step."""


class _Column(NamedTuple):
    """The flow of a pure policy."""

    pairs: Ints
    visits: Floats
    rows: Floats
    """Its failures for each limit, and then its uses of each observed pair."""


class Decomposition:
    """The master mixes the flows of pure policies. Backward induction finds a better one at its prices."""

    def __init__(self, process: Process, step: Ints, clock: Clock) -> None:
        """`step` is that of each state, and never falls."""
        self.clock, self.columns, self.layers = clock, list[_Column](), list[_Layer]()
        ends = np.searchsorted(step, np.arange(step.max(initial=0) + 3)).tolist()
        for (low, high), later in zip(pairwise(ends), ends[2:], strict=False):
            clock.check()
            pairs = slice(process.first[low], process.first[high])
            first, owner = process.first[low:high] - pairs.start, process.owner[pairs] - low
            self.layers.append(
                _Layer(slice(low, high), pairs, first, owner, process.moves[pairs, high:later])
            )

    def flow_of(self, lp: CappedLP) -> Floats | None:
        """A feasible flow, within a rough gap of the optimum unless the rounds run out."""
        if not self.columns:  # to give up at once is within every cap
            self.columns.append(self._priced(lp, np.where(lp.source == GIVE_UP, 0.0, 1.0)))
        for _ in range(_MOST_ROUNDS):
            self.clock.check()
            if (master := self._master(lp)) is None:
                return None
            weights, level, prices = master
            mixed, limits = self.columns, len(lp.allowed)
            charges = prices[:limits] @ lp.failure + np.append(prices[limits:], 0.0)[lp.source]
            new = self._priced(lp, lp.cost + charges)
            costs = np.array([lp.cost[c.pairs] @ c.visits for c in (*mixed, new)])
            priced = costs + np.array([c.rows for c in (*mixed, new)]) @ prices
            kept = (weights > 0) | (np.arange(len(mixed)) >= len(mixed) - _IDLE_COLUMNS)
            self.columns = [*(column for column, keep in zip(mixed, kept, strict=True) if keep), new]
            if priced[:-1].min() - priced[-1] <= ROUGH_GAP * (
                level if lp.level is None else weights @ abs(costs[:-1])
            ):
                break
        if lp.level is not None and level > lp.level + NEAR:
            return None
        flow = np.zeros(len(lp.cost))
        for weight, column in zip(weights, mixed, strict=True):
            flow[column.pairs] += weight * column.visits
        return flow

    def _master(self, lp: CappedLP) -> tuple[Floats, float, Floats] | None:
        """The columns' weights, the level, and the prices of the failures and of the uses."""
        rows, limits = np.array([column.rows for column in self.columns]).T, len(lp.allowed)
        sides = np.append(-lp.failure_at_start, lp.cap / lp.runs)
        binds = np.flatnonzero((rows.max(axis=1) > sides) | (np.arange(len(sides)) < limits))
        slopes = np.pad(-lp.allowed, (0, len(binds) - limits))
        count, costs = len(self.columns), np.array([lp.cost[c.pairs] @ c.visits for c in self.columns])
        matrix = np.block([[rows[binds], slopes[:, np.newaxis]], [np.ones(count), 0.0]])
        linear = Linear.continuous(
            sp.csr_array(matrix),
            np.append(costs, 1.0 if lp.level is None else _PENALTY * abs(costs).max()),
            (np.append(np.full(len(binds), -np.inf), 1.0), np.append(sides[binds], 1.0)),
            (np.append(np.zeros(count), lp.level or 0.0), np.full(count + 1, np.inf)),
        )
        point = highs.solve_without_presolve(linear, self.clock)
        if point.values is None or point.duals is None:
            return None
        prices = np.bincount(binds, -point.duals[:-1], len(sides)).astype(float)
        return np.maximum(point.values[:-1], 0), float(point.values[-1]), prices

    def _priced(self, lp: CappedLP, cost: Floats) -> _Column:
        """Backward induction, V(t, i) = min over k at i of cost(k) + Σ Q(k, j) V(t + 1, j); then the flow."""
        pairs, values = np.zeros(len(lp.start), dtype=np.intp), np.zeros(0)
        for layer in reversed(self.layers):
            self.clock.check()
            scores = cost[layer.pairs] + layer.moves @ values
            values = np.minimum.reduceat(scores, layer.first)
            best = np.flatnonzero(scores == values[layer.owner])
            pairs[layer.states] = layer.pairs.start + best[firsts(layer.owner[best])]
        visits, flow = lp.start.copy(), np.zeros(len(cost))
        for layer in self.layers:
            self.clock.check()
            flow[pairs[layer.states]] = visits[layer.states]
            visits[layer.states.stop :][: layer.moves.shape[1]] += flow[layer.pairs] @ layer.moves
        uses = np.bincount(lp.source[pairs] + 1, visits, len(lp.cap) + 1)[1:]
        return _Column(pairs, visits, np.append(lp.failure @ flow, uses))
