"""The last resort for a small problem: the occupation LP in exact fractions.

The LP also admits flow round a loop that the start never feeds. If its answer has any, the states
that a policy within the limits can reach are found first, and the others are excluded with a proof.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.clock import Clock
from safedp_opt._analysis.duality import NOISE
from safedp_opt._analysis.rational import Program, Vector, combine, dot
from safedp_opt._backend.simplex import Simplex
from safedp_opt._certify.bounds import Exclusion
from safedp_opt._certify.ledger import Ledger
from safedp_opt._model.types import Floats

_ONE = Fraction(1)


def solve_exactly(ledger: Ledger, clock: Clock) -> None:
    program = ledger.program
    pairs = set(range(len(program.columns)))
    exclusions: list[Exclusion] = []
    while True:
        simplex = _feasible_start(ledger, pairs, exclusions, clock)
        if simplex is None:
            return
        flow, duals, ray = simplex.minimise(program.cost)
        if {program.owner[k] for k in (*flow, *(ray or ()))} <= program.reached(flow):
            break
        visitor, exclusion = _explore(simplex, pairs, flow)
        kept = program.within(exclusion.region, pairs)
        if kept == pairs:
            flow = _with_trickle(program, flow, visitor, ledger.gap) if ray is None else visitor
            break
        exclusions.append(exclusion)
        pairs = kept
    if ray is not None:
        ledger.offer_exact_loop(_policy(ledger, flow), ray)
    else:
        ledger.offer_exact_dual(duals, exclusions)
        ledger.offer_policy(_policy(ledger, flow))


def _feasible_start(
    ledger: Ledger, pairs: set[int], exclusions: list[Exclusion], clock: Clock
) -> Simplex | None:
    """None if the limits cannot be met. Those missed only by the rounding of their last digits are raised."""
    program, problem = ledger.program, ledger.problem
    sizes = [Fraction(size) for size in problem.limit_sizes.tolist()]
    sizes += [Fraction(0)] * (len(program.rhs) - program.states - len(sizes))
    length = np.full(len(program.columns), np.inf)
    length[sorted(pairs)] = 1
    if ledger.best is not None:
        length[problem.pure.origin @ ledger.best.weights == 0] *= 1e9
    first = graph.stopping_policy(problem.pure.process, length).tolist()
    raised = Fraction(0)
    while True:
        simplex = Simplex(program, first, clock, pairs)
        for row, size in enumerate(sizes, program.states):
            simplex.rhs[row] += raised * size
        violation, vertex = simplex.least_violation([size or _ONE for size in sizes])
        if not violation:
            return simplex
        leverage = -dot(vertex.duals, dict(enumerate(sizes, program.states)))
        if not leverage or (raised := raised + violation / leverage) > NOISE:
            ledger.offer_exact_dual(vertex.duals, exclusions)
            return None


def _explore(simplex: Simplex, pairs: set[int], flow: Vector) -> tuple[Vector, Exclusion]:
    """A feasible flow that visits every state that one can, and the proof that none goes further."""
    program = simplex.program
    while True:
        region = program.reached(flow)
        leaving = program.leaving(region, pairs)
        vertex = simplex.minimise(leaving)
        onward = combine([(_ONE, vertex.flow), (_ONE, vertex.ray or {})])
        if not dot(onward, leaving):
            return flow, Exclusion(region, vertex.duals)
        flow = combine([(_ONE / 2, flow), (_ONE / 2, onward)])


def _with_trickle(program: Program, flow: Vector, visitor: Vector, gap: float) -> Vector:
    """The infimum is not attained, so come within a hundredth of the gap."""
    best, worse = dot(flow, program.cost), dot(visitor, program.cost)
    share = _ONE / 2
    if worse > best:
        share = min(share, Fraction(gap / 100) * (abs(best) or (worse - best) / 10**12) / (worse - best))
    return combine([(1 - share, flow), (share, visitor)])


def _policy(ledger: Ledger, flow: Vector) -> Floats:
    problem, program = ledger.problem, ledger.program
    visits = combine((amount, {program.owner[k]: _ONE}) for k, amount in flow.items())
    visited = program.reached(flow)
    shares = np.zeros(len(program.columns))
    for k, amount in flow.items():
        if program.owner[k] in visited:
            shares[k] = amount / visits[program.owner[k]]
    return problem.policy_of(shares, problem.stopping_policy)
