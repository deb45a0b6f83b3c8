"""The least long-run average in each of several end components, by policy iteration or by value iteration."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.duals import slacks
from safedp_opt._clock import Clock
from safedp_opt._dp.value_iteration import Pace
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.longrun import leaders, slowest, until_return
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import NOISE, ROUNDING, SIGNIFICANT
from safedp_opt._tuning import LEAKS, NUDGE, ROUGH

_MOST_ROUNDS, _MOST_MOVES = 1000, 40
_RARE = 100  # an anchor is moved to a state that is visited so many times as often


class Optimum(NamedTuple):
    policy: Ints
    bias: Floats


class Gains(ABC):
    """`component` numbers the states of `process` from zero.

    Within each, every state can reach every other.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        self.process, self.component, self.clock, self.iterations = process, component, clock, 0
        self.anchors = np.unique(component, return_index=True)[1]
        """In each component, the state at which the bias is zero."""

    @abstractmethod
    def optimum(self, cost: Floats) -> Optimum:
        """Each call starts from where the last one ended."""

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """What to add to the bias, exactly, so that its own rounding costs the bound nothing."""
        return ()


class GainIteration(Gains):
    """Policy iteration on a model that restarts at the anchor now and then.

    Every policy of that model has one closed class, and an evaluation that cannot overflow. The anchors
    follow the states that are visited most, so that in the end the restarts change nothing.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        super().__init__(process, component, clock)
        self.policy: Ints | None = None
        self._strategy, self._leaks = Strategy(), [leak * slowest(process) for leak in LEAKS]

    def optimum(self, cost: Floats) -> Optimum:
        found = Optimum(self.process.argmin(cost) if self.policy is None else self.policy, np.zeros(0))
        for leak in self._leaks:
            found = self._iterate(cost, found.policy, leak)
        self.policy = found.policy
        return found

    def _iterate(self, cost: Floats, policy: Ints, leak: float) -> Optimum:
        process, seen, moves = self.process, set(), 0
        for _ in range(_MOST_ROUNDS):
            self.clock.check()
            self.iterations += 1
            green = Green(until_return(process.select(policy), self.anchors, leak), self._strategy)
            visits = green.visits(mask_of(self.anchors, process.size) * 1.0)
            common = leaders(visits, self.component)
            if moves < _MOST_MOVES and (rare := visits[common] > _RARE * visits[self.anchors]).any():
                self.anchors, moves = np.where(rare, common, self.anchors), moves + 1
                continue
            gain = np.bincount(self.component, visits * cost[policy]) / np.bincount(self.component, visits)
            bias = green.apply(cost[policy] - gain[self.component])
            bias[self.anchors] = 0
            scores = cost + process.moves @ bias - process.leave * bias[process.owner]
            sizes = np.abs(cost) + process.moves @ np.abs(bias) + process.leave * np.abs(bias)[process.owner]
            best = process.argmin(scores)
            noise = (NUDGE if green.iterative else ROUNDING) * (sizes[best] + sizes[policy])
            beaten = scores[best] < scores[policy] - noise - NOISE * np.abs(gain)[self.component]
            if beaten.any() and (key := hash(policy.tobytes() + self.anchors.tobytes())) not in seen:
                seen.add(key)
                policy = np.where(beaten, best, policy)
                continue
            # A better class that takes longer to reach than a restart shows as a pit in the bias.
            lowest = leaders(-bias, self.component)
            scale = np.abs(gain) + np.abs(cost[policy[lowest]])
            if moves >= _MOST_MOVES or not (pit := -leak * bias[lowest] > np.sqrt(ROUGH) * scale).any():
                break
            self.anchors, moves = np.where(pit, lowest, self.anchors), moves + _MOST_MOVES // 8
        return Optimum(policy, bias)

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """The bias of a second problem, whose costs are what the first leaves over, less a margin."""
        slack, margin = slacks(self.process, cost, gross, (found.bias,), 0)
        residual = (
            slack - slack[found.policy[self.anchors]][self.component[self.process.owner]] - 1.5 * margin
        )
        finer = GainIteration(self.process, self.component, self.clock)
        finer.anchors, finer._strategy = self.anchors, self._strategy
        return (finer._iterate(residual, found.policy, self._leaks[-1]).bias,)


class RelativeValueIteration(Gains):
    """h ← h + (Th − h) / 2, which no period can upset.

    The gain lies between the least and the most of Th − h.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        super().__init__(process, component, clock)
        self._bias = np.zeros(process.size)

    def optimum(self, cost: Floats) -> Optimum:
        process, bias, pace = self.process, self._bias, Pace(self.process.size, self.clock)
        stride = 0.5 / (process.leave.max(initial=0) or 1)
        while True:
            self.iterations += 1
            scores = cost + process.moves @ bias - process.leave * bias[process.owner]
            gains = np.minimum.reduceat(scores, process.first[:-1])
            level = gains[self.anchors][self.component]
            tolerance = SIGNIFICANT * np.abs(level) + ROUNDING * (
                np.abs(bias).max() / stride + np.abs(cost).min()
            )
            if not pace.goes_on(np.abs(gains - level), tolerance):
                self._bias = bias
                return Optimum(process.argmin(scores), bias)
            bias = bias + stride * (gains - level)
