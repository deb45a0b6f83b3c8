"""The pricer for a finite horizon, by backward induction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.horizon import FiniteHorizon, absolute
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP
from safedp_opt._dp.columns import Column
from safedp_opt._dp.induction import best_policy
from safedp_opt._dp.markov_mixture import markov_mixture
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, Ints, Sparse
from safedp_opt._pricers.interface import Mixture, Occupation, Pricer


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
        is_signed = any(measure.has_both_signs for measure in measures[1:])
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
        """Return the mixture as one policy, and each column's part of the distribution at the horizon."""
        policies = [part.source.policy for _, part in mixture if isinstance(part.source, Column)]
        shares = np.array([share for share, _ in mixture])
        return markov_mixture(self.horizon, self.problem.start, shares, policies)
