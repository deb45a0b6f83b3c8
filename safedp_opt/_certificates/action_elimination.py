"""Action elimination: proofs, from the transition graph alone, that no feasible policy takes certain moves.

The verifier's module docstring defines nodes, moves and quiet moves.
"""

import contextlib
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._certificates.digits import Values, rounded, table, text
from safedp_opt._certificates.systems import as_process, exact_vector
from safedp_opt._certificates.verifier import (
    ONE,
    ZERO,
    FeasiblePolicies,
    Measure,
    Move,
    Refuted,
    Vector,
    can_recur,
    check_dual,
    discounted_from_below,
)
from safedp_opt._markov import graph, loops
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Ints, Mask

_WEIGHTED_DIGITS = 30


class Dual(NamedTuple):
    """A dual solution: a multiplier for each measure, and three vectors indexed by node.

    `l` is the potential, `h` the bias, and `nu` the multiplier of the relative bound K ≤ qL.
    """

    prices: list[Fraction]
    l: Values
    h: Values = {}  # noqa: RUF012 (never changed)
    nu: Values = {}  # noqa: RUF012


class RemainingMoves:
    """The nodes and moves that have not been eliminated, in a fixed order."""

    def __init__(self, policies: FeasiblePolicies) -> None:
        self.policies, self.q = policies, policies.question
        self.moves: dict[str, list[tuple[str, Move]]] = dict(policies.walk())
        self.nodes = list(self.moves)
        self.pairs = [(node, action, move) for node, own in self.moves.items() for action, move in own]

    @cached_property
    def process(self) -> Process:
        return as_process(self.nodes, [(node, [(ONE, move)]) for node, _, move in self.pairs], self.q.gamma)

    @cached_property
    def _quiet(self) -> Mask:
        flat = Vector({})
        return np.array([can_recur(self.policies, flat, *pair) for pair in self.pairs], dtype=bool)

    @cached_property
    def end_components(self) -> tuple[Mask, Ints]:
        """The pairs that can be used for ever, and each node's maximal end component."""
        return loops.end_components(self.process, self._quiet)

    @cached_property
    def level(self) -> Values:
        """A number for each node, such that each quiet move outside the end components can lower it."""
        if self.q.runs == "stop" or not (passing := self._quiet & ~self.end_components[0]).any():
            return {}
        process, label = self.process, self.end_components[1]
        into: dict[int, list[int]] = {}
        for pair, node in np.transpose(process.moves.nonzero()).tolist():
            if passing[pair]:
                into.setdefault(label[node], []).append(pair)
        waiting = np.bincount(label[process.owner[passing]], minlength=process.size)
        queue, level = np.flatnonzero(waiting == 0).tolist(), np.zeros(process.size, dtype=int)
        for lower in queue:
            for pair in into.get(lower, ()):
                if passing[pair]:
                    passing[pair], own = False, label[process.owner[pair]]
                    waiting[own] -= 1
                    if not waiting[own]:
                        level[own] = level[lower] + 1
                        queue.append(own)
        return self._by_node(level[label])

    @cached_property
    def rank(self) -> Values:
        """The nodes from which no policy surely stops or settles, numbered in the order of discovery."""
        process, rank = self.process, np.zeros(len(self.nodes), dtype=int)
        can_finish = (process.exit > 0) | (self.q.runs != "stop" and self.end_components[0])
        kept, remaining = np.ones(process.pairs, dtype=bool), np.diff(process.first)
        incoming, count = process.incoming, 0
        while True:
            trap = ~graph.reaching(process.select(kept), process.owner[kept & can_finish]) & (rank == 0)
            if not trap.any():
                break
            rank[trap] = count = count + 1
            for node in (queue := np.flatnonzero(trap).tolist()):
                for pair in incoming.indices[incoming.indptr[node] : incoming.indptr[node + 1]].tolist():
                    remaining[own := process.owner[pair]] -= kept[pair]
                    kept[pair] = False
                    if not remaining[own] and not rank[own]:
                        rank[own] = count = count + 1
                        queue.append(own)
            kept &= ~mask_of(np.flatnonzero(rank), process.size)[process.owner]
        return self._by_node(rank)

    def _by_node(self, numbers: Ints) -> Values:
        return {self.nodes[i]: Fraction(int(numbers[i])) for i in np.flatnonzero(numbers)}

    @cached_property
    def floors(self) -> list[Fraction]:
        """For each measure, the least amount of any move in the discounted tail, or zero if that is lower."""
        q = self.q
        tail = [
            move.amounts
            for node, _, move in self.pairs
            if q.has_mixed_discounts and q.nodes[node].step == q.last_step
        ]
        return [
            min([ZERO, *(amounts[c] for amounts in tail if m.discount < q.gamma)])
            for c, m in enumerate(q.measures)
        ]

    def amount(self, c: int, node: str, move: Move) -> Fraction:
        """Return what a move adds to measure `c`, rounded down if it is discounted separately."""
        q, x = self.q, move.amounts[c]
        if q.measures[c].criterion == "average":
            return ZERO
        if q.measures[c].discount == q.gamma:
            return x
        return rounded(discounted_from_below(q, node, move, x, self.floors[c]), _WEIGHTED_DIGITS, -1)

    def cost(self, prices: list[Fraction], node: str, move: Move) -> Fraction:
        return sum((price * self.amount(c, node, move) for c, price in enumerate(prices) if price), ZERO)

    def to_json(self, dual: Dual) -> dict[str, Any]:
        """Return the dual as an entry of the certificate's `duals`, without its empty parts."""
        parts = {"l": dual.l, "h": dual.h, "nu": dual.nu, "level": self.level}
        tables = {
            key: table({n: x for n, x in part.items() if n in self.moves}) for key, part in parts.items()
        }
        floor = sum(price * least for price, least in zip(dual.prices, self.floors, strict=True))
        found = {"prices": list(map(text, dual.prices)), **tables, "floor": floor and text(Fraction(floor))}
        return {key: part for key, part in found.items() if part}


