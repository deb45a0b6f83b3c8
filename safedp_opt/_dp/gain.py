"""The least long-run average in each of several end components, by policy iteration or by value iteration."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.duals import slacks
from safedp_opt._clock import Clock
from safedp_opt._dp.value_iteration import Pace
from safedp_opt._markov import graph, paths
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.longrun import best_classes, leaders, slowest, until_return
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import NOISE, ROUNDING, SIGNIFICANT
from safedp_opt._tuning import DWARFED, LEAKS, NEAR, NUDGE, ROUGH

_MOST_ROUNDS, _MOST_MOVES, _CRAWL = 1000, 40, 12
_SWEEPS, _EVENING_SWEEPS, _FEW_SWITCHES = 15, 100, 16
_RARE = 100  # an anchor is moved to a state that is visited so many times as often
_TIES = 100  # the restarts shift a score by about so many times their chance
_STEEP = 1000  # a bias worth so many steps may come from a region that holds the chain


class Optimum(NamedTuple):
    policy: Ints
    bias: Floats
    visits: Floats | None = None
    """In proportion to the policy's shares of the time, roughly."""
    classes: tuple[Ints, Floats] | None = None
    """The states in which it settles and their shares of the time, if those are known to the last digits."""


def sent(process: Process, policy: Ints, lost: Mask) -> Ints:
    """The `lost` states head for the others. Improvement would take a round for each step of the way."""
    if lost.any():
        inner, pairs = process.restrict(np.flatnonzero(lost))
        policy, length = policy.copy(), np.ones(inner.pairs)
        policy[lost] = pairs[paths.heading(inner, paths.tries_to(inner, inner.exit), length)]
    return policy


class _Evaluated(NamedTuple):
    """A policy's chain until it returns to an anchor, or restarts with the chance `leak`."""

    key: int
    leak: float
    green: Green
    visits: Floats


