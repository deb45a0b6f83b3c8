"""The least long-run average cost (the gain) in each of several end components.

Policy iteration or relative value iteration solves the average-cost optimality equation

    g + h(i) = min over k at i of   c(k) + Σ P(k, j) h(j)

for the gain g of each component and the bias h. The bias is zero at one reference state of each component,
which is called its anchor.
"""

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
from safedp_opt._tuning import NEAR, NEGLIGIBLE_SHARE, PERTURBATION, RESTART_PROBABILITIES, SOLVE_ERROR

_MOST_ROUNDS, _MOST_MOVES, _CRAWL = 1000, 40, 12
_SWEEPS, _EVENING_SWEEPS, _FEW_SWITCHES = 15, 100, 16
_RARE = 100  # the anchor moves to a state that is visited this many times as often
_TIES = 100  # restarts perturb an action value by about this multiple of their probability
_STEEP = 1000  # a bias above the cost of this many steps may indicate a nearly closed class


class Optimum(NamedTuple):
    policy: Ints
    bias: Floats
    visits: Floats | None = None
    """Approximately proportional to the policy's stationary distribution in each component."""
    classes: tuple[Ints, Floats] | None = None
    """The recurrent states and their stationary probabilities, if these are known to full precision."""


def redirected(process: Process, policy: Ints, lost: Mask) -> Ints:
    """Redirect the `lost` states along shortest paths to the other states.

    Policy improvement would need one iteration for each step of such a path.
    """
    if lost.any():
        inner, pairs = process.restrict(np.flatnonzero(lost))
        policy, length = policy.copy(), np.ones(inner.pairs)
        policy[lost] = pairs[paths.heading(inner, paths.tries_to(inner, inner.exit), length)]
    return policy


class _Evaluated(NamedTuple):
    """A policy's chain, stopped on return to an anchor and at each step with probability `leak`."""

    key: int
    leak: float
    green: Green
    visits: Floats


