"""Howard's policy iteration for a weighted sum of costs, over the policies that stop (proper policies).

It alternates the evaluation V = c_π + Q_π V with the improvement π(i) = argmin over k at i of c(k) + Σ Q(k,
j) V(j). The first policy stops, so the values decrease towards the optimum from above. A zero-cost cycle then
cannot be mistaken for an optimum, and a negative-cost cycle appears as a greedy policy that no longer stops.
"""

import copy
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.bellman import Bellman
from safedp_opt._dp.columns import Column, Ray, made_proper
from safedp_opt._dp.iteration import Iteration
from safedp_opt._markov import loops
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import ACCURACY, CANCELLED
from safedp_opt._tuning import COARSE_ACCURACY, FINE_ACCURACY, NEGLIGIBLE_SHARE

_KEPT_ENTRIES = 30_000_000  # nonzeros of recent factorisations, kept to compute visits later
_EVEN = 20  # the greatest ratio of the largest amount to the mean amount per step in `_is_even`
_FEW_SWITCHES = 16
_CRAWL = 2  # after this many iterations in a row with few switches, the look-ahead resumes
_MOST_STALLS = 20  # rounds in a row that change the policy but improve no value beyond rounding


class PolicyIteration(Iteration):
    """Policy iteration with Gauss-Seidel sweeps between evaluations, to find a better next policy."""

    def __init__(
        self, process: Process, amounts: Floats, start: Floats, clock: Clock, layers: Ints | None = None
    ) -> None:
        super().__init__(process, amounts, start, clock)
        self.bellman = Bellman(process, layers)
        self.strategy = Strategy()
        self._factorised: deque[Column] = deque()
        self._latest: tuple[Ints, Process] | None = None

    def with_amounts(self, amounts: Floats, tolerance: float = FINE_ACCURACY) -> "PolicyIteration":
        """Return a solver for other amounts that shares this one's Bellman operator and solve strategy.

        Its iterative solves stop at `tolerance`.
        """
        other = copy.copy(self)
        other.amounts, other.tolerance, other.iterations, other._factorised = amounts, tolerance, 0, deque()
        return other

    def priced(self, multipliers: Floats, tolerance: float = FINE_ACCURACY) -> "PolicyIteration":
        """Return a solver for the single cost `multipliers @ amounts`."""
        return self.with_amounts((multipliers @ self.amounts)[None], tolerance)

    def reweighed(self, column: Column) -> Column:
        """Evaluate a column's policy for this solver's amounts, reusing its factorisation if any."""
        return self._column(column.policy, column.green or self.green(column.policy), column)

    def green(self, policy: Ints) -> Green:
        return Green(self._chain(policy), self.strategy)

    def _chain(self, policy: Ints) -> Process:
        """Return the policy's chain, cached because the test for cycles and the evaluation both need it."""
        if self._latest is None or not np.array_equal(self._latest[0], policy):
            self._latest = (policy.copy(), self.process.select(policy))
        return self._latest[1]

    def evaluate(self, policy: Ints, near: Column | None = None) -> Column:
        each = max(self.strategy.fill, 20 * self.process.size)
        while len(self._factorised) > min(_KEPT_ENTRIES // each, 3):
            self._factorised.popleft().green = None
        return self._column(policy, self.green(policy), near)

    def _column(self, policy: Ints, green: Green, near: Column | None) -> Column:
        amounts = self.amounts.take(policy, axis=1)
        if near is None:
            values = np.array(list(map(green.apply, amounts)))
        else:
            values = green.improve_each(amounts, near.values, self.tolerance)
        error = self.tolerance if green.iterative and near is not None else 0.0
        column = Column(policy, values, values @ self.start, error, green)
        self._factorised.append(column)
        return column

    def visits(self, column: Column) -> Floats:
        if column.visits is None:
            green, guess = column.green or self.green(column.policy), column.rough_visits
            if guess is None and self.strategy.mixed and self.is_iterative:
                guess = green.improve(self.start, 0 * self.start, True, COARSE_ACCURACY)
            if guess is not None and self._is_even(column.policy, guess):
                column.visits = green.improve(self.start, guess, True, CANCELLED)
            else:
                column.visits = green.visits(self.start, guess)
        return column.visits

    def _is_even(self, policy: Ints, visits: Floats) -> bool:
        """Whether no total is dominated by rare states, whose visits would need high relative accuracy."""
        sizes = np.abs(self.amounts.take(policy, axis=1))
        return bool((sizes.max(axis=1) * visits.sum() <= _EVEN * (sizes @ visits)).all())

    @property
    def is_iterative(self) -> bool:
        """Whether linear solves are iterative: cheaper at low accuracy, and without factors to reuse."""
        return self.strategy.iterative

    def release(self) -> None:
        self._latest = None
        while self._factorised:
            self._factorised.pop().green = None

    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column] = ()
    ) -> Iterator[Column | Ray]:
        cost = multipliers @ self.amounts
        waits = np.flatnonzero((self.process.leave == 0) & (cost < 0))
        for pair in waits:
            if loop := self.negative_cycle(np.array([pair]), np.ones(1), multipliers):
                yield loop
                return
        jump_costs = self.bellman.jump_costs(cost)
        value = multipliers @ column.values
        seen, stalls, short_rounds = {hash(column.policy.tobytes())}, 0, 0
        while stalls < _MOST_STALLS:
            self.clock.check()
            beaten = self.bellman.beaten(self.bellman.scores(jump_costs, value), value, column.policy)[0]
            if not beaten.any():
                return
            ceiling = np.min([value, *(multipliers @ other.values for other in others)], axis=0)
            short_rounds = short_rounds + 1 if beaten.sum() <= _FEW_SWITCHES else 0
            ahead = self._look_ahead(jump_costs, ceiling, few=0 < short_rounds <= _CRAWL)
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

    def greedy(self, multipliers: Floats, value: Floats, fallback: Ints) -> Ints:
        """Return a greedy policy for `value`, changed where it would not stop. `fallback` must stop."""
        scores = self.bellman.scores(self.bellman.jump_costs(multipliers @ self.amounts), value)
        policy, noise = self.bellman.greedy(scores, value, fallback)
        return made_proper(self.process, policy, self.bellman.near_best(scores, 1e4 * noise), fallback)

    def _look_ahead(self, jump_costs: Floats, value: Floats, few: bool) -> Floats:
        """Sweep for about half as long as an evaluation takes; both are estimated in microseconds."""
        self.iterations += 1
        if few:  # near the optimum, sweeps would only confirm the switches
            return value
        size, entries = self.process.size, self.process.moves.nnz
        sweep = 10 * len(self.bellman.blocks) + entries / 500 + size / 50
        iterating = (0.5 if self.strategy.mixed else 0.8) * size
        evaluation = 800 + (iterating if self.is_iterative else 0.09 * max(self.strategy.fill, 2 * size))
        return self.bellman.sweep(jump_costs, value, int(np.clip(evaluation / sweep / 2, 2, 200)))

    def _evaluate_new(self, policy: Ints, near: Column, seen: set[int]) -> Column | None:
        key = hash(policy.tobytes())
        if key in seen:
            return None
        seen.add(key)
        return self.evaluate(policy, near)

    def _follow(self, scores: Floats, value: Floats, held: Ints, multipliers: Floats) -> Ints | Ray:
        """Return the greedy policy, or a negative-cost cycle of it.

        If it has other closed classes, it is changed to leave them, by tied pairs where possible.
        """
        policy, noise = self.bellman.greedy(scores, value, held)
        if (multipliers @ self.amounts.take(policy, axis=1)).min() > NEGLIGIBLE_SHARE * np.abs(value).max():
            return policy  # with clearly positive costs, a greedy policy stops
        label = loops.closed_classes(self._chain(policy))
        if label.max() < 0:
            return policy
        if loop := self.negative_class(policy, label, multipliers):
            return loop
        return made_proper(self.process, policy, self.bellman.near_best(scores, noise), held)
