"""A potential in exact fractions, for cycles whose costs cancel and so admit no margin for rounding.

The potential is first computed to full floating-point precision. Exact Bellman updates then lower the few
entries that are too high, which is much faster than the exact simplex method.
"""

from collections import deque
from fractions import Fraction

import numpy as np

from safedp_opt._checks.exact import Program
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.potential import refined_dual
from safedp_opt._markov.rational import Vector, dot
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._pricers.total import iteration_for

_STEPS_PER_STATE = 4  # a cap, since the updates need not terminate on a stochastic cycle


def offer_exact_potential(search: Search, prices: Floats) -> None:
    problem, multipliers = search.total_problem, np.append(1, prices)
    iteration = iteration_for(problem, search.clock)
    if search.question.relative is not None or problem.amounts.min(initial=0) >= 0:
        return
    best = iteration.optimum(multipliers, iteration.evaluate(problem.stopping_policy))
    if not isinstance(best, Column):
        return
    if finer := refined_dual(problem, iteration, multipliers, best.policy, multipliers @ best.values, np.inf):
        parts = np.array(problem.invert_dual(finer.dual).parts)[:, search.ledger.scope.states]
        if np.isfinite(parts).all():
            duals = [sum(map(Fraction, entry), Fraction(0)) for entry in parts.T.tolist()]
            duals += map(Fraction, (-prices).tolist())
            search.ledger.offer_exact_dual(
                _lowered(search.ledger.program, dict(enumerate(duals)), search.clock)
            )


def _lowered(program: Program, duals: Vector, clock: Clock) -> Vector:
    entering: list[list[int]] = [[] for _ in range(program.states)]
    for k in range(len(program.columns)):
        for state in program.successors(k):
            entering[state].append(k)
    pending, steps = deque(range(len(program.columns))), _STEPS_PER_STATE * program.states
    while pending and steps:
        clock.check()
        column, state = program.columns[k := pending.popleft()], program.owner[k]
        if (excess := dot(column, duals) - program.cost[k]) > 0 and state in column:
            duals[state] -= excess / column[state]
            pending += entering[state]
            steps -= 1
    return duals
