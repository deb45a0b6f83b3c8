"""Value iteration, V ← TV, with policies evaluated by their Neumann series. No linear system is solved.

A vector with l ≤ Tl is a lower bound on the optimal value. Each iterate is lowered by a small relative
amount, so that the result satisfies this inequality despite rounding. The value of the greedy policy is an
upper bound.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, Ray, made_proper
from safedp_opt._dp.iteration import Iteration
from safedp_opt._markov import loops
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.merging import Merged, merge
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ratio
from safedp_opt._model.types import Floats, Ints, Sparse, sp
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt._tuning import DEFLATION, SERIES_TAIL

FINEST = DEFLATION / 2
"""The tolerance on a step's relative change at which the iteration has nothing left to gain."""
_FIRST_REVIEW, _MOST_STEPS = 1000, 100_000  # each with an allowance for the number of states
_TERMS_PER_TEST = 8  # a test takes as long as a term


class TooSlow(Inaccurate):
    """At its observed rate of convergence, the iteration would need too many steps."""


class Estimate(NamedTuple):
    lower: Floats
    """A lower bound on the optimal value of each state."""
    policy: Ints
    """Greedy for `lower`, and changed where it would not stop."""


def _jumps(process: Process) -> Sparse:
    """Return the transition matrix conditioned on leaving the state, which eliminates self-loops."""
    return sp.csr_array(sp.diags_array(1 / np.where(process.leave > 0, process.leave, 1)) @ process.moves)


class Pace:
    """Counts steps, and gives up once their rate of progress shows that too many remain."""

    def __init__(self, states: int, clock: Clock) -> None:
        self.steps, self._clock = 0, clock
        self._review, self._most = _FIRST_REVIEW + 2 * states, _MOST_STEPS + 10 * states
        self._distance = math.inf

    def goes_on(self, change: Floats, tolerance: Floats, steps: int = 1) -> bool:
        self._clock.check()
        self.steps += steps
        if (change <= tolerance).all():
            return False
        if self.steps >= self._review:
            distance = math.log(np.max(change / (tolerance + UNDERFLOW)) + 1)
            if not distance * self.steps / 2 < (self._distance - distance) * (self._most - self.steps):
                raise TooSlow(f"value iteration would need more than {self._most:,} steps")
            self._review, self._distance = min(2 * self.steps, self._most), distance
        return True


class ValueIteration(Iteration):
    def __init__(self, process: Process, amounts: Floats, start: Floats, clock: Clock) -> None:
        super().__init__(process, amounts, start, clock)
        self.tolerance = FINEST
        self._signed = bool(amounts.min(initial=0) < 0)
        self._earlier: deque[tuple[Floats, Floats]] = deque(maxlen=8)

    def estimate(
        self,
        multipliers: Floats,
        fallback: Ints,
        tolerance: float = FINEST,
        observe: Callable[[Floats], None] | None = None,
    ) -> Estimate | Ray:
        """Iterate until no value rises by a relative `tolerance`. `observe` is shown each iterate."""
        merged = merge(self.process, multipliers @ np.abs(self.amounts) == 0)
        process, amounts = merged.process, self.amounts[:, merged.pairs]
        jumps, pace = _jumps(process), Pace(process.size, self.clock)
        cost = ratio(multipliers @ amounts, process.leave)
        gross = np.where(process.leave > 0, ratio(multipliers @ np.abs(amounts), process.leave), 0)
        waits = (process.leave == 0) & (multipliers @ amounts < 0)
        if waits.any() and (ray := self._ray(merged, np.where(waits, -np.inf, cost), multipliers)):
            return ray
        value = merged.least(self._floor(multipliers))
        while True:
            if observe:
                observe(value[merged.label])
            self.iterations += 1
            scores = jumps @ value
            scores += cost
            if self._signed:
                sizes = gross + jumps @ np.abs(value)
                best = process.argmin(scores)
                stepped, size = scores[best] - DEFLATION * sizes[best], sizes[best]
            else:
                stepped = size = (1 - DEFLATION) * process.least(scores)
            # While a value still decreases it is not a lower bound, so decreases get the finest tolerance.
            allowed = np.where(stepped > value, tolerance * size + UNDERFLOW, FINEST * size)
            if not pace.goes_on(np.abs(stepped - value), allowed):
                break
            looks = self._signed and pace.steps.bit_count() == 1
            if looks and (ray := self._ray(merged, scores, multipliers)):
                return ray
            value = stepped
        self._earlier.append((multipliers, lower := value[merged.label]))
        greedy = merged.invert(process.argmin(scores))
        return Estimate(lower, made_proper(self.process, greedy, merged.inside, fallback))

    def _floor(self, multipliers: Floats) -> Floats:
        """The initial iterate: the last result for these multipliers, or the largest earlier one, scaled.

        Without negative amounts the value is monotone and homogeneous in the multipliers, so these are lower
        bounds.
        """
        if self._earlier and np.array_equal(self._earlier[-1][0], multipliers):
            return self._earlier[-1][1]
        floor = np.zeros(self.process.size)
        for before, lower in () if self._signed else self._earlier:
            floor = np.maximum(floor, ratio(multipliers, before).min() * lower)
        return floor

    def _ray(self, merged: Merged, scores: Floats, multipliers: Floats) -> Ray | None:
        policy = merged.invert(merged.process.argmin(scores))
        return self.negative_class(policy, loops.closed_classes(self.process.select(policy)), multipliers)

    def _series(self, jumps: Sparse, term: Floats) -> Floats:
        """term + jumps @ term + jumps @ jumps @ term + ..."""
        total, pace = term.copy(), Pace(self.process.size, self.clock)
        gross = np.abs(term) if term.min(initial=0) < 0 else total
        while pace.goes_on(np.abs(term), SERIES_TAIL * gross + UNDERFLOW, _TERMS_PER_TEST):
            for _ in range(_TERMS_PER_TEST):
                total += (term := jumps @ term)
                if gross is not total:
                    gross += np.abs(term)
        return total

    def evaluate(self, policy: Ints, near: Column | None = None) -> Column:
        chain = self.process.select(policy)
        per_jump = np.ascontiguousarray((self.amounts[:, policy] / chain.leave).T)
        values = self._series(_jumps(chain), per_jump).T
        return Column(policy, values, values @ self.start)

    def visits(self, column: Column) -> Floats:
        if column.visits is None:
            chain = self.process.select(column.policy)
            column.visits = self._series(sp.csr_array(_jumps(chain).T), self.start) / chain.leave
        return column.visits

    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column] = ()
    ) -> Iterator[Column | Ray]:
        found = self.estimate(multipliers, column.policy, self.tolerance)
        if isinstance(found, Ray):
            yield found
        elif not np.array_equal(found.policy, column.policy):
            yield self.evaluate(found.policy)
