"""The checks of a lower bound, a proof of infeasibility and a loop, none of which trusts its source."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from safedp_opt._analysis import duality
from safedp_opt._analysis.problem import Problem
from safedp_opt._analysis.rational import Program, Vector, combine, dot
from safedp_opt._model.types import Floats


def checked_potential(problem: Problem, weights: Floats, parts: tuple[Floats, ...]) -> Floats | None:
    """A lower bound from each state on the total of `weights @ amounts`, if the potential gives one."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        return None
    cost, gross = weights @ problem.amounts, weights @ np.abs(problem.amounts)
    with np.errstate(all="ignore"):
        violation = duality.violations(
            problem.process, cost, gross, parts, duality.margin_for(problem, weights)
        )
    factor = duality.shrinkage(cost, violation)
    if factor is None:
        return None
    potential = factor * np.sum(parts, axis=0)
    return np.asarray(potential - duality.ROUNDING * np.abs(potential))


def dual_objective(problem: Problem, prices: Floats, potential: Floats) -> float:
    """μ·l − λ·limits, rounded down."""
    spent = prices @ (problem.limits + duality.ROUNDING * problem.limit_sizes)
    return float(problem.start @ potential - spent)


def is_paying_loop(problem: Problem, flow: Floats) -> bool:
    """Whether `flow` circulates for ever, lowers the cost and uses up nothing."""
    process = problem.process
    outflow = process.per_state(flow * process.leave)
    balanced = np.abs(flow @ process.moves - outflow) <= 1e-12 * outflow
    totals, gross = problem.amounts @ flow, np.abs(problem.amounts) @ flow
    return bool(
        flow.min() >= 0
        and flow @ process.exit == 0
        and balanced.all()
        and totals[0] < -1e-12 * gross[0]
        and (totals[1:] <= -1e-12 * gross[1:]).all()
    )


class Exclusion(NamedTuple):
    """No policy within the limits leaves `region`: the duals bound the flow out of it by zero."""

    region: set[int]
    duals: Vector


def exact_bound(
    program: Program, cost: Vector, duals: Vector, exclusions: Sequence[Exclusion]
) -> Fraction | None:
    """The lower bound on `cost` that `duals` prove in exact arithmetic, once the exclusions are proven."""
    pairs = set(range(len(program.columns)))
    for region, proof in exclusions:
        least = _exact_bound(program, program.leaving(region, pairs), proof, pairs)
        if least is None or least < 0 or not program.reached([]) <= region:
            return None
        pairs = program.within(region, pairs)
    return _exact_bound(program, cost, duals, pairs)


def _exact_bound(program: Program, cost: Vector, duals: Vector, pairs: set[int]) -> Fraction | None:
    if any(price > 0 for row, price in duals.items() if row >= program.states):
        return None
    if any(dot(program.columns[k], duals) > cost.get(k, 0) for k in pairs):
        return None
    return dot(duals, dict(enumerate(program.rhs)))


def is_exact_paying_loop(program: Program, flow: Vector) -> bool:
    rows = combine((amount, program.columns[k]) for k, amount in flow.items())
    return (
        all(amount > 0 for amount in flow.values())
        and all(row >= program.states and entry < 0 for row, entry in rows.items())
        and dot(flow, program.cost) < 0
    )
