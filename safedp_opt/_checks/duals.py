"""Lower bounds by weak duality for the occupation-measure LP, with allowance for rounding.

Let Δ = I − Q, with a row for each state-action pair, and let λ ≥ 0. If a potential l satisfies

    Δl ≤ λ₀·cost + Σ λ_c·amounts_c    at every usable pair,

then every policy that stops and meets the limits has λ₀·objective ≥ start·l − Σ λ_c·limit_c.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import FREE_LOOP, ROUNDING

Parts = tuple[Floats, ...]
"""Vectors whose exact sum is one vector, which thus has more digits than a float."""


class Dual(NamedTuple):
    """A dual solution (λ, l), offered as proof that λ₀·objective + Σ λ_c·usage_c ≥ l from each state.

    With λ₀ = 0 it is a candidate for a Farkas certificate of infeasibility.
    """

    multipliers: Floats
    """λ, with one entry for each of the question's `measures`."""
    parts: Parts
    """The potential l, by state."""
    bias: Parts = ()
    """For long-run averages: the bias h, by state."""
    steps: int = 0
    """For a partly discounted question: the step from which l bounds the undiscounted measures."""


def rounding_allowance(scope: Scope, multipliers: Floats) -> float:
    """Return the largest rounding error by which a dual inequality may fail and still count as met.

    On a cycle whose costs cancel (buy at 1, sell at 1) the inequalities are tight, which leaves no room for
    rounding. Small models fall back on exact arithmetic. Large ones tolerate a violation that is negligible
    beside the model's smallest amount. The result is zero for a small model, and also if no measure with a
    nonzero multiplier has a negative amount.
    """
    weighted = zip(multipliers.tolist(), scope.question.measures, strict=True)
    signed = [
        weight * scope.smallest_amount(measure)
        for weight, measure in weighted
        if weight and scope.least_amount(measure) < 0
    ]
    return FREE_LOOP * min(signed) if signed and not scope.is_small else 0.0


def slacks(
    process: Process, cost: Floats, gross: Floats, parts: Parts, rounding_allowance: float
) -> tuple[Floats, Floats]:
    """Return the reduced cost, cost − Δl, of each pair, and the margin that it must reach despite rounding.

    `gross` is the sum of the absolute values of the terms in `cost`. At a pair that cannot exit, a margin of
    at most `rounding_allowance` changes sign, and so becomes a tolerance.
    """
    drift, size = process.drift(*parts)
    margin = ROUNDING * (gross + size)
    if rounding_allowance:
        margin[(margin <= rounding_allowance) & (process.exit == 0)] *= -1
    return cost + drift, margin


def priced(multipliers: Floats, rows: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Return the λ-weighted sum of the `rows`, and the sum of its terms' absolute values."""
    total: Any = 0.0
    gross: Any = 0.0
    for multiplier, row in zip(multipliers, rows, strict=True):
        total += (term := multiplier * row)
        gross += np.abs(term)
    return total, gross


def gain_bounds(process: Process, label: Ints, rates: Floats, gross: Floats, bias: Parts) -> Floats:
    """Return, for each state, a lower bound on the gain of any policy that stays in its end component.

    `process` holds the pairs of the end components, which `label` numbers. The gain is the long-run average
    of the `rates` r. For any h, the long-run average of Qh − h is zero, so the gain is at least
    min(r + Qh − h) over the component's pairs (Odoni's bound). The better of h = `bias` and h = 0 is used.
    The bound is infinite outside the end components.
    """
    gains = np.full((2, process.size), np.inf)
    for least, h in zip(gains, (bias, ()), strict=True):
        slack, margin = slacks(process, rates, gross, h or (np.zeros(process.size),), 0)
        np.minimum.at(least, label[process.owner], np.nan_to_num(slack - margin, nan=-np.inf))
    return np.asarray(gains.max(axis=0)[label])


def _proven_gains(scope: Scope, dual: Dual) -> Floats:
    inside, label = scope.end_components
    process = scope.process.select(inside)
    rows = [np.zeros(process.pairs) if m.rates is None else m.rates[inside] for m in scope.question.measures]
    return gain_bounds(process, label, *priced(dual.multipliers, rows), dual.bias)


def proven_potential(scope: Scope, dual: Dual) -> Floats:
    """Return the potential rounded down, with −∞ at the states that can reach a violated inequality."""
    process, question, multipliers = scope.process, scope.question, dual.multipliers
    if not (np.isfinite(multipliers) & (multipliers >= 0)).all():
        return np.full(process.size, -np.inf)
    with np.errstate(all="ignore"):
        cost, gross = priced(multipliers, (measure.amounts for measure in question.measures))
        slack, margin = slacks(process, cost, gross, dual.parts, rounding_allowance(scope, multipliers))
        slack -= margin
        if question.relative is not None:
            # Give each state's row K − qL ≤ 0 the least multiplier ν that its pairs with K > qL need.
            above, prices = scope.usable & (question.excess > 0), np.zeros(process.size)
            np.maximum.at(prices, process.owner[above], -slack[above] / question.excess[above])
            slack = np.where(above & np.isfinite(slack), 0, slack + prices[process.owner] * question.excess)
        potential = np.where(question.mdp.is_running, np.sum(dual.parts, axis=0), 0)
        potential -= ROUNDING * np.abs(potential)
        if question.settled is not None:  # staying for ever is one more action, which costs the gain
            gains = _proven_gains(scope, dual)
            level = np.sum(dual.parts, axis=0)
            slack[~(level + ROUNDING * np.abs(level) <= gains)[process.owner]] = -np.inf
    if (failing := scope.usable & ~(np.isfinite(slack) & (slack >= 0))).any():
        potential[graph.reaching(process.select(scope.usable), process.owner[failing])] = -np.inf
    return potential


def dual_objective(potential: Floats | float, prices: Floats, limits: Floats, sizes: Floats) -> Floats:
    """Return l − λ·limits, with the limits rounded up. A limit whose multiplier is zero may be infinite."""
    paid = [
        price * (limit + ROUNDING * size)
        for price, limit, size in zip(prices, limits, sizes, strict=True)
        if price
    ]
    return np.asarray(potential - np.sum(paid, axis=0))
