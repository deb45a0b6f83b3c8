"""The pricer for discounted totals beside undiscounted probabilities.

As the discount fades, the probabilities weigh ever more, so the best action depends on the step. A nearly
optimal policy is ultimately stationary (Feinberg and Shwartz): from some step T on, it minimises the weighted
probabilities alone. That *tail* is a problem of totals, and backward induction from its values gives the
first T steps.

A column's totals count the least that the discounted amounts can add after step T. T grows until the most
that they can add makes no difference to the gap, or as far as a time limit allows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP, PartlyDiscounted, UltimatelyStationary
from safedp_opt._dp.columns import Column, proportional_policy
from safedp_opt._markov import loops
from safedp_opt._markov.green import Green
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.horizon import HorizonPricer, StepColumn
from safedp_opt._pricers.interface import Mixture
from safedp_opt._pricers.total import TotalPricer
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import SECONDS_PER_COUNTED_MOVE, SECONDS_PER_COUNTED_STEP

_FIRST_STEPS = 16


@dataclass(eq=False, kw_only=True)
class TailedColumn(StepColumn):
    tail: Column
    """The stationary policy from step T on."""
    recurrent: Ints
    """The pairs that it uses in its closed classes."""


class PartlyDiscountedPricer(HorizonPricer):
    problem: CMDP[PartlyDiscounted]

    def __init__(self, problem: CMDP[PartlyDiscounted], clock: Clock, by_values: bool, gap: float) -> None:
        self._criterion = criterion = problem.criterion
        seconds_per_step = SECONDS_PER_COUNTED_STEP + SECONDS_PER_COUNTED_MOVE * problem.process.moves.nnz
        self._most_steps = int(
            np.clip(clock.remaining / seconds_per_step, 1, criterion.longest_horizon.steps)
        )
        horizon = replace(criterion.longest_horizon, steps=min(_FIRST_STEPS, self._most_steps))
        super().__init__(problem, clock, horizon)
        self._gap, self._tail_pricer = gap, TotalPricer(criterion.tail, clock, by_values)
        self._best_tail = self._tail_pricer.first()
        self._evaluated: tuple[Ints, Column] | None = None

    def solve(self, multipliers: Floats) -> StepColumn:
        best = self._tail_pricer.best_response(multipliers, self._best_tail)
        assert isinstance(best, Column)  # a set is first entered only once, so no cycle adds to a probability
        self._best_tail = best
        return self._with_tail(multipliers)

    def _with_tail(self, multipliers: Floats) -> TailedColumn:
        """Run backward induction from the best tail, over as many steps as the gap needs."""
        criterion, process, tail = self._criterion, self.problem.process, self._stationary_tail()
        states, discount, (least, most) = criterion.states, self.horizon.discount, criterion.discounted_range
        last_choice = process.first[:-1].copy()
        last_choice[states] = criterion.pairs[criterion.instead_of_settling[self._best_tail.policy]]
        while True:
            weight, terminal = discount**self.horizon.steps, np.zeros((len(multipliers) + 1, process.size))
            terminal[:-1, states], terminal[-1, states] = tail.values + weight * least[:, None], 1
            column, (survival,) = self.induction(multipliers, states, terminal, last_choice)
            excess = (weight * survival * (most - least) / self._allowed_errors(column)).max()
            if excess <= 1 or self.horizon.steps == self._most_steps:
                recurrent = last_choice[states[tail.policy == criterion.settling_pair]]
                return TailedColumn(**vars(column), tail=tail, recurrent=recurrent)
            # With so many more steps the error is small enough even if no further run stops.
            enough = math.ceil(math.log(2 * excess) / -math.log(discount))
            steps = min(self.horizon.steps + min(self.horizon.steps, enough), self._most_steps)
            self.horizon = replace(self.horizon, steps=steps)

    def _allowed_errors(self, column: Column) -> Floats:
        """For the objective a share of the gap, and for a limited measure no more than rounding."""
        smallest, sizes = self._criterion.smallest_amounts, self.problem.limit_sizes
        allowed: Floats = (
            NOISE / 2 * np.minimum(smallest, np.append(np.inf, np.where(sizes > 0, sizes, np.inf)))
        )
        allowed[0] = max(allowed[0], self._gap / 8 * abs(column.cost))
        return allowed

    def _stationary_tail(self) -> Column:
        """Evaluate the best tail as a policy without memory, which settles only in its closed classes.

        It then has the same totals from whichever step it is begun, so columns with different T can be mixed.
        """
        criterion, policy = self._criterion, self._best_tail.policy
        if self._evaluated is None or not np.array_equal(self._evaluated[0], policy):
            moving = criterion.instead_of_settling[policy]
            is_closed = loops.closed_classes(criterion.tail.process.select(moving)) >= 0
            column = self._tail_pricer.iteration.evaluate(
                np.where(is_closed, criterion.settling_pair, moving)
            )
            self._evaluated = (policy, column)
        return self._evaluated[1]

    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual | Column]:
        """The tail's potential, and the number of steps over which the core is to carry it back."""
        self.optimum(multipliers)
        for found in self._tail_pricer.duals(multipliers, self._best_tail, rounding_allowance):
            if isinstance(found, Column):
                self._best_tail = found
                yield self._with_tail(multipliers)
            else:
                parts = np.zeros((len(found.parts), self.problem.process.size))
                parts[:, self._criterion.states] = found.parts
                yield Dual(found.multipliers, tuple(parts), steps=self.horizon.steps)

    def policies(
        self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock
    ) -> Iterator[UltimatelyStationary]:
        """After the mixed first steps, mix the occupation measures of the tails from where each begins."""
        criterion, (first_steps, weights) = self._criterion, self.mixed(mixture)
        process, flow = criterion.tail.process, np.zeros(criterion.tail.process.pairs)
        columns = [part.source for _, part in mixture if isinstance(part.source, TailedColumn)]
        for column, start in zip(columns, weights[:, criterion.states], strict=True):
            flow[column.tail.policy] += Green(process.select(column.tail.policy)).visits(start)
        recurrent = np.concatenate([column.recurrent for column in columns])
        yield UltimatelyStationary(
            first_steps, proportional_policy(process, flow, columns[0].tail.policy), recurrent
        )
