"""Optimality conditions that link the separate answers of the primal, the dual and value iteration."""

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Ray
from safedp_opt._dp.value_iteration import ValueIteration
from safedp_opt._model.types import Floats
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._tolerances import DEFAULT_GAP, SIGNIFICANT


def slackness(problem: TotalProblem, flow: Floats, potential: Floats, prices: Floats) -> float:
    """The largest violation of complementary slackness, in units of cost. It is zero at an optimum.

    That is the product of a pair's flow and its reduced cost, or of a limit's price and its slack. The
    products of one state's pairs are added up, which cancels the multiplier of its relative bound.
    """
    lp = problem.unmixed
    reduced = np.append(1, prices) @ lp.amounts + lp.process.drift(potential)[0]
    by_limit = prices * (lp.limits - lp.usage @ flow)
    return float(np.abs(np.append(lp.process.per_state(flow * reduced), by_limit)).max())


def against_iteration(
    problem: TotalProblem, flow: Floats, potential: Floats, prices: Floats, clock: Clock
) -> tuple[float | None, Floats]:
    """Compare the dual's l with W_λ, the optimal value function for the cost with the prices λ added.

    Returns the largest |l − W_λ|, and the Lagrangian bound μ·V − λ·limits at each step of the value iteration
    that finds W_λ. Only the states that the optimum visits are compared, since elsewhere any l that meets the
    inequalities is optimal. The difference is None if a cycle has a negative cost at these prices.
    """
    multipliers = np.append(1, prices)
    iteration = ValueIteration(problem.process, problem.amounts, problem.start, clock)
    trace: list[float] = []
    found = iteration.estimate(
        multipliers, problem.stopping_policy, observe=lambda value: trace.append(float(problem.start @ value))
    )
    if isinstance(found, Ray):
        return None, np.zeros(0)
    visited = problem.unmixed.process.per_state(flow) > DEFAULT_GAP * flow.max()
    difference = float(np.abs(potential - found.lower)[visited].max(initial=0))
    changing = np.flatnonzero(np.abs(np.array(trace) - trace[-1]) > SIGNIFICANT * abs(trace[-1]))
    return difference, np.array(trace[: changing.max(initial=-1) + 2]) - prices @ problem.limits
