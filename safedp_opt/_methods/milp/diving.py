"""A diving heuristic: fix the state where the LP's optimum randomises most, re-solve, and backtrack.

It only looks for policies, so its LPs need no proof. They are solved approximately by column generation in
floating point, starting from the parent node's columns, at a small fraction of the cost of `solve_convex`.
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

_MOST_COLUMNS, _KEPT_COLUMNS = 100, 40  # generated at each node, and passed on to its children
_VIOLATION_PENALTY = 1e3  # for exceeding a limit by its own size, as a multiple of the objective's size


class Vertex(NamedTuple):
    """A deterministic policy, which is a vertex of the occupation polytope and a column of the master LP."""

    policy: Ints
    totals: Floats
    visits: Floats


class MasterSolution(NamedTuple):
    """The best mixture of the known vertices."""

    cost: float
    """Includes the penalty for the violation."""
    prices: Floats
    shares: Floats
    violation: float
    """The largest relative excess over a limit."""


class Node(NamedTuple):
    """The approximate solution of the LP that is restricted to the `allowed` pairs."""

    allowed: Mask
    cost: float
    """The Lagrangian bound, slightly below the LP's optimum."""
    prices: Floats
    policy: Ints
    """The most likely action in each visited state, and the best action at these prices in the others."""
    flow: Floats
    state: int | None
    """The state to branch on, where randomising changes the totals most. None if no state randomises."""
    vertices: list[Vertex]
    """In decreasing order of their weight in the mixture."""


class Dive:
    def __init__(self, search: Search, bound: float, clock: Clock) -> None:
        self.ledger, self.problem = search.ledger, search.total_problem
        self.process = self.problem.process
        self.bound, self.clock, self.strategy = bound, clock, Strategy()
        sizes = np.abs(np.append(bound, self.problem.limits))
        largest = np.abs(self.problem.amounts).max(axis=1)
        self.sizes = np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1))

    def nodes(self, seeds: Sequence[Ints], prices: Floats) -> Iterator[Node]:
        """Yield feasible nodes that may beat the incumbent.

        `seeds` are proper policies, the first columns.
        """
        root = self._solve(np.ones(self.process.pairs, dtype=bool), [], seeds, prices)
        open_nodes = [root] if root else []
        while open_nodes:
            node = open_nodes.pop()
            if node.cost >= self._cutoff:
                return
            yield node
            children = [
                child for allowed in self._branch(node) if (child := self._solve_child(node, allowed))
            ]
            children.sort(key=lambda node: -node.cost)
            open_nodes = sorted(open_nodes + children, key=lambda node: -node.cost)
            # Keep diving while the best child's cost is much nearer to the best open node's than to the
            # cutoff.
            if children and children[-1].cost <= 0.75 * open_nodes[-1].cost + 0.25 * self._cutoff:
                open_nodes.sort(key=lambda node: node is children[-1])

    def most_interior(self, seeds: Sequence[Ints], prices: Floats) -> Node | None:
        """Return the solution with the most slack in the limits, whose rounding is likeliest to meet them."""
        weights = prices * self.sizes[1:] + DIVING_GAP * self.sizes[0]
        prices = _VIOLATION_PENALTY * weights / weights.sum() * self.sizes[0] / self.sizes[1:]
        return self._solve(np.ones(self.process.pairs, dtype=bool), [], seeds, prices, floor=-1)

    @property
    def _cutoff(self) -> float:
        return float(self.ledger.upper - DIVING_GAP * self.sizes[0])

    def _branch(self, node: Node) -> list[Mask]:
        """Return the children's allowed pairs: one child fixes the likeliest action, and one forbids it."""
        if node.state is None:
            return []
        likeliest = np.arange(self.process.pairs) == node.policy[node.state]
        return [node.allowed & (likeliest | (self.process.owner != node.state)), node.allowed & ~likeliest]

    def _solve_child(self, node: Node, allowed: Mask) -> Node | None:
        """Solve a child's LP, starting from the parent's policies with their forbidden actions replaced."""
        if not graph.can_exit(self.process.select(allowed)).all():
            return None
        substitute = self.process.argmin(np.where(allowed, -node.flow, np.inf))
        kept = [vertex for vertex in node.vertices if allowed[vertex.policy].all()]
        mixed = [vertex.policy for vertex in node.vertices[: len(node.prices) + 1]]
        seeds = [
            np.where(allowed[policy], policy, substitute) for policy in mixed if not allowed[policy].all()
        ]
        return self._solve(allowed, kept, seeds or mixed[:1], node.prices)

    def _solve(
        self, allowed: Mask, known: list[Vertex], seeds: Sequence[Ints], prices: Floats, floor: float = 0
    ) -> Node | None:
        """Solve the LP on the `allowed` pairs by column generation, adding the new columns to `known`.

        Returns None if the LP is infeasible, cannot beat the incumbent, or is too hard for this approximate
        method. `floor` is a lower bound on the violation, so a negative one rewards slack in the limits.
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
                if bound >= self._cutoff or (master := self._solve_master(known, floor)) is None:
                    return None
                # The further a node's bound is from the root's, the less accuracy is needed to rank the node.
                tolerance = 0.1 * abs(bound - self.bound) if master.violation <= NEAR else 0
                if master.cost - bound <= max(DIVING_GAP * self.sizes[0], tolerance):
                    break
                # The master's prices oscillate, so smooth them towards those that gave the best bound.
                prices = centre + 0.3 * (master.prices - centre)
            if master is not None and master.violation <= DIVING_GAP:
                return self._node(
                    allowed,
                    master._replace(cost=bound, prices=centre),
                    known,
                    pairs[best.policy],
                    best.values,
                )
        return None

    def _node(
        self, allowed: Mask, master: MasterSolution, known: list[Vertex], best: Ints, values: Floats
    ) -> Node:
        """Build the node. `best` is the optimal policy at the master's prices, and has these `values`."""
        process, flow = self.process, np.zeros(self.process.pairs)
        for j in np.flatnonzero(master.shares > 0):
            flow[known[j].policy] += master.shares[j] * known[j].visits
        policy = rounded(process, flow, best)
        advantages = self.problem.amounts - (process.laplacian @ values.T).T
        weights = np.append(1, master.prices) + DIVING_GAP * self.sizes[0] / self.sizes
        shift = process.per_state(
            flow * (weights @ np.abs(advantages - advantages[:, policy[process.owner]]))
        )
        vertices = [known[j] for j in np.argsort(-master.shares, kind="stable")[:_KEPT_COLUMNS]]
        state = int(shift.argmax()) if shift.max() > 0 else None
        return Node(allowed, master.cost, master.prices, policy, flow, state, vertices)

    def _solve_master(self, vertices: Sequence[Vertex], floor: float) -> MasterSolution | None:
        """Find the cheapest mixture of the vertices, with a penalty on any violation of the limits."""
        totals = np.array([vertex.totals for vertex in vertices]).T
        totals[0] /= self.sizes[0]
        table = Table(totals, np.ones(len(vertices), dtype=bool))
        found = FloatMaster().elastic(table, self.problem.limits, self.sizes[1:], _VIOLATION_PENALTY, floor)
        if found is None:
            return None
        cost = totals[0] @ found.shares + _VIOLATION_PENALTY * found.violation
        return MasterSolution(
            float(cost * self.sizes[0]), found.direction * self.sizes[0], found.shares, found.violation
        )
