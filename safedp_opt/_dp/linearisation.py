"""A policy's figures to first order: each changes by Σ visits · advantage, over the pairs that are switched.

A pair is repeated until it leaves its state, so its share is one of the state's departures.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safedp_opt._dp.pricing import Column
from safedp_opt._markov import graph, longrun, loops
from safedp_opt._markov.arrays import ratio
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import CANCELLED
from safedp_opt._tuning import FIRST_DIGITS, TEN_DIGITS


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`totals` and `effects` are in the lineariser's units."""

    process: Process
    probabilities: Floats
    values: Floats
    visits: Floats
    flow: Floats
    totals: Floats
    effects: Floats
    """(totals, pairs): the change if its state always left by this pair. Zero for one that never leaves."""

    def regret(self, multipliers: Floats) -> float:
        """What the best switches would gain in the weighted total."""
        return -float(self.process.least(multipliers @ self.effects).sum())


class _Solved(NamedTuple):
    chain: Process
    green: Green
    visits: Floats


class Lineariser(ABC):
    def __init__(self, process: Process, amounts: Floats, strategy: Strategy) -> None:
        self.process, self.amounts, self.strategy = process, amounts, strategy
        self.units = np.ones(len(amounts))
        self._stays = np.where(process.leave > 0, ratio(1.0, process.leave), 0)

    @abstractmethod
    def policy(self, column: Column) -> Ints:
        """On `process`."""

    @abstractmethod
    def _solve(self, chain: Process, near: Linearisation | None) -> _Solved | None:
        """None if the policy has no figures of this kind."""

    def _solve_column(self, column: Column, near: Linearisation | None) -> _Solved | None:
        return self._solve(self.process.select(self.policy(column)), near)

    def _relative(self, totals: Floats) -> Floats:
        """The amounts whose totals are the values."""
        return self.amounts

    def at_column(self, column: Column, near: Linearisation | None) -> Linearisation | None:
        """With its effects to their first digits."""
        probabilities = mask_of(self.policy(column), self.process.pairs) * 1.0
        solved = self._solve_column(column, near)
        return solved and self._at(probabilities, solved, near, FIRST_DIGITS)

    def at_shares(self, shares: Floats, near: Linearisation) -> Linearisation | None:
        """With its totals to the last digits. A state without a share keeps its choice."""
        steps = shares * self._stays
        sums = self.process.per_state(steps)[self.process.owner]
        probabilities = np.divide(steps, sums, out=near.probabilities.copy(), where=sums > 0)
        solved = self._solve(self.process.chain(probabilities), near)
        return solved and self._at(probabilities, solved, near, TEN_DIGITS)

    def _at(
        self, probabilities: Floats, solved: _Solved, near: Linearisation | None, tolerance: float
    ) -> Linearisation:
        process, (chain, green, visits) = self.process, solved
        flow, used = visits[process.owner] * probabilities, np.flatnonzero(probabilities)
        starts = np.flatnonzero(np.diff(process.owner[used], prepend=-1))

        def mean(rows: Floats) -> Floats:
            return np.asarray(np.add.reduceat(rows.take(used, axis=1) * probabilities[used], starts, axis=1))

        amounts = self._relative(totals := self.amounts @ flow)
        guesses = np.zeros((len(amounts), process.size)) if near is None else near.values
        values = green.improve_each(mean(amounts), guesses, tolerance)
        effects = amounts - (process.laplacian @ values.T).T
        left = mean(effects)  # by an inexact solve; it would pass for an effect of the policy's own pairs
        effects *= (visits * chain.leave)[process.owner] * self._stays
        effects -= (left * visits).take(process.owner, axis=1) * (self._stays > 0)
        effects /= self.units[:, None]
        return Linearisation(process, probabilities, values, visits, flow, totals / self.units, effects)


class TotalLineariser(Lineariser):
    """For totals from `start`, under policies that stop."""

    def __init__(self, process: Process, amounts: Floats, strategy: Strategy, start: Floats) -> None:
        super().__init__(process, amounts, strategy)
        self.start = start

    def policy(self, column: Column) -> Ints:
        return column.policy

    def _solve_column(self, column: Column, near: Linearisation | None) -> _Solved | None:
        if column.green is None or column.rough_visits is None:
            return super()._solve_column(column, near)
        return _Solved(column.green.chain, column.green, column.rough_visits)

    def _solve(self, chain: Process, near: Linearisation | None) -> _Solved | None:
        if loops.closed_classes(chain).max() >= 0:
            return None
        green, guess = Green(chain, self.strategy), np.zeros(chain.size) if near is None else near.visits
        return _Solved(chain, green, green.improve(self.start, guess, transposed=True, tolerance=CANCELLED))


class AverageLineariser(Lineariser):
    """For long-run averages in one end component, under policies with one closed class."""

    def policy(self, column: Column) -> Ints:
        return column.policy[-self.process.size :]

    def _relative(self, totals: Floats) -> Floats:
        return np.asarray(self.amounts - totals[:, None])

    def _solve_column(self, column: Column, near: Linearisation | None) -> _Solved | None:
        """Its own shares name the anchor, since it may dwell far from the policy before."""
        return self._around(self.process.select(self.policy(column)), column.rough_visits)

    def _solve(self, chain: Process, near: Linearisation | None) -> _Solved | None:
        return self._around(chain, None if near is None else near.visits)

    def _around(self, chain: Process, shares: Floats | None) -> _Solved | None:
        """By the cycles between two returns to a state that is common by these `shares`."""
        anchor = None if shares is None else shares.argmax(axis=0, keepdims=True)
        if anchor is None or not graph.reaching(chain, anchor).all():
            anchor = longrun.stationary(chain)[1].argmax(axis=0, keepdims=True)
        if not graph.reaching(chain, anchor).all() or not chain.leave.all():
            return None
        green = Green(longrun.until_return(chain, anchor), self.strategy)
        visits = green.visits(mask_of(anchor, chain.size) * 1.0)
        return _Solved(chain, green, visits / visits.sum())