class Gains(ABC):
    """`component` numbers the states of `process` from zero.

    Within each, every state can reach every other.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        self.process, self.component, self.clock, self.iterations = process, component, clock, 0
        self.anchors: Ints = np.unique(component, return_index=True)[1]
        """In each component, the state at which the bias is zero."""
        self._stride = 1 / (process.leave.max(initial=0) or 1)

    def _scores(self, cost: Floats, bias: Floats) -> Floats:
        scores: Floats = cost - self.process.laplacian @ bias
        return scores

    def evened(self, cost: Floats, bias: Floats) -> Floats:
        """What value iteration adds to a bias. It spreads an error at a rare state, which lifts the bound."""
        scores, step = cost + self.process.drift(bias)[0], np.zeros(len(bias))
        gains = self.process.least(scores)
        scores -= gains[leaders(-gains, self.component)][self.component[self.process.owner]]
        for _ in range(_EVENING_SWEEPS):
            self.clock.check()
            step += self._stride / 2 * self.process.least(self._scores(scores, step))
        return step

    @abstractmethod
    def optimum(self, cost: Floats, roughly: bool = False) -> Optimum:
        """Each call starts from where the last one ended. `roughly` will do to steer by."""

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """What to add to the bias, exactly, so that its own rounding costs the bound nothing."""
        return ()


class GainIteration(Gains):
    """Policy iteration on a model that restarts at the anchor now and then, so that nothing overflows.

    The anchors follow the best class of the policy, and states that do not get there soon are sent there.
    So in the end the restarts change nothing.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock, room: float = 0.0) -> None:
        """The bias may prove a gain that is lower by the share `room`."""
        super().__init__(process, component, clock)
        self._room = room
        self.policy: Ints | None = None
        self._strategy, self._leaks = Strategy(), [leak * slowest(process) for leak in LEAKS]
        self._guesses = np.zeros((2, process.size))
        self._latest: _Evaluated | None = None

    def optimum(self, cost: Floats, roughly: bool = False) -> Optimum:
        if (policy := self.policy) is None:
            greedy = self._look_ahead(cost, np.zeros(self.process.size), self.process.argmin(cost))
            policy = self._joined(cost, greedy)
        elif not cost.any():
            return Optimum(policy, np.zeros(self.process.size))
        for leak in self._leaks[: 1 if roughly else None]:
            found = self._iterate(cost, policy, leak)
            self.policy = policy = found.policy
        return found._replace(classes=self._classes(policy))

    def _evaluated(self, policy: Ints, leak: float) -> _Evaluated:
        """A search starts with the policy that the last one ended with, and so with its factors."""
        key = self._key(policy)
        if self._latest is None or self._latest.key != key or self._latest.leak > leak:
            self._latest = None  # factors are large
            green = Green(until_return(self.process.select(policy), self.anchors, leak), self._strategy)
            visits = self._solve(green, mask_of(self.anchors, self.process.size) * 1.0, True, leak)
            self._latest = _Evaluated(key, leak, green, visits)
        return self._latest

    def _classes(self, policy: Ints) -> tuple[Ints, Floats] | None:
        """None unless every state returns so soon that the restarts change no digit."""
        if self._latest is None or self._latest[:2] != (self._key(policy), self._leaks[-1]):
            return None
        (_, leak, green, visits), chain = self._latest, self.process.select(policy)
        is_waiting = mask_of(self.anchors, chain.size) & (chain.leave == 0)
        if not green.is_direct or leak * green.apply(1.0 - is_waiting).max() > ROUNDING:
            return None
        states = np.flatnonzero(graph.reachable(chain, self.anchors))
        return states, (visits / np.bincount(self.component, visits)[self.component])[states]

    def _iterate(self, cost: Floats, policy: Ints, leak: float) -> Optimum:
        """Under `policy`, every state must be able to reach its anchor."""
        process, seen, moves, has_sent = self.process, set(), 0, False
        for rounds in range(_MOST_ROUNDS):
            self.clock.check()
            self.iterations += 1
            _, own_leak, green, visits = self._evaluated(policy, leak)
            common = leaders(visits, self.component)
            if moves < _MOST_MOVES and (rare := visits[common] > _RARE * visits[self.anchors]).any():
                self.anchors, moves = np.where(rare, common, self.anchors), moves + 1
                policy = self._connected(policy)
                continue
            cycles = np.bincount(self.component, visits)
            gain = (np.bincount(self.component, visits * cost[policy]) / cycles)[self.component]
            # Where a distant class ties with this one, its region would grow by a state a round, across the
            # whole model. Against a gain that is a hair lower, waiting there soon costs more than it saves.
            lowered = gain - (rounds > _CRAWL) * self._room * np.abs(gain)
            bias = self._solve(green, cost[policy] - lowered, False, leak)
            bias[self.anchors] = 0
            found = Optimum(policy, bias, visits)
            lost, pits = self._held(green, own_leak, bias, np.abs(gain) + np.abs(cost[policy]))
            if moves < _MOST_MOVES and not np.array_equal(pits, self.anchors):
                self.anchors, moves, has_sent = pits, moves + 1, False
                policy = self._connected(policy)
                continue
            if lost.any() and not has_sent:
                policy, has_sent = sent(process, policy, lost), True
                continue
            if lost.any() and leak > self._leaks[-1]:  # it has learnt to wait for a restart
                return Optimum(sent(process, policy, lost), bias)
            # The restarts themselves break ties, by amounts that are not worth a round.
            noise = max(ROUNDING if green.is_direct else NUDGE, _TIES * leak)
            better = self._greedy(cost, bias, policy, noise, NOISE * np.abs(gain))
            if not (switches := np.count_nonzero(better != policy)) or (key := self._key(policy)) in seen:
                break
            seen.add(key)
            if switches <= _FEW_SWITCHES:
                policy = self._joined(cost, better)
                continue
            ahead = self._look_ahead(cost - gain[process.owner], bias, better)
            policy = self._joined(cost, better if self._key(ahead) in seen else ahead, (better, gain))
        return found

    def _solve(self, green: Green, rhs: Floats, transposed: bool, leak: float) -> Floats:
        """Only the last pass needs every digit. The others start from the solution for the policy before."""
        if leak == self._leaks[-1]:
            return green.visits(rhs) if transposed else green.apply(rhs)
        found = self._guesses[int(transposed)] = green.improve(
            rhs, self._guesses[int(transposed)], transposed
        )
        return found

    def _joined(self, cost: Floats, policy: Ints, plain: tuple[Ints, Floats] | None = None) -> Ints:
        """The policy with only its best class in each component.

        Sending states there undoes their progress. So where that class merely ties with the gain so far, as
        it may after looking ahead, the `plain` improvement is taken.
        """
        if (reach := graph.reaching(chain := self.process.select(policy), self.anchors)).all():
            return policy
        states, shares = best_classes(chain, cost[policy], self.component)
        home, steps = self.component[states], shares * cost[policy[states]]
        if plain is not None:
            better, gain = plain
            tied = np.bincount(home, steps + DWARFED * np.abs(steps)) >= gain[self.anchors]
            if (undone := (tied & mask_of(self.component[~reach], len(tied)))[self.component]).any():
                return self._joined(cost, np.where(undone, better, policy))
        self.anchors = states[leaders(shares, home)]
        return self._connected(policy)

    def _held(self, green: Green, leak: float, bias: Floats, scale: Floats) -> tuple[Mask, Ints]:
        """The states that restart sooner than they reach the anchor; and the anchors, moved if that pays.

        A region that holds the chain so long is as good as a closed class. A better one is a pit in the bias.
        """
        if not (steep := np.abs(bias) > _STEEP * scale).any():
            return steep, self.anchors
        lost, lowest = green.apply(np.full(len(bias), leak)) > 0.5, leaders(-bias, self.component)
        lost[self.anchors] = False
        return lost, np.where((lost & steep)[lowest], lowest, self.anchors)

    def _key(self, policy: Ints) -> int:
        return hash(policy.tobytes() + self.anchors.tobytes())

    def _greedy(
        self, cost: Floats, bias: Floats, held: Ints, noise: float, floor: Floats | float = 0
    ) -> Ints:
        """The best pair at each state, that of `held` unless it is clearly beaten."""
        process, scores = self.process, self._scores(cost, bias)
        best = process.argmin(scores)
        states = np.flatnonzero((gains := scores[held] - floor - scores[best]) > 0)
        rivals = process.select(pairs := np.append(best[states], held[states]))
        sizes = np.abs(cost[pairs]) + rivals.moves @ np.abs(bias) + rivals.leave * np.abs(bias[rivals.owner])
        clear, policy = states[gains[states] > noise * sizes.reshape(2, -1).sum(axis=0)], held.copy()
        policy[clear] = best[clear]
        return policy

    def _look_ahead(self, cost: Floats, bias: Floats, held: Ints) -> Ints:
        """The greedy policy after steps of value iteration that take about as long as an evaluation."""
        for _ in range(_SWEEPS):
            self.clock.check()
            bias = bias + self._stride * self.process.least(self._scores(cost, bias))
        return self._greedy(cost, bias, held, ROUGH)

    def _connected(self, policy: Ints) -> Ints:
        return sent(self.process, policy, ~graph.reaching(self.process.select(policy), self.anchors))

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """The bias of a second problem, whose costs are what the first leaves over, less a margin."""
        slack, margin = slacks(self.process, cost, gross, (found.bias,), 0)
        level = slack[found.policy[self.anchors]][self.component]
        # To use up the room that the restarts leave would take a second bias as large as the first.
        level += (1 - NEAR) * self._leaks[-1] * np.maximum(found.bias, 0)
        residual = slack - level[self.process.owner] - 1.5 * margin
        finer = GainIteration(self.process, self.component, self.clock)
        finer.anchors, finer._strategy, finer._latest = self.anchors, self._strategy, self._latest
        return (finer._iterate(residual, found.policy, self._leaks[-1]).bias,)


class RelativeValueIteration(Gains):
    """h ← h + (Th − h) / 2, which no period can upset.

    The gain lies between the least and the most of Th − h.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        super().__init__(process, component, clock)
        self._bias = np.zeros(process.size)

    def optimum(self, cost: Floats, roughly: bool = False) -> Optimum:
        process, bias, pace = self.process, self._bias, Pace(self.process.size, self.clock)
        stride = self._stride / 2
        while True:
            self.iterations += 1
            gains = self.process.least(scores := self._scores(cost, bias))
            level = gains[self.anchors][self.component]
            tolerance = SIGNIFICANT * np.abs(level) + ROUNDING * (
                np.abs(bias).max() / stride + np.abs(cost).min()
            )
            if not pace.goes_on(np.abs(gains - level), tolerance):
                self._bias = bias
                return Optimum(process.argmin(scores), bias)
            bias = bias + stride * (gains - level)
