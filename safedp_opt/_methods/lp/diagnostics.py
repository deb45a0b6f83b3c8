"""How well the primal's, the dual's and value iteration's own answers fit together."""

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.iteration import Ray, ValueIteration
from safedp_opt._model.types import Floats
from safedp_opt._reductions.presolve import Problem
from safedp_opt._tolerances import DEFAULT_GAP, SIGNIFICANT

_MOST_TRACED_STEPS = 2000


def slackness(problem: Problem, flow: Floats, potential: Floats, prices: Floats) -> float:
    """The largest product of a primal and a dual slack, in units of cost. It is zero at an optimal pair.

    A state's products are added up, which cancels the multiplier of its relative bound.
    """
    lp = problem.pure
    reduced = np.append(1, prices) @ lp.amounts + lp.process.drift(potential)[0]
    by_limit = prices * (lp.limits - lp.usage @ flow)
    return float(np.abs(np.append(lp.process.per_state(flow * reduced), by_limit)).max())


def against_iteration(
    problem: Problem, flow: Floats, potential: Floats, prices: Floats, clock: Clock
) -> tuple[float | None, Floats]:
    """The largest |l − W_λ| at the dual's prices, and the steps of μ·V − pλ as value iteration finds W_λ.

    Only states that the optimum visits are compared: elsewhere the LP leaves l free below W_λ.
    """
    multipliers = np.append(1, prices)
    iteration = ValueIteration(problem.process, problem.amounts, problem.start, clock)
    first = iteration.evaluate(problem.stopping_policy)
    optimum = iteration.optimum(multipliers, first)
    if isinstance(optimum, Ray):
        return None, np.zeros(0)
    visited = problem.pure.process.per_state(flow) > DEFAULT_GAP * flow.max()
    difference = float(np.abs(potential - multipliers @ optimum.values)[visited].max(initial=0))
    jump_costs = iteration.bellman.jump_costs(multipliers @ problem.amounts)
    value, limit = multipliers @ first.values, multipliers @ optimum.totals
    trace = [problem.start @ value]
    while (
        len(trace) <= _MOST_TRACED_STEPS and trace[-1] - limit > SIGNIFICANT * abs(limit) and clock.remaining
    ):
        value = iteration.bellman.step(jump_costs, value)
        trace.append(problem.start @ value)
    return difference, np.array(trace) - prices @ problem.limits
