"""First-order sensitivity of a policy's totals or long-run averages to changes of action.

By the performance difference identity, a total changes by Σ visits · advantage over the pairs that are
switched. The linear model holds the visits fixed at those of the current policy.

Self-loops are eliminated, so the share of a pair is the fraction of its state's departures that use it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safedp_opt._dp.columns import Column
from safedp_opt._markov import graph, longrun, loops
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.arrays import ratio
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import CANCELLED
from safedp_opt._tuning import COARSE_ACCURACY, FINE_ACCURACY


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A policy's evaluation and linear model. `totals` and `effects` are in the lineariser's units."""

    process: Process
    probabilities: Floats
    values: Floats
    visits: Floats
    flow: Floats
    totals: Floats
    effects: Floats
    """(totals, pairs): the change if the state always left by this pair; zero for a pure self-loop."""

    def regret(self, multipliers: Floats) -> float:
        """The predicted decrease in the weighted total if every state switched to its best pair."""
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
        """Return the column's policy as pairs of `process`."""

    @abstractmethod
    def _solve(self, chain: Process, near: Linearisation | None) -> _Solved | None:
        """Compute the visits of a chain; None if it lacks the structure that the criterion requires."""

    def _solve_column(self, column: Column, near: Linearisation | None) -> _Solved | None:
        return self._solve(self.process.select(self.policy(column)), near)

    def _relative(self, totals: Floats) -> Floats:
        """Return the one-step amounts whose expected sums are the value functions."""
        return self.amounts

    def at_column(self, column: Column, near: Linearisation | None) -> Linearisation | None:
        """Linearise at a pure policy. The effects are accurate to a few digits only."""
        probabilities = mask_of(self.policy(column), self.process.pairs) * 1.0
        solved = self._solve_column(column, near)
        return solved and self._at(probabilities, solved, near, COARSE_ACCURACY)

    def at_shares(self, shares: Floats, near: Linearisation) -> Linearisation | None:
        """Linearise at the randomised policy with these shares, with totals at full precision.

        A state whose shares are all zero keeps its probabilities from `near`.
        """
        steps = shares * self._stays
        sums = self.process.per_state(steps)[self.process.owner]
        probabilities = np.divide(steps, sums, out=near.probabilities.copy(), where=sums > 0)
        solved = self._solve(self.process.chain(probabilities), near)
        return solved and self._at(probabilities, solved, near, FINE_ACCURACY)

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
        left = mean(effects)  # the residual of the inexact solve, which must not count as an effect
        effects *= (visits * chain.leave)[process.owner] * self._stays
        effects -= (left * visits).take(process.owner, axis=1) * (self._stays > 0)
        effects /= self.units[:, None]
        return Linearisation(process, probabilities, values, visits, flow, totals / self.units, effects)


class TotalLineariser(Lineariser):
    """Linearises expected totals from `start`, under policies that stop with probability one."""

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
    """Linearises long-run averages in one end component, under unichain policies."""

    def policy(self, column: Column) -> Ints:
        return column.policy[-self.process.size :]

    def _relative(self, totals: Floats) -> Floats:
        return np.asarray(self.amounts - totals[:, None])

    def _solve_column(self, column: Column, near: Linearisation | None) -> _Solved | None:
        """Choose the anchor by the column's own frequencies, which may be far from those of `near`."""
        return self._around(self.process.select(self.policy(column)), column.rough_visits)

    def _solve(self, chain: Process, near: Linearisation | None) -> _Solved | None:
        return self._around(chain, None if near is None else near.visits)

    def _around(self, chain: Process, shares: Floats | None) -> _Solved | None:
        """Compute the stationary distribution from the visits between two returns to an anchor.

        The anchor is the most frequent state according to `shares`, provided that every state can reach it.
        """
        anchor = None if shares is None else shares.argmax(axis=0, keepdims=True)
        if anchor is None or not graph.reaching(chain, anchor).all():
            anchor = longrun.stationary(chain)[1].argmax(axis=0, keepdims=True)
        if not graph.reaching(chain, anchor).all() or not chain.leave.all():
            return None
        green = Green(longrun.until_return(chain, anchor), self.strategy)
        visits = green.visits(mask_of(anchor, chain.size) * 1.0)
        return _Solved(chain, green, visits / visits.sum())