def _must_be_entered(measure: Measure, limit: Fraction) -> bool:
    """Whether the signed limit says that the measure's set is entered with probability 1."""
    if measure.criterion != "reach":
        return False
    if measure.missed:
        return measure.sign > 0 and limit == 0
    return measure.sign < 0 and limit == -1


class ActionElimination:
    """The duals that eliminate moves, each verified as it is added, and the moves that remain."""

    def __init__(self, policies: FeasiblePolicies) -> None:
        q = policies.question
        self.q, self.policies, self.proofs = q, policies, list[dict[str, Any]]()
        self.remaining = RemainingMoves(policies)
        self.right_hand_sides = self._right_hand_sides()
        """The most that each measure may accrue, for the measures that have a limit from this start."""
        for c, m in enumerate(q.measures):
            if self.right_hand_sides.get(c) == 0 and all(
                move.amounts[c] >= 0 for *_, move in self.remaining.pairs
            ):
                self.exclude(Dual(self.unit(c), {}))
            elif c > 0 and _must_be_entered(m, q.limits.values[c]):
                self.exclude(Dual(self.unit(c), {n: -ONE for n in self.remaining.nodes if q.is_open(c, n)}))
        self.drop_infeasible_nodes()

    def _right_hand_sides(self) -> dict[int, Fraction]:
        right_hand_sides = {}
        for c in range(1, len(self.q.measures)):
            with contextlib.suppress(Refuted):
                right_hand_sides[c] = self.policies.right_hand_side(c)
        return right_hand_sides

    def unit(self, c: int | None) -> list[Fraction]:
        """Return multipliers that are one for measure `c` and zero for the others; all zero for None."""
        return [Fraction(k == c) for k in range(len(self.q.measures))]

    def drop_infeasible_nodes(self) -> None:
        """Eliminate the nodes from which no policy surely stops or settles, and repeat until none is left.

        Under a relative bound, a move with K > qL is also eliminated if its node has no move with K < qL to
        mix it with.
        """
        while True:
            if self.remaining.pairs and self.remaining.rank:
                self._add(
                    self.remaining.to_json(Dual(self.unit(None), {})) | {"rank": table(self.remaining.rank)}
                )
            if self.q.limits.relative is None:
                return
            excess_of = self.policies.relative_excess
            excess = {
                node: [excess_of(move) for _, move in own] for node, own in self.remaining.moves.items()
            }
            if not (unmixable := {node: ONE for node, own in excess.items() if any(own) and min(own) >= 0}):
                return
            self.exclude(Dual(self.unit(None), {}, nu=unmixable))

    def exclude(self, dual: Dual) -> bool:
        """Eliminate the moves at which `dual` has slack, and return whether there were any.

        The dual must have no weight on the objective, and the value zero. By complementary slackness, no
        feasible policy then takes those moves.
        """
        return self._add(self.remaining.to_json(dual))

    def _add(self, proof: dict[str, Any]) -> bool:
        before, after = self.policies, check_dual(self.policies, proof).policies
        if narrower := after != before:
            self.proofs.append(proof)
            self.policies, self.remaining = after, RemainingMoves(after)
        return narrower

    def value(self, dual: Dual) -> Fraction:
        """Return the dual objective: l(start) minus the multipliers times the right-hand sides."""
        q, start_distribution = (
            self.q,
            exact_vector({node: dual.l.get(node, ZERO) for node in self.start_distribution}),
        )
        paid = (price * self.policies.right_hand_side(c) for c, price in enumerate(dual.prices) if price)
        return q.mean_at_start(self.policies.start, start_distribution) - sum(paid)

    @property
    def start_distribution(self) -> Values:
        """The start probability of each node at which the run has not stopped already."""
        return {self.q.node(s): p for s, p in self.policies.start.items() if s in self.q.model.running}
