"""How well the primal's, the dual's and value iteration's own answers fit together."""

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.pricing import Ray
from safedp_opt._dp.value_iteration import ValueIteration
from safedp_opt._model.types import Floats
from safedp_opt._reductions.presolve import Problem
from safedp_opt._tolerances import DEFAULT_GAP, SIGNIFICANT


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
    trace: list[float] = []
    found = iteration.estimate(
        multipliers, problem.stopping_policy, observe=lambda value: trace.append(float(problem.start @ value))
    )
    if isinstance(found, Ray):
        return None, np.zeros(0)
    visited = problem.pure.process.per_state(flow) > DEFAULT_GAP * flow.max()
    difference = float(np.abs(potential - found.lower)[visited].max(initial=0))
    moving = np.flatnonzero(np.abs(np.array(trace) - trace[-1]) > SIGNIFICANT * abs(trace[-1]))
    return difference, np.array(trace[: moving.max(initial=-1) + 2]) - prices @ problem.limits
