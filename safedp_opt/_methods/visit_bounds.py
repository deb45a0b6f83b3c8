"""Valid big-M values: bounds on how often a pair is used by any policy that costs at most `ceiling`."""

from __future__ import annotations

import math

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.problem import Problem
from safedp_opt._analysis.process import ratio
from safedp_opt._certify.ledger import Ledger
from safedp_opt._methods.convex import solved
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Floats

_ROUNDING = 1 + 1e-6


def most_steps(problem: Problem, ceiling: float, run: Run) -> float:
    """A bound on the total visits: Σx ≤ max Σ(1 − θR)x + θ·ceiling for any θ ≥ 0.

    The maximum is finite if θ makes every loop unprofitable; without loops, θ = 0 will do.
    """
    looping, _ = graph.end_components(problem.process, np.ones(problem.process.pairs, dtype=bool))
    theta = 0.0
    if looping.any():
        if problem.cost[looping].min() <= 0 or not math.isfinite(ceiling):
            return math.inf
        theta = 1.01 / problem.cost[looping].min()
    longest = solved(problem.minimising(theta * problem.objective - 1), run.aside(), 1e-3)
    return (-longest.lower + (theta * ceiling if theta else 0)) * _ROUNDING


def most_visits(problem: Problem, ceiling: float, relaxation: Ledger, run: Run) -> Floats:
    """Per pair, for pure policies that stop. Negative rules a pair out; infinite if no bound is known."""
    process = problem.process
    bounds = np.minimum(_by_escape(problem), most_steps(problem, ceiling, run))
    if math.isfinite(ceiling) and problem.cost.min() >= 0:
        bounds = np.minimum(bounds, ratio(ceiling, problem.cost))
    if math.isfinite(ceiling) and relaxation.dual is not None:
        # Each use of a pair adds its reduced cost to the LP's bound.
        weights, potential, bound = relaxation.dual
        drift, size = process.drift(potential)
        noise = 1e-12 * (
            weights @ np.abs(problem.amounts) + size + process.leave * np.abs(potential)[process.owner]
        )
        slack = max(ceiling - bound, 0) + 1e-9 * abs(ceiling)
        bounds = np.minimum(bounds, ratio(slack, weights @ problem.amounts + drift - noise))
    bounds[process.leave == 0] = -1  # a pure policy that waits never stops
    return np.where(bounds * _ROUNDING < problem.start[process.owner], -1, bounds * _ROUNDING)


def _by_escape(problem: Problem) -> Floats:
    """From any state, a policy that stops has a path out of its component that repeats no state.

    The chance of taking it is at least the product of each member's least likely jump.
    """
    process = problem.process
    least = np.where(process.exit > 0, process.exit, np.inf)
    np.minimum.at(
        least, np.repeat(np.arange(process.pairs), np.diff(process.moves.indptr)), process.moves.data
    )
    with np.errstate(all="ignore"):
        per_state = np.minimum.reduceat(
            np.where(process.leave > 0, least / process.leave, 1), process.first[:-1]
        )
        label = graph.components(process)
        returns = np.exp(-np.bincount(label, np.log(per_state)))
        returns[np.bincount(label) == 1] = 1
        return returns[label][process.owner] / process.leave
