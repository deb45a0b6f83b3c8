"""The pricer for a finite horizon, by backward induction."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.horizon import FiniteHorizon, absolute
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP
from safedp_opt._dp.columns import Column
from safedp_opt._dp.induction import best_policy
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.sparse import csr
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, Ints, Sparse
from safedp_opt._pricers.interface import Mixture, Occupation, Pricer
from safedp_opt._tolerances import UNDERFLOW


@dataclass(eq=False, kw_only=True)
class StepColumn(Column):
    """A column whose `policy` is kept as runs of steps, as `best_policy` returns it."""

    gross: Floats
    """The totals of the absolute amounts."""


class HorizonPricer(Pricer):
    def __init__(self, problem: CMDP[Any], clock: Clock, horizon: FiniteHorizon) -> None:
        super().__init__(problem, clock)
        self.horizon, self.inductions = horizon, 0
        self._latest: tuple[bytes, StepColumn] | None = None

    @property
    def iterations(self) -> int:
        return self.inductions

    def first(self) -> Column:
        return self.optimum(np.eye(1, len(self.problem.amounts))[0])

    def best_response(self, multipliers: Floats, near: Column, precision: float = 0.0) -> Column:
        return self.optimum(multipliers)

    def optimum(self, multipliers: Floats) -> StepColumn:
        if self._latest is None or self._latest[0] != multipliers.tobytes():
            self._latest = (multipliers.tobytes(), self.solve(multipliers))
        return self._latest[1]

    def solve(self, multipliers: Floats) -> StepColumn:
        process = self.problem.process
        terminal = np.zeros((len(multipliers), process.size))
        return self.induction(multipliers, self.horizon.running, terminal, process.first[:-1])[0]

    def induction(
        self, multipliers: Floats, states: Ints, terminal: Floats, last_choice: Ints
    ) -> tuple[StepColumn, Floats]:
        """Run `best_policy`. If `terminal` has more rows than there are measures, return their means too."""
        count, measures = len(multipliers), self.horizon.measures
        carried = [*measures, *[Measure(np.zeros(self.problem.process.pairs))] * (len(terminal) - count)]
        is_signed = not all(m.is_nonnegative or (-m).is_nonnegative for m in measures[1:])
        if is_signed:
            carried += map(absolute, measures)
        terminals = np.vstack([terminal, np.abs(terminal[:count])])[: len(carried)]
        policy, values = best_policy(
            self.horizon, multipliers, carried, states, terminals, last_choice, self.clock
        )
        self.inductions += 1
        totals, means, gross = np.split(values @ self.problem.start, [count, len(terminal)])
        return StepColumn(
            policy, totals[:, None], totals, gross=gross if is_signed else np.abs(totals)
        ), means

    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual | Column]:
        """The multipliers suffice: for a finite horizon the trusted core computes the potential itself."""
        yield Dual(multipliers, ())

    def occupation(self, column: Column) -> Occupation:
        """The flow of every step would be too large to keep, so `policies` computes it again."""
        assert isinstance(column, StepColumn)
        return Occupation(column, np.zeros(0), column.totals, column.gross)

    def policies(self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock) -> Iterator[Any]:
        yield self.mixed(mixture)[0]

    def mixed(self, mixture: Mixture) -> tuple[Sparse, Floats]:
        """Return the Markov policy with the mixture's state-action probabilities (Derman and Strauch).

        At each step and state, a column's weight is its share times its probability of being in that state.
        Also returns those weights after the last step, of shape (columns, states).
        """
        process, owner, running = self.problem.process, self.problem.process.owner, self.horizon.running
        shares = np.array([share for share, _ in mixture])
        policies = [self._changes(p.source.policy) for _, p in mixture if isinstance(p.source, Column)]
        choices, weights = (
            np.zeros((len(shares), process.size), np.intp),
            np.outer(shares, self.problem.start),
        )
        probabilities, indices, data = np.zeros(process.pairs), [], []
        for changes in zip(*policies, strict=True):
            for choice, pairs in zip(choices, changes, strict=True):
                choice[owner[pairs]] = pairs
            chosen, chances = choices[:, running], weights[:, running]
            flows = [np.bincount(*each, process.pairs) for each in zip(chosen, chances, strict=True)]
            flow = np.asarray(sum(flows), dtype=float)
            flow[chosen[shares.argmax(), sum(chances) < UNDERFLOW]] += UNDERFLOW  # for unvisited states
            previous, probabilities = probabilities, flow / process.per_state(flow)[owner]
            is_changed = mask_of(owner[probabilities != previous], process.size)[owner]
            indices.append(used := np.flatnonzero(is_changed & (probabilities > 0)))
            data.append(probabilities[used])
            weights = np.array([process.incoming @ each for each in flows])
        offsets = np.cumsum([0, *map(len, indices)])
        return csr(np.concatenate(data), np.concatenate(indices), offsets, process.pairs), weights

    def _changes(self, policy: Ints) -> Iterator[Ints]:
        """Yield, for each step, the pairs with which a run of steps begins."""
        step, pairs = np.divmod(policy, self.problem.process.pairs)
        for low, high in pairwise(np.searchsorted(step, np.arange(self.horizon.steps + 1)).tolist()):
            yield pairs[low:high]
