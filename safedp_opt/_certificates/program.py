"""The last resort for a small question: its LP in fractions, on the model as the verifier reads it."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from safedp_opt._certificates.narrowing import Dual, Narrowing
from safedp_opt._certificates.systems import EXACT_WORK, MOST_EXACT_NODES
from safedp_opt._certificates.verifier import ONE, ZERO, Move
from safedp_opt._checks.exact import Program
from safedp_opt._clock import Clock
from safedp_opt._markov import paths
from safedp_opt._markov.occupation import ListedDynamics, LongRun, Numbers, OccupationLP
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.rational import Vector
from safedp_opt._methods.lp.exact import explore
from safedp_opt._methods.lp.simplex import Simplex


class _Multichain:
    """The multichain LP of the moves that are left. Runs settle in an end component from its first node."""

    def __init__(self, narrowing: Narrowing) -> None:
        self._narrowing, self._left = narrowing, narrowing.left
        left, q = narrowing.left, narrowing.q
        self._is_recurrent, label = left.ends
        self._members = np.unique(left.process.owner[self._is_recurrent])
        _, first, component = np.unique(label[self._members], return_index=True, return_inverse=True)
        self._anchors = self._members[first]
        self._recurrent_nodes = [left.nodes[i] for i in self._members.tolist()]
        recurrent = [left.pairs[k] for k in np.flatnonzero(self._is_recurrent).tolist()]
        measures = [0, *narrowing.right_hand_sides]

        def rate(c: int, move: Move) -> Fraction:
            return move.amounts[c] if q.measures[c].criterion == "average" else ZERO

        amounts = [[left.amount(c, node, move) for node, _, move in left.pairs] for c in measures]
        rates = [[rate(c, move) for _, _, move in recurrent] for c in measures]
        excess = None
        if q.limits.relative is not None:
            excess = _numbers([left.policies.relative_excess(move) for _, _, move in left.pairs])
        roots = narrowing.roots
        self._lp = OccupationLP(
            _dynamics(left.nodes, left.pairs, q.gamma),
            start=_numbers([roots.get(node, ZERO) for node in left.nodes]),
            amounts=_numbers(amounts),
            limits=_numbers(list(narrowing.right_hand_sides.values())),
            excess=excess,
            long_run=LongRun(
                _dynamics(self._recurrent_nodes, recurrent, q.gamma),
                self._anchors[component],
                _numbers(rates),
            ),
        )
        self.program = Program(self._lp)

    def first_basis(self) -> list[int]:
        """A policy that heads for an exit or an anchor, settles there, and then always returns to the anchor.

        The anchor's `balance` row follows from the others of its component, so no variable is basic in it.
        """
        process = self._left.process
        is_anchor = mask_of(self._anchors, process.size)
        basis = _heading(Process(process.owner, process.moves, process.exit + is_anchor[process.owner]))
        inner = process.select(self._is_recurrent)
        returning = _heading(Process(inner.owner, inner.moves, 1.0 * is_anchor[inner.owner]))
        for anchor in self._anchors.tolist():
            basis[anchor] = process.pairs + returning[anchor]
        return basis + [-1 if is_anchor[i] else process.pairs + returning[i] for i in self._members.tolist()]

    def dual(self, weight: Fraction, duals: Vector) -> Dual:
        """Split the duals of the rows into the potential, the bias, the prices and the relative prices."""
        rows = (duals.get(row, ZERO) for row in range(len(self.program.rhs)))
        nodes = self._left.nodes
        potential = {node: next(rows) for node in nodes}
        bias = {node: next(rows) for node in self._recurrent_nodes}
        prices = self._narrowing.unit(None)
        prices[0] = weight
        for c in self._narrowing.right_hand_sides:
            prices[c] = -next(rows)
        relative_prices = {nodes[i]: -next(rows) for i in self._lp.violating_states.tolist()}
        return Dual(prices, potential, bias, relative_prices)


def _numbers(fractions: list[Any]) -> Numbers:
    return np.array(fractions, dtype=object)


def _dynamics(nodes: list[str], pairs: list[tuple[str, str, Move]], discount: Fraction) -> ListedDynamics:
    position, listed = {node: i for i, node in enumerate(nodes)}, []
    for node, _, move in pairs:
        chances = {
            position[successor]: discount * Fraction(weight, move.denominator)
            for successor, weight in move.weights.items()
            if successor in position
        }
        staying = chances.pop(position[node], ZERO)
        listed.append((position[node], ONE - staying, chances))
    return ListedDynamics.of(len(nodes), listed)


def _heading(process: Process) -> list[int]:
    """By node: a pair that leads towards an exit, if it has any."""
    nodes = np.unique(process.owner)
    chosen, (inner, pairs) = np.full(process.size, -1), process.restrict(nodes)
    if nodes.size:
        chosen[nodes] = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]
    return list(chosen.tolist())


def exact_duals(narrowing: Narrowing, refuting: bool) -> Iterator[Dual]:
    """The LP's optimal dual; then again without the loops that no policy within the limits can reach."""
    clock = Clock().allowing(EXACT_WORK)
    while 0 < len(narrowing.left.nodes) <= MOST_EXACT_NODES and not narrowing.left.rank:
        lp = _Multichain(narrowing)
        program = lp.program
        simplex = Simplex(program, lp.first_basis(), clock)
        _, vertex = simplex.least_violation([abs(room) or ONE for room in program.rhs[program.states :]])
        if refuting:
            yield lp.dual(ZERO, vertex.duals)
            return
        if (vertex := simplex.minimise(program.cost)).ray is None:
            yield lp.dual(ONE, vertex.duals)
        _, exclusion = explore(program, simplex, set(range(len(program.columns))), vertex.flow)
        if not narrowing.exclude(lp.dual(ZERO, exclusion)):
            return
        narrowing.drop_hopeless()