class Gains(ABC):
    """A solver of the optimality equation on a process that consists of end components.

    `component` gives the component of each state, numbered from zero. Each component is communicating.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock) -> None:
        self.process, self.component, self.clock, self.iterations = process, component, clock, 0
        self.anchors: Ints = np.unique(component, return_index=True)[1]
        """In each component, the state at which the bias is zero."""
        self._stride = 1 / (process.leave.max(initial=0) or 1)

    def _scores(self, cost: Floats, bias: Floats) -> Floats:
        scores: Floats = cost - self.process.laplacian @ bias
        return scores

    def relative_value_iteration(self, cost: Floats, bias: Floats) -> Floats:
        """Return the change that damped relative value iteration makes to `bias`.

        The least Bellman residual is a lower bound on the gain. The iteration spreads an error at a rarely
        visited state over other states, and so raises that bound.
        """
        scores, step = cost + self.process.drift(bias)[0], np.zeros(len(bias))
        gains = self.process.least(scores)
        scores -= gains[leaders(-gains, self.component)][self.component[self.process.owner]]
        for _ in range(_EVENING_SWEEPS):
            self.clock.check()
            step += self._stride / 2 * self.process.least(self._scores(scores, step))
        return step

    @abstractmethod
    def optimum(self, cost: Floats, roughly: bool = False) -> Optimum:
        """Return a gain-optimal policy and its bias, starting from the result of the previous call.

        If `roughly`, the result need only be accurate enough to guide a search.
        """

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """Return terms whose exact sum with the bias keeps its rounding error from weakening the bound."""
        return ()


class GainIteration(Gains):
    """Howard's policy iteration for the average cost.

    At each step the chain restarts at the anchor with a small probability, so that visits and bias cannot
    overflow. The anchors are moved into the policy's best recurrent class, and states that are slow to reach
    it are redirected there. The restarts therefore have a negligible effect on the final policy.
    """

    def __init__(self, process: Process, component: Ints, clock: Clock, room: float = 0.0) -> None:
        """`room` is the relative amount by which the bound from the bias may fall short of the gain."""
        super().__init__(process, component, clock)
        self._room = room
        self.policy: Ints | None = None
        self._strategy, self._leaks = Strategy(), [leak * slowest(process) for leak in RESTART_PROBABILITIES]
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
        """Evaluate a policy, reusing the latest factorisation if policy and anchors are unchanged."""
        key = self._key(policy)
        if self._latest is None or self._latest.key != key or self._latest.leak > leak:
            self._latest = None  # factors are large
            green = Green(until_return(self.process.select(policy), self.anchors, leak), self._strategy)
            visits = self._solve(green, mask_of(self.anchors, self.process.size) * 1.0, True, leak)
            self._latest = _Evaluated(key, leak, green, visits)
        return self._latest

    def _classes(self, policy: Ints) -> tuple[Ints, Floats] | None:
        """Return the recurrent states and their stationary probabilities, if they are at hand.

        That requires every state to reach its anchor so soon that restarts matter less than rounding.
        """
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
        process, seen, moves, has_redirected = self.process, set(), 0, False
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
            # If a distant class has the same gain, the set of states that lead to it would grow by one
            # state per iteration. Against a slightly lower gain, time spent in that class has a net cost.
            lowered = gain - (rounds > _CRAWL) * self._room * np.abs(gain)
            bias = self._solve(green, cost[policy] - lowered, False, leak)
            bias[self.anchors] = 0
            found = Optimum(policy, bias, visits)
            lost, pits = self._held(green, own_leak, bias, np.abs(gain) + np.abs(cost[policy]))
            if moves < _MOST_MOVES and not np.array_equal(pits, self.anchors):
                self.anchors, moves, has_redirected = pits, moves + 1, False
                policy = self._connected(policy)
                continue
            if lost.any() and not has_redirected:
                policy, has_redirected = redirected(process, policy, lost), True
                continue
            if lost.any() and leak > self._leaks[-1]:  # the policy exploits the restarts
                return Optimum(redirected(process, policy, lost), bias)
            # The restarts break ties by small amounts, which do not justify another iteration.
            noise = max(ROUNDING if green.is_direct else PERTURBATION, _TIES * leak)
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
        """Solve for the bias, or for the visits if `transposed`.

        Only the last pass needs full precision. Earlier ones refine the solution for the previous policy.
        """
        if leak == self._leaks[-1]:
            return green.visits(rhs) if transposed else green.apply(rhs)
        found = self._guesses[int(transposed)] = green.improve(
            rhs, self._guesses[int(transposed)], transposed
        )
        return found

    def _joined(self, cost: Floats, policy: Ints, plain: tuple[Ints, Floats] | None = None) -> Ints:
        """Make the policy unichain in each component, by keeping only its best recurrent class.

        Redirecting states to that class discards their improvements. `plain` holds the ordinary improved
        policy and the current gain. That policy is used instead in a component whose best class does not
        lower the gain, as can happen after a look-ahead.
        """
        if (reach := graph.reaching(chain := self.process.select(policy), self.anchors)).all():
            return policy
        states, shares = best_classes(chain, cost[policy], self.component)
        home, steps = self.component[states], shares * cost[policy[states]]
        if plain is not None:
            better, gain = plain
            tied = np.bincount(home, steps + NEGLIGIBLE_SHARE * np.abs(steps)) >= gain[self.anchors]
            if (undone := (tied & mask_of(self.component[~reach], len(tied)))[self.component]).any():
                return self._joined(cost, np.where(undone, better, policy))
        self.anchors = states[leaders(shares, home)]
        return self._connected(policy)

    def _held(self, green: Green, leak: float, bias: Floats, scale: Floats) -> tuple[Mask, Ints]:
        """Return the states that usually restart before they reach the anchor, and the new anchors.

        Such states form a nearly closed class. If its gain is lower than the anchor's, its bias is very
        negative, and the anchor moves to the state of least bias.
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
        """Return the greedy policy. A state keeps its pair in `held` unless another is clearly better."""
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
        return self._greedy(cost, bias, held, SOLVE_ERROR)

    def _connected(self, policy: Ints) -> Ints:
        return redirected(self.process, policy, ~graph.reaching(self.process.select(policy), self.anchors))

    def correction(self, cost: Floats, gross: Floats, found: Optimum) -> tuple[Floats, ...]:
        """Refine the bias by solving a second problem, whose costs are the residuals less a margin."""
        slack, margin = slacks(self.process, cost, gross, (found.bias,), 0)
        level = slack[found.policy[self.anchors]][self.component]
        # Leave out the slack that is due to restarts: removing it takes a correction as large as the bias.
        level += (1 - NEAR) * self._leaks[-1] * np.maximum(found.bias, 0)
        residual = slack - level[self.process.owner] - 1.5 * margin
        finer = GainIteration(self.process, self.component, self.clock)
        finer.anchors, finer._strategy, finer._latest = self.anchors, self._strategy, self._latest
        return (finer._iterate(residual, found.policy, self._leaks[-1]).bias,)


class RelativeValueIteration(Gains):
    """White's relative value iteration, with Schweitzer's aperiodicity transformation.

    The update is h ← h + τ (Th − h − g), where g is Th − h at the anchor and τ is half the reciprocal of the
    largest probability of leaving a state. The gain lies between the minimum and the maximum of Th − h
    (Odoni's bounds), and the iteration stops when these agree.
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
