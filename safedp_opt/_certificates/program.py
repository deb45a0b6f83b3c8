"""The last resort for a small question: solve its LP in rational arithmetic, on the verifier's model."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from safedp_opt._certificates.action_elimination import ActionElimination, Dual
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


class _MultichainLP:
    """The multichain LP of the remaining moves. Runs settle at an end component's first node, its anchor."""

    def __init__(self, elimination: ActionElimination) -> None:
        self._elimination, self._remaining = elimination, elimination.remaining
        remaining, q = elimination.remaining, elimination.q
        self._is_recurrent, label = remaining.end_components
        self._members = np.unique(remaining.process.owner[self._is_recurrent])
        _, first, component = np.unique(label[self._members], return_index=True, return_inverse=True)
        self._anchors = self._members[first]
        self._recurrent_nodes = [remaining.nodes[i] for i in self._members.tolist()]
        recurrent = [remaining.pairs[k] for k in np.flatnonzero(self._is_recurrent).tolist()]
        measures = [0, *elimination.right_hand_sides]

        def rate(c: int, move: Move) -> Fraction:
            return move.amounts[c] if q.measures[c].criterion == "average" else ZERO

        amounts = [[remaining.amount(c, node, move) for node, _, move in remaining.pairs] for c in measures]
        rates = [[rate(c, move) for _, _, move in recurrent] for c in measures]
        excess = None
        if q.limits.relative is not None:
            excess = _numbers([remaining.policies.relative_excess(move) for _, _, move in remaining.pairs])
        start_distribution = elimination.start_distribution
        self._lp = OccupationLP(
            _dynamics(remaining.nodes, remaining.pairs, q.gamma),
            start=_numbers([start_distribution.get(node, ZERO) for node in remaining.nodes]),
            amounts=_numbers(amounts),
            limits=_numbers(list(elimination.right_hand_sides.values())),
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
        process = self._remaining.process
        is_anchor = mask_of(self._anchors, process.size)
        basis = _proper_policy(Process(process.owner, process.moves, process.exit + is_anchor[process.owner]))
        inner = process.select(self._is_recurrent)
        returning = _proper_policy(Process(inner.owner, inner.moves, 1.0 * is_anchor[inner.owner]))
        for anchor in self._anchors.tolist():
            basis[anchor] = process.pairs + returning[anchor]
        return basis + [-1 if is_anchor[i] else process.pairs + returning[i] for i in self._members.tolist()]

    def dual(self, weight: Fraction, duals: Vector) -> Dual:
        """Split the duals of the rows into the potential, the bias, the prices and the relative prices."""
        rows = (duals.get(row, ZERO) for row in range(len(self.program.rhs)))
        nodes = self._remaining.nodes
        potential = {node: next(rows) for node in nodes}
        bias = {node: next(rows) for node in self._recurrent_nodes}
        prices = self._elimination.unit(None)
        prices[0] = weight
        for c in self._elimination.right_hand_sides:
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


def _proper_policy(process: Process) -> list[int]:
    """Return for each node a pair that leads towards an exit, or −1 if the node has no pairs."""
    nodes = np.unique(process.owner)
    chosen, (inner, pairs) = np.full(process.size, -1), process.restrict(nodes)
    if nodes.size:
        chosen[nodes] = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]
    return list(chosen.tolist())


def exact_duals(elimination: ActionElimination, refuting: bool) -> Iterator[Dual]:
    """Yield optimal dual solutions by the exact simplex method, or a Farkas certificate if `refuting`.

    The LP admits circulations on cycles that no feasible policy can reach. After each solve such cycles are
    eliminated, and the LP is solved again.
    """
    clock = Clock().allowing(EXACT_WORK)
    while 0 < len(elimination.remaining.nodes) <= MOST_EXACT_NODES and not elimination.remaining.rank:
        lp = _MultichainLP(elimination)
        program = lp.program
        simplex = Simplex(program, lp.first_basis(), clock)
        _, vertex = simplex.least_violation([abs(rhs) or ONE for rhs in program.rhs[program.states :]])
        if refuting:
            yield lp.dual(ZERO, vertex.duals)
            return
        if (vertex := simplex.minimise(program.cost)).ray is None:
            yield lp.dual(ONE, vertex.duals)
        _, exclusion = explore(program, simplex, set(range(len(program.columns))), vertex.flow)
        if not elimination.exclude(lp.dual(ZERO, exclusion)):
            return
        elimination.drop_infeasible_nodes()
