"""The least total of a flow that some policy can play, within limits on other totals, in exact fractions."""

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from support.general_play import occupation


class Pair(NamedTuple):
    node: tuple  # (state, step, seen)
    moves: dict  # the successor None ends the run
    amounts: list  # the objective's, then each limit's


def infimum(pairs, loops, start, room):
    """+∞ if infeasible, −∞ if unbounded. `loops` holds the frequencies of every pure closed class.

    A flow is a policy's exactly if the start feeds all of it. If the best flow is not, find the widest one
    within the limits. If that is fed, a little of it makes any other flow fed; if not, drop what is not.
    """
    while True:
        master = _Master(pairs, loops, start, room)
        if not master.is_feasible():
            return math.inf
        least, used = master.minimise({k: pair.amounts[0] for k, pair in pairs.items()})
        if _fed(pairs, used, start) == used:
            return least
        while wider := master.minimise({k: -(k not in used) for k in pairs})[1] - used:
            used |= wider
        if (fed := _fed(pairs, used, start)) == used:
            return least
        pairs = {k: pair for k, pair in pairs.items() if k in fed}


def _fed(pairs, used, start):
    reached, fed = set(start), set()
    while new := {k for k in used - fed if pairs[k].node in reached}:
        fed |= new
        reached.update(*(pairs[k].moves for k in new))
    return fed


def _ending(pairs):
    """The pairs after which the run can still end for certain, and a pure policy under which it does."""
    while True:
        policy, size = {None: None}, 0
        while size < len(policy):
            size = len(policy)
            for k, pair in reversed(pairs.items()):
                if pair.node not in policy and any(j in policy for j in pair.moves):
                    policy[pair.node] = k
        kept = {k: pair for k, pair in pairs.items() if all(j in policy for j in pair.moves)}
        if len(kept) == len(pairs):
            del policy[None]
            return pairs, policy
        pairs = kept


def _dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True) if x and y)


def _pivot(rows, r, column):
    rows[r] = [Fraction(x) / column[r] for x in rows[r]]
    for i, factor in enumerate(column):
        if i != r and factor:
            rows[i] = [x - factor * y if y else x for x, y in zip(rows[i], rows[r], strict=True)]


class _Master:
    """Row 0 makes the policies' weights add to 1. The others say Σ weight × (total − room) + slack = 0.

    The right-hand side is the first unit vector, so the weights are the first column of the inverse. The
    basis holds flows: None for the artificial column, and an empty one for a slack.
    """

    def __init__(self, pairs, loops, start, room):
        self.pairs, self.policy = _ending(pairs)
        self.start, self.room, size = start, room, 1 + len(room)
        self.units = [[int(i == j) for j in range(size)] for i in range(size)]
        self.inverse, self.basis = list(self.units), [None, *[{}] * len(room)]
        self.loops = [(loop, self._column(loop, 0)) for loop in loops if loop.keys() <= self.pairs.keys()]
        layers = defaultdict(lambda: defaultdict(list))
        for k, pair in self.pairs.items():
            layers[pair.node[1:]][pair.node].append(k)
        self.layers = [layers[key] for key in sorted(layers, key=lambda key: (-key[0], -len(key[1])))]

    def _column(self, flow, weight):
        amounts = [self.pairs[k].amounts for k in flow]
        totals = (_dot(flow.values(), [a[r] for a in amounts]) for r in range(1, len(self.units)))
        return [weight, *(total - weight * room for total, room in zip(totals, self.room, strict=True))]

    def is_feasible(self):
        return self.start.keys() <= self.policy.keys() and not self.minimise(dict.fromkeys(self.pairs, 0))[0]

    def minimise(self, costs):
        """The least cost and the pairs that it uses. The lexicographic rule prevents cycling."""

        def cost(flow):
            return 1 if flow is None else _dot(flow.values(), [costs[k] for k in flow])

        basic, loops = [cost(flow) for flow in self.basis], [(*loop, cost(loop[0])) for loop in self.loops]
        while True:
            prices = [_dot(basic, column) for column in zip(*self.inverse, strict=True)]
            used = {
                k for flow, row in zip(self.basis, self.inverse, strict=True) if row[0] for k in flow or ()
            }
            rays = [*(({}, unit, 0) for unit in self.units[1:]), *loops]
            flow, column, own = min(
                rays, key=lambda ray: ray[2] - _dot(prices, ray[1]), default=({}, prices, 0)
            )
            if not rays or own >= _dot(prices, column):
                flow = self._best_flow(
                    {k: costs[k] - _dot(prices[1:], p.amounts[1:]) for k, p in self.pairs.items()}
                )
                column, own = self._column(flow, 1), cost(flow)
                if own >= _dot(prices, column):
                    return prices[0], used
            direction = [_dot(row, column) for row in self.inverse]
            blocking = [r for r, x in enumerate(direction) if x > 0]
            if not blocking:
                return -math.inf, used.union(flow, *(self.basis[r] for r, x in enumerate(direction) if x))
            r = min(blocking, key=lambda r: [Fraction(x) / direction[r] for x in self.inverse[r]])
            _pivot(self.inverse, r, direction)
            self.basis[r], basic[r] = flow, own

    def _best_flow(self, costs):
        """Policy iteration, the last layer first. No loop pays, so each improved policy still ends."""
        values, policy = {None: 0}, self.policy
        for layer in self.layers:
            cyclic = any(
                j in layer for choices in layer.values() for k in choices for j in self.pairs[k].moves
            )
            improved = True
            while improved:
                improved = False
                values |= self._values(list(layer), costs, values) if cyclic else {}
                for node, choices in layer.items():
                    worth = {
                        k: sum((p * values[j] for j, p in self.pairs[k].moves.items() if j), costs[k])
                        for k in choices
                    }
                    if worth[best := min(worth, key=worth.get)] < worth[policy[node]]:
                        policy[node], improved = best, cyclic
                    if not cyclic:
                        values[node] = worth[best]
        nodes, moves = list(self.start), {}
        for node in nodes:
            if node and node not in moves:
                moves[node] = self.pairs[policy[node]].moves
                nodes += moves[node]
        return {policy[node]: x for node, x in occupation(moves, self.start)[0].items()}

    def _values(self, nodes, costs, later):
        rows = []
        for i in nodes:
            moves = self.pairs[self.policy[i]].moves
            beyond = sum(p * later[j] for j, p in moves.items() if j not in nodes)
            rows.append([*((i == j) - moves.get(j, 0) for j in nodes), costs[self.policy[i]] + beyond])
        for r in range(len(rows)):
            _pivot(rows, r, [row[r] for row in rows])
        return {i: row[-1] for i, row in zip(nodes, rows, strict=True)}
