"""Policy iteration and value iteration for a weighted sum of costs, over the policies that stop.

Both descend from the value of a policy that stops. From above, a free loop cannot pass for an
optimum, and a loop of negative cost shows itself as a greedy policy that no longer stops.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.clock import Clock
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.green import Green, Method
from safedp_opt._analysis.process import Process
from safedp_opt._dp.bellman import Bellman
from safedp_opt._model.types import Floats, Ints, Mask

_KEPT_ENTRIES = 30_000_000  # of the latest factors, since the visits of those plans may be asked for
_MOST_STALLS = 20  # rounds in a row that change the policy but improve no value beyond rounding


@dataclass(eq=False)
class Plan:
    """A pure policy that stops from every state, evaluated."""

    policy: Ints
    values: Floats
    """(amounts, states)"""
    totals: Floats
    """The values from the start."""
    rough: bool = False
    """Whether the values come from an iterative solve that was stopped at about ten digits."""
    green: Green | None = None
    visits: Floats | None = None


@dataclass(frozen=True, eq=False)
class Loop:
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
        self.method = Method()
        self.iterations = 0
        self._factorised: deque[Plan] = deque()

    def green(self, policy: Ints) -> Green:
        return Green(self.process.select(policy), self.method)

    def evaluate(self, policy: Ints, near: Plan | None = None) -> Plan:
        """The plan of a policy that stops. Iterative solves begin from the values of `near`."""
        each = max(self.method.fill, 20 * self.process.size)
        while len(self._factorised) > min(_KEPT_ENTRIES // each, 3):
            self._factorised.popleft().green = None
        green = self.green(policy)
        amounts = self.amounts.take(policy, axis=1)
        values = np.array(
            list(map(green.apply, amounts) if near is None else map(green.improve, amounts, near.values))
        )
        plan = Plan(policy, values, values @ self.start, green.iterative and near is not None, green)
        self._factorised.append(plan)
        return plan

    def visits(self, plan: Plan) -> Floats:
        if plan.visits is None:
            plan.visits = (plan.green or self.green(plan.policy)).visits(self.start)
        return plan.visits

    def release(self) -> None:
        """Free the factors that are held."""
        while self._factorised:
            self._factorised.pop().green = None

    def improvements(self, weights: Floats, plan: Plan, others: Sequence[Plan] = ()) -> Iterator[Plan | Loop]:
        """Ever better plans for the cost `weights @ amounts`, up to the optimum or a negative loop."""
        cost = weights @ self.amounts
        waits = np.flatnonzero((self.process.leave == 0) & (cost < 0))
        for pair in waits:
            if loop := self._loop_if_negative(np.array([pair]), np.ones(1), weights):
                yield loop
                return
        jump_costs = self.bellman.jump_costs(cost)
        value = weights @ plan.values
        seen, stalls = {hash(plan.policy.tobytes())}, 0
        while stalls < _MOST_STALLS:
            self.clock.check()
            # At a new price the plan is rarely optimal, so the first round does not stop to ask.
            if len(seen) > 1 and self.bellman.is_greedy(
                self.bellman.scores(jump_costs, value), value, plan.policy
            ):
                return
            ceiling = np.min([value, *(weights @ other.values for other in others)], axis=0)
            ahead = self._look_ahead(jump_costs, ceiling)
            step = self._follow(self.bellman.scores(jump_costs, ahead), ahead, plan.policy, weights)
            better = None if isinstance(step, Loop) else self._evaluate_new(step, plan, seen)
            if better is None and not isinstance(step, Loop):
                step = self._follow(self.bellman.scores(jump_costs, value), value, plan.policy, weights)
                better = None if isinstance(step, Loop) else self._evaluate_new(step, plan, seen)
            if isinstance(step, Loop):
                yield step
            if better is None:
                return
            plan, others, previous, value = better, (), value, weights @ better.values
            stalls = 0 if (previous - value > 1e-11 * np.abs(value)).any() else stalls + 1
            yield plan

    def optimum(self, weights: Floats, plan: Plan, others: Sequence[Plan] = ()) -> Plan | Loop:
        found: Plan | Loop = plan
        for found in self.improvements(weights, plan, others):  # noqa: B007
            pass
        return found

    def greedy(self, weights: Floats, value: Floats, fallback: Ints) -> Ints:
        """A policy that stops and is as greedy for `value` as that allows. `fallback` must stop."""
        scores = self.bellman.scores(self.bellman.jump_costs(weights @ self.amounts), value)
        policy, noise = self.bellman.greedy(scores, value, fallback)
        return untrapped(self.process, policy, self.bellman.near_best(scores, 1e4 * noise), fallback)

    def _look_ahead(self, jump_costs: Floats, value: Floats) -> Floats:
        """Sweep for about half as long as an evaluation takes; both are estimated in microseconds."""
        self.iterations += 1
        size, entries = self.process.size, self.process.moves.nnz
        sweep = 10 * len(self.bellman.blocks) + 0.002 * entries + 0.02 * size
        evaluation = 800 + (0.8 * size if self.method.iterative else 0.09 * max(self.method.fill, 2 * size))
        return self.bellman.sweep(jump_costs, value, int(np.clip(evaluation / sweep / 2, 2, 200)))

    def _evaluate_new(self, policy: Ints, near: Plan, seen: set[int]) -> Plan | None:
        key = hash(policy.tobytes())
        if key in seen:
            return None
        seen.add(key)
        return self.evaluate(policy, near)

    def _follow(self, scores: Floats, value: Floats, held: Ints, weights: Floats) -> Ints | Loop:
        """The greedy policy; if it does not stop, its negative loop, or else a way out through the ties."""
        policy, noise = self.bellman.greedy(scores, value, held)
        if (weights @ self.amounts.take(policy, axis=1)).min() > 1e-6 * np.abs(value).max():
            return policy  # from above, a policy that loops at such costs cannot be greedy
        chain = self.process.select(policy)
        label = graph.closed_classes(chain)
        if label.max() < 0:
            return policy
        suspects = np.unique(label[(weights @ self.amounts[:, policy] < 0) & (label >= 0)])
        for suspect in suspects:
            members = np.flatnonzero(label == suspect)
            if loop := self._loop_if_negative(policy[members], _stationary(chain, members), weights):
                return loop
        return untrapped(self.process, policy, self.bellman.near_best(scores, noise), held)

    def _loop_if_negative(self, pairs: Ints, visits: Floats, weights: Floats) -> Loop | None:
        totals = self.amounts[:, pairs] @ visits
        gross = np.abs(self.amounts[:, pairs]) @ visits
        totals[np.abs(totals) <= 1e-15 * gross] = 0
        if weights @ totals >= -1e-12 * (weights @ gross):
            return None
        flow = np.zeros(self.process.pairs)
        flow[pairs] = visits
        return Loop(flow, totals)


class ValueIteration(PolicyIteration):
    """Synchronous Bellman steps in batches, until no action improves on the greedy policy's exact value."""

    _BATCH = 256

    def _look_ahead(self, jump_costs: Floats, value: Floats) -> Floats:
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
    policy[trapped] = pairs[graph.stopping_policy(inner, length)]
    return policy


def _stationary(chain: Process, members: Ints) -> Floats:
    """The long-run share of time in each state of a closed class, from the visits between two returns."""
    returns = chain.moves[members[:1]].toarray()[0, members[1:]]
    visits = np.append(1.0, Green(chain.restrict(members[1:])[0]).visits(returns))
    if not np.isfinite(visits.sum()):
        raise Inaccurate("a loop takes too long to return for floating point")
    return np.asarray(visits / visits.sum())
