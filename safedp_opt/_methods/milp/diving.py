"""Diving: decide the state where the LP's optimum mixes most, solve again, and back up when that is dear.

It only looks for policies, so its LPs need no proof. They are solved by a rough column generation in
floats, from the columns of the case above, at a small part of the cost of `solve_convex`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, Ray, made_proper, rounded
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Strategy
from safedp_opt._methods.lp.master import FloatMaster, Table
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tuning import DIVING_GAP, NEAR

_MOST_COLUMNS, _KEPT_COLUMNS = 100, 40  # for each case
_SHORTFALL_COST = 1e3  # of a whole limit, in units of the cost


class Vertex(NamedTuple):
    policy: Ints
    totals: Floats
    visits: Floats


class Mix(NamedTuple):
    cost: float
    """With the charge for its shortfall."""
    prices: Floats
    shares: Floats
    shortfall: float


class Case(NamedTuple):
    """The LP over the `allowed` pairs, solved."""

    allowed: Mask
    cost: float
    """A little below its optimum."""
    prices: Floats
    policy: Ints
    """The likeliest actions, and where the flow does not go the best at these prices."""
    flow: Floats
    state: int | None
    """Where mixing shifts the most from one total to another."""
    vertices: list[Vertex]
    """Those in the mixture first."""


class Dive:
    def __init__(self, search: Search, bound: float, clock: Clock) -> None:
        self.ledger, self.problem, self.process = (
            search.ledger,
            search.total_problem,
            search.total_problem.process,
        )
        self.bound, self.clock, self.strategy = bound, clock, Strategy()
        sizes, largest = (
            np.abs(np.append(bound, self.problem.limits)),
            np.abs(self.problem.amounts).max(axis=1),
        )
        self.sizes = np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1))

    def cases(self, seeds: Sequence[Ints], prices: Floats) -> Iterator[Case]:
        """Feasible cases that may beat the incumbent. `seeds` are policies that stop."""
        root = self._solve(np.ones(self.process.pairs, dtype=bool), [], seeds, prices)
        waiting = [root] if root else []
        while waiting:
            case = waiting.pop()
            if case.cost >= self._ceiling:
                return
            yield case
            parts = [part for allowed in self._split(case) if (part := self._narrowed(case, allowed))]
            parts.sort(key=lambda case: -case.cost)
            waiting = sorted(waiting + parts, key=lambda case: -case.cost)
            # Go on down while that stays much nearer to the cheapest open case than to the incumbent.
            if parts and parts[-1].cost <= 0.75 * waiting[-1].cost + 0.25 * self._ceiling:
                waiting.sort(key=lambda case: case is parts[-1])

    def roomiest(self, seeds: Sequence[Ints], prices: Floats) -> Case | None:
        """The optimum furthest inside all the limits, where a rounding has the best chance to meet them."""
        weights = prices * self.sizes[1:] + DIVING_GAP * self.sizes[0]
        prices = _SHORTFALL_COST * weights / weights.sum() * self.sizes[0] / self.sizes[1:]
        return self._solve(np.ones(self.process.pairs, dtype=bool), [], seeds, prices, floor=-1)

    @property
    def _ceiling(self) -> float:
        return float(self.ledger.upper - DIVING_GAP * self.sizes[0])

    def _split(self, case: Case) -> list[Mask]:
        """With only the likeliest pair at the mixing state, and without it."""
        if case.state is None:
            return []
        likeliest = np.arange(self.process.pairs) == case.policy[case.state]
        return [case.allowed & (likeliest | (self.process.owner != case.state)), case.allowed & ~likeliest]

    def _narrowed(self, case: Case, allowed: Mask) -> Case | None:
        if not graph.can_exit(self.process.select(allowed)).all():
            return None
        instead = self.process.argmin(np.where(allowed, -case.flow, np.inf))
        kept = [vertex for vertex in case.vertices if allowed[vertex.policy].all()]
        mixed = [vertex.policy for vertex in case.vertices[: len(case.prices) + 1]]
        seeds = [np.where(allowed[policy], policy, instead) for policy in mixed if not allowed[policy].all()]
        return self._solve(allowed, kept, seeds or mixed[:1], case.prices)

    def _solve(
        self, allowed: Mask, known: list[Vertex], seeds: Sequence[Ints], prices: Floats, floor: float = 0
    ) -> Case | None:
        """None if the case is infeasible, no better than the incumbent, or beyond this rough method.

        With a negative `floor` on the shortfall, room within the limits is rewarded.
        """
        problem, pairs, process = self.problem, np.flatnonzero(allowed), self.process.select(allowed)
        iteration = PolicyIteration(
            process, problem.amounts[:, pairs], problem.start, self.clock, problem.criterion.layers
        )
        iteration.strategy = self.strategy

        def add(column: Column) -> Column:
            known.append(Vertex(pairs[column.policy], column.totals, iteration.visits(column)))
            return column

        with contextlib.suppress(Inaccurate):
            for seed in seeds:
                self.clock.check()
                policy = np.searchsorted(pairs, seed)
                column = add(iteration.evaluate(made_proper(process, policy, allowed[pairs], policy)))
            bound, centre, best = -np.inf, prices, column
            for _ in range(_MOST_COLUMNS):
                found = iteration.optimum(np.append(1, prices), column)
                if isinstance(found, Ray):
                    return None
                column = found if found is column else add(found)
                if (value := float(column.cost + prices @ (column.usage - problem.limits))) > bound:
                    bound, centre, best = value, prices, column
                if bound >= self._ceiling or (mix := self._master(known, floor)) is None:
                    return None
                # The further a case is from the LP's bound, the fewer digits it takes to rank it.
                rough = 0.1 * abs(bound - self.bound) if mix.shortfall <= NEAR else 0
                if mix.cost - bound <= max(DIVING_GAP * self.sizes[0], rough):
                    break
                # The master's prices swing widely, so move only part of the way from the best so far.
                prices = centre + 0.3 * (mix.prices - centre)
            if mix is not None and mix.shortfall <= DIVING_GAP:
                return self._case(
                    allowed, mix._replace(cost=bound, prices=centre), known, pairs[best.policy], best.values
                )
        return None

    def _case(self, allowed: Mask, mix: Mix, known: list[Vertex], best: Ints, values: Floats) -> Case:
        """`best` is the optimal policy at the mixture's prices, and has these `values`."""
        process, flow = self.process, np.zeros(self.process.pairs)
        for j in np.flatnonzero(mix.shares > 0):
            flow[known[j].policy] += mix.shares[j] * known[j].visits
        policy = rounded(process, flow, best)
        advantages = self.problem.amounts - (process.laplacian @ values.T).T
        weights = np.append(1, mix.prices) + DIVING_GAP * self.sizes[0] / self.sizes
        shift = process.per_state(
            flow * (weights @ np.abs(advantages - advantages[:, policy[process.owner]]))
        )
        vertices = [known[j] for j in np.argsort(-mix.shares, kind="stable")[:_KEPT_COLUMNS]]
        state = int(shift.argmax()) if shift.max() > 0 else None
        return Case(allowed, mix.cost, mix.prices, policy, flow, state, vertices)

    def _master(self, vertices: Sequence[Vertex], floor: float) -> Mix | None:
        """The cheapest mixture, with a charge for any excess over the limits."""
        totals = np.array([vertex.totals for vertex in vertices]).T
        totals[0] /= self.sizes[0]
        table = Table(totals, np.ones(len(vertices), dtype=bool))
        found = FloatMaster().elastic(table, self.problem.limits, self.sizes[1:], _SHORTFALL_COST, floor)
        if found is None:
            return None
        cost = totals[0] @ found.shares + _SHORTFALL_COST * found.violation
        return Mix(
            float(cost * self.sizes[0]), found.direction * self.sizes[0], found.shares, found.violation
        )
