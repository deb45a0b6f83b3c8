"""The last resort for a small problem: the occupation LP in exact rational arithmetic.

The LP admits a circulation on states that are never reached from the start, which no policy realises. If the
solution has one, the states that a feasible policy can reach are determined first, and the others are
excluded by a dual certificate.
"""

from fractions import Fraction

import numpy as np

from safedp_opt._checks.exact import Program
from safedp_opt._checks.ledger import Ledger
from safedp_opt._clock import Clock
from safedp_opt._markov import paths
from safedp_opt._markov.rational import Vector, combine, dot
from safedp_opt._methods.lp.simplex import Simplex
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import NOISE

_ONE = Fraction(1)


def solve_in_fractions(search: Search, clock: Clock) -> None:
    program, flow = search.ledger.program, _solve(search, clock, {})
    if flow and not search.ledger.is_decided:
        # Rounding the probabilities may violate a limit of zero, which has no tolerance, so tighten it.
        rows = [row for row in range(program.states, len(program.rhs)) if not program.rhs[row]]
        gains = {
            row: sum(x * min(program.columns[k].get(row, 0), 0) for k, x in flow.items()) for row in rows
        }
        if inside := {row: Fraction(NOISE) * gain for row, gain in gains.items() if gain}:
            _solve(search, clock, inside)


def _solve(search: Search, clock: Clock, shifts: Vector) -> Vector | None:
    """Offer the optimum with `shifts` added to the right-hand sides, and return its flow."""
    ledger, program = search.ledger, search.ledger.program
    columns = set(range(len(program.columns)))
    exclusions: list[Vector] = []
    while True:
        simplex = _feasible_start(ledger, columns, exclusions, shifts, clock)
        if simplex is None:
            return None
        flow, duals, ray = simplex.minimise(program.cost)
        if {program.owner[k] for k in (*flow, *(ray or ()))} <= program.reached(flow):
            break
        visitor, exclusion = explore(program, simplex, columns, flow)
        region = program.reached(visitor)
        kept = {k for k in columns if program.owner[k] in region and program.successors(k) <= region}
        if kept == columns:
            flow = _with_trickle(program, flow, visitor, ledger.gap) if ray is None else visitor
            break
        exclusions.append(exclusion)
        columns = kept
    if ray is not None:
        pairs = np.flatnonzero(ledger.scope.usable).tolist()
        ledger.offer_ray(_policy(search, flow), {pairs[k]: amount for k, amount in ray.items()})
    else:
        ledger.offer_exact_dual(duals, exclusions)
        ledger.offer_policy(_policy(search, flow))
    return flow


def _feasible_start(
    ledger: Ledger, columns: set[int], exclusions: list[Vector], shifts: Vector, clock: Clock
) -> Simplex | None:
    """Run phase one of the simplex method; if the LP is infeasible, offer the proof and return None.

    Limits that are missed only by their own rounding error are relaxed.
    """
    program, scope = ledger.program, ledger.scope
    sizes = [Fraction(size) for size in ledger.question.limit_sizes.tolist()]
    sizes += [Fraction(0)] * (len(program.rhs) - program.states - len(sizes))
    length = np.full(len(program.columns), np.inf)
    length[sorted(columns)] = 1
    if ledger.best is not None:
        length[ledger.best.probabilities[scope.usable] == 0] *= 1e9
    first = paths.stopping_policy(scope.process.restrict(scope.states, scope.usable)[0], length).tolist()
    raised = Fraction(0)
    while True:
        simplex = Simplex(program, first, clock, columns)
        for row, size in enumerate(sizes, program.states):
            simplex.rhs[row] += raised * size + shifts.get(row, 0)
        violation, vertex = simplex.least_violation([size or _ONE for size in sizes])
        if not violation:
            return simplex
        leverage = -dot(vertex.duals, dict(enumerate(sizes, program.states)))
        if not leverage or (raised := raised + violation / leverage) > NOISE:
            ledger.offer_exact_dual(vertex.duals, exclusions)
            return None


def explore(program: Program, simplex: Simplex, columns: set[int], flow: Vector) -> tuple[Vector, Vector]:
    """Return a feasible flow that reaches as many states as possible, and the duals that prove this."""
    while True:
        region = program.reached(flow)
        leaving = {k: -_ONE for k in columns if program.owner[k] in region and program.successors(k) - region}
        vertex = simplex.minimise(leaving)
        onward = combine([(_ONE, vertex.flow), (_ONE, vertex.ray or {})])
        if not dot(onward, leaving):
            return flow, vertex.duals
        flow = combine([(_ONE / 2, flow), (_ONE / 2, onward)])


def _with_trickle(program: Program, flow: Vector, visitor: Vector, gap: float) -> Vector:
    """Mix a little of `visitor` into `flow`, so that its cycles are reached from the start.

    The infimum may not be attained, so the cost is allowed to rise by a hundredth of the gap.
    """
    best, worse = dot(flow, program.cost), dot(visitor, program.cost)
    share = _ONE / 2
    if worse > best:
        share = min(share, Fraction(gap / 100) * (abs(best) or (worse - best) / 10**12) / (worse - best))
    return combine([(1 - share, flow), (share, visitor)])


def _policy(search: Search, flow: Vector) -> Floats:
    problem, program = search.total_problem, search.ledger.program
    visits = combine((amount, {program.owner[k]: _ONE}) for k, amount in flow.items())
    visited = program.reached(flow)
    pairs, shares = np.flatnonzero(search.ledger.scope.usable), np.zeros(len(problem.usable))
    for k, amount in flow.items():
        if program.owner[k] in visited:
            shares[pairs[k]] = amount / visits[program.owner[k]]
    return problem.invert_flow(shares, problem.stopping_policy)
