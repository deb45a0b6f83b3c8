"""Weak duality: a potential l with Δl ≤ cost at every pair is a lower bound for every policy that stops."""

import numpy as np

from safedp_opt._analysis.problem import Problem
from safedp_opt._analysis.process import Process
from safedp_opt._analysis.rational import is_small
from safedp_opt._model.types import Floats

ROUNDING = 2e-15
NOISE = 1e-13
"""Totals that exceed a limit by less than this, relatively, are taken to meet it."""
_WIDEST_SPREAD = 1e6


def margin_for(problem: Problem, weights: Floats) -> float:
    """The room that each inequality must leave, relative to the size of its terms.

    It is positive, so that rounding cannot hide a violation. A loop whose costs cancel (buy at 1, sell
    at 1) leaves no room. Small models then go to exact fractions. In large ones with negative costs, an
    inequality counts as met if a change in the last digit of the model's numbers meets it, unless some
    costs are so large that their last digit matters beside the usual ones.
    """
    amounts = problem.amounts[weights > 0]
    if amounts.min(initial=0) >= 0 or is_small(problem):
        return ROUNDING
    sizes = (np.abs(row[row != 0]) for row in amounts if row.min() < 0)
    return -ROUNDING if all(size.max() <= _WIDEST_SPREAD * np.median(size) for size in sizes) else ROUNDING


def violations(
    process: Process, cost: Floats, gross: Floats, parts: tuple[Floats, ...], margin: float
) -> Floats:
    """By how much Δl exceeds `cost` at each pair, for l the sum of `parts`.

    `gross` is the size of the terms that were added up to give `cost`.
    """
    drift, size = process.drift(*parts)
    return np.maximum(margin * (gross + size) - (cost + drift), 0)


def shrinkage(cost: Floats, violation: Floats) -> float | None:
    """The largest t ≤ 1 for which t·l is feasible, if shrinking l helps at all."""
    if not np.isfinite(violation).all():
        return None
    broken = violation > 0
    if not broken.any():
        return 1.0
    if cost.min() < 0:
        return None
    return float((cost[broken] / (cost[broken] + violation[broken])).min()) * (1 - ROUNDING)
