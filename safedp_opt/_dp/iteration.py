"""Policy iteration and value iteration for a weighted sum of costs, over the policies that stop.

Both descend from the value of a policy that stops. From above, a free loop cannot pass for an
optimum, and a loop of negative cost shows itself as a greedy policy that no longer stops.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.bellman import Bellman
from safedp_opt._markov import graph, loops, paths
from safedp_opt._markov.elimination import Inaccurate
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import ACCURACY, CANCELLED, SIGNIFICANT
from safedp_opt._tuning import DWARFED

_KEPT_ENTRIES = 30_000_000  # of the latest factors, since the visits of those columns may be asked for
_FEW_SWITCHES = 16
_MOST_STALLS = 20  # rounds in a row that change the policy but improve no value beyond rounding


class _Totals:
    totals: Floats

    @property
    def cost(self) -> float:
        return float(self.totals[0])

    @property
    def usage(self) -> Floats:
        """One total for each constraint."""
        return self.totals[1:]


@dataclass(eq=False)
class Column(_Totals):
    """A pure policy that stops from every state, evaluated: a vertex of the occupation LP."""

    policy: Ints
    values: Floats
    """(amounts, states)"""
    totals: Floats
    """The values from the start."""
    rough: bool = False
    """Whether the values come from an iterative solve that was stopped at about ten digits."""
    green: Green | None = None
    visits: Floats | None = None


@dataclass(eq=False)
class Ray(_Totals):
    """A flow that circulates for ever, and what one unit of it adds to each total."""

    flow: Floats
    totals: Floats


class PolicyIteration:
    """Exact evaluations, with Gauss-Seidel sweeps between them to find the next policy."""

    def __init__(
        self, process: Process, amounts: Floats, start: Floats, clock: Clock, layers: Ints | None = None
    ) -> None:
        self.process, self.amounts, self.start, self.clock = process, amounts, start, clock
        self.bellman = Bellman(process, layers)
        self.strategy = Strategy()
        self.iterations = 0
        self._factorised: deque[Column] = deque()

    def green(self, policy: Ints) -> Green:
        return Green(self.process.select(policy), self.strategy)

    def evaluate(self, policy: Ints, near: Column | None = None) -> Column:
        """The column of a policy that stops. Iterative solves begin from the values of `near`."""
        each = max(self.strategy.fill, 20 * self.process.size)
        while len(self._factorised) > min(_KEPT_ENTRIES // each, 3):
            self._factorised.popleft().green = None
        green = self.green(policy)
        amounts = self.amounts.take(policy, axis=1)
        values = np.array(
            list(map(green.apply, amounts) if near is None else map(green.improve, amounts, near.values))
        )
        column = Column(policy, values, values @ self.start, green.iterative and near is not None, green)
        self._factorised.append(column)
        return column

    def visits(self, column: Column) -> Floats:
        if column.visits is None:
            column.visits = (column.green or self.green(column.policy)).visits(self.start)
        return column.visits

    def release(self) -> None:
        """Free the factors that are held."""
        while self._factorised:
            self._factorised.pop().green = None

    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column] = ()
    ) -> Iterator[Column | Ray]:
        """Ever better columns for the cost `multipliers @ amounts`, up to the optimum or a negative loop."""
        cost = multipliers @ self.amounts
        waits = np.flatnonzero((self.process.leave == 0) & (cost < 0))
        for pair in waits:
            if loop := self._loop_if_negative(np.array([pair]), np.ones(1), multipliers):
                yield loop
                return
        jump_costs = self.bellman.jump_costs(cost)
        value = multipliers @ column.values
        seen, stalls = {hash(column.policy.tobytes())}, 0
        while stalls < _MOST_STALLS:
            self.clock.check()
            beaten = self.bellman.beaten(self.bellman.scores(jump_costs, value), value, column.policy)[0]
            if not beaten.any():
                return
            ceiling = np.min([value, *(multipliers @ other.values for other in others)], axis=0)
            ahead = self._look_ahead(jump_costs, ceiling, few=bool(beaten.sum() <= _FEW_SWITCHES))
            step = self._follow(self.bellman.scores(jump_costs, ahead), ahead, column.policy, multipliers)
            better = None if isinstance(step, Ray) else self._evaluate_new(step, column, seen)
            if better is None and not isinstance(step, Ray):
                step = self._follow(self.bellman.scores(jump_costs, value), value, column.policy, multipliers)
                better = None if isinstance(step, Ray) else self._evaluate_new(step, column, seen)
            if isinstance(step, Ray):
                yield step
            if better is None:
                return
            column, others, previous, value = better, (), value, multipliers @ better.values
            stalls = 0 if (previous - value > ACCURACY * np.abs(value)).any() else stalls + 1
            yield column

    def optimum(self, multipliers: Floats, column: Column, others: Sequence[Column] = ()) -> Column | Ray:
        found: Column | Ray = column
        for found in self.improvements(multipliers, column, others):  # noqa: B007
            pass
        return found

    def greedy(self, multipliers: Floats, value: Floats, fallback: Ints) -> Ints:
        """A policy that stops and is as greedy for `value` as that allows. `fallback` must stop."""
        scores = self.bellman.scores(self.bellman.jump_costs(multipliers @ self.amounts), value)
        policy, noise = self.bellman.greedy(scores, value, fallback)
        return untrapped(self.process, policy, self.bellman.near_best(scores, 1e4 * noise), fallback)

    def _look_ahead(self, jump_costs: Floats, value: Floats, few: bool) -> Floats:
        """Sweep for about half as long as an evaluation takes; both are estimated in microseconds."""
        self.iterations += 1
        if few:  # next to the optimum, sweeps would only confirm the switches
            return value
        size, entries = self.process.size, self.process.moves.nnz
        sweep = 10 * len(self.bellman.blocks) + entries / 500 + size / 50
        evaluation = 800 + (
            0.8 * size if self.strategy.iterative else 0.09 * max(self.strategy.fill, 2 * size)
        )
        return self.bellman.sweep(jump_costs, value, int(np.clip(evaluation / sweep / 2, 2, 200)))

    def _evaluate_new(self, policy: Ints, near: Column, seen: set[int]) -> Column | None:
        key = hash(policy.tobytes())
        if key in seen:
            return None
        seen.add(key)
        return self.evaluate(policy, near)

    def _follow(self, scores: Floats, value: Floats, held: Ints, multipliers: Floats) -> Ints | Ray:
        """The greedy policy; if it does not stop, its negative loop, or else a way out through the ties."""
        policy, noise = self.bellman.greedy(scores, value, held)
        if (multipliers @ self.amounts.take(policy, axis=1)).min() > DWARFED * np.abs(value).max():
            return policy  # from above, a policy that loops at such costs cannot be greedy
        chain = self.process.select(policy)
        label = loops.closed_classes(chain)
        if label.max() < 0:
            return policy
        suspects = np.unique(label[(multipliers @ self.amounts[:, policy] < 0) & (label >= 0)])
        for suspect in suspects:
            members = np.flatnonzero(label == suspect)
            if loop := self._loop_if_negative(policy[members], _stationary(chain, members), multipliers):
                return loop
        return untrapped(self.process, policy, self.bellman.near_best(scores, noise), held)

    def _loop_if_negative(self, pairs: Ints, visits: Floats, multipliers: Floats) -> Ray | None:
        totals = self.amounts[:, pairs] @ visits
        gross = np.abs(self.amounts[:, pairs]) @ visits
        totals[np.abs(totals) <= CANCELLED * gross] = 0
        if multipliers @ totals >= -SIGNIFICANT * (multipliers @ gross):
            return None
        flow = np.zeros(self.process.pairs)
        flow[pairs] = visits
        return Ray(flow, totals)


class ValueIteration(PolicyIteration):
    """Synchronous Bellman steps in batches, until no action improves on the greedy policy's exact value."""

    _BATCH = 256

    def _look_ahead(self, jump_costs: Floats, value: Floats, few: bool) -> Floats:
        for _ in range(self._BATCH):
            self.clock.check()
            self.iterations += 1
            value, before = self.bellman.step(jump_costs, value), value
            if np.array_equal(value, before):
                break
        return value


def untrapped(process: Process, policy: Ints, preferred: Mask, fallback: Ints) -> Ints:
    """`policy`, changed where it cannot exit: to `preferred` pairs if they suffice, else to `fallback`."""
    trapped = np.flatnonzero(~graph.can_exit(process.select(policy)))
    if not trapped.size:
        return policy
    inner, pairs = process.restrict(trapped)
    length = np.where(preferred[pairs], 1.0, np.where(np.isin(pairs, fallback[trapped]), 1e12, np.inf))
    policy = policy.copy()
    policy[trapped] = pairs[paths.stopping_policy(inner, length)]
    return policy


def _stationary(chain: Process, members: Ints) -> Floats:
    """The long-run share of time in each state of a closed class, from the visits between two returns."""
    returns = chain.moves[members[:1]].toarray()[0, members[1:]]
    visits = np.append(1.0, Green(chain.restrict(members[1:])[0]).visits(returns))
    if not np.isfinite(visits.sum()):
        raise Inaccurate("a loop takes too long to return for floating point")
    return np.asarray(visits / visits.sum())
