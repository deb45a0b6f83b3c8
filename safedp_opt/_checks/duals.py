"""Weak duality: a potential l with Δl ≤ cost at every usable pair is a lower bound for every policy."""

from typing import NamedTuple

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import FREE_LOOP, ROUNDING


class Dual(NamedTuple):
    """Evidence that λ₀·objective + Σ λ_c·usage_c is at least l. With λ₀ = 0 it may prove infeasibility."""

    multipliers: Floats
    """One for each of the question's `measures`."""
    parts: tuple[Floats, ...]
    """The potential l, by state of the model, is their exact sum."""
    bias: tuple[Floats, ...] = ()
    """For long-run averages: h, likewise."""


def leniency(scope: Scope, multipliers: Floats) -> float:
    """The rounding that may count in favour of an inequality on a loop; as a rule none.

    A loop whose costs cancel (buy at 1, sell at 1) leaves no room for rounding. Small models then go to
    exact fractions. In large ones, such an inequality counts as met if it fails by no more than
    rounding, provided that this is negligible beside the model's smallest amount.
    """
    priced = zip(multipliers.tolist(), scope.question.measures, strict=True)
    signed = [
        weight * scope.finest(measure) for weight, measure in priced if weight and scope.least(measure) < 0
    ]
    return FREE_LOOP * min(signed) if signed and not scope.is_small else 0.0


def slacks(
    process: Process, cost: Floats, gross: Floats, parts: tuple[Floats, ...], lenient: float
) -> tuple[Floats, Floats]:
    """cost − Δl at each pair, and the least that it must be for rounding to hide no violation.

    `gross` is the size of the terms that were added up to give `cost`.
    """
    drift, size = process.drift(*parts)
    margin = ROUNDING * (gross + size)
    if lenient:
        margin[(margin <= lenient) & (process.exit == 0)] *= -1
    return cost + drift, margin


def proven_gains(scope: Scope, multipliers: Floats, bias: tuple[Floats, ...]) -> Floats:
    """By state: no policy that stays in its end component has a lower weighted average. Infinite elsewhere.

    For any h, Qh − h averages to zero. So the rates average to at least the least of rates + Qh − h.
    """
    (inside, label), measures = scope.ends, scope.question.measures
    process, (rates, gross) = scope.process.select(inside), np.zeros((2, int(inside.sum())))
    for multiplier, measure in zip(multipliers, measures, strict=True):
        if measure.rates is not None:
            rates += (priced := multiplier * measure.rates[inside])
            gross += np.abs(priced)
    gains = np.full((2, process.size), np.inf)
    for least, h in zip(gains, (bias, ()), strict=True):
        slack, margin = slacks(process, rates, gross, h or (np.zeros(process.size),), 0)
        np.minimum.at(least, label[process.owner], np.nan_to_num(slack - margin, nan=-np.inf))
    return np.asarray(gains.max(axis=0)[label])


def proven_potential(scope: Scope, dual: Dual) -> Floats:
    """The potential, rounded down; −∞ wherever a policy can reach an inequality that fails."""
    process, question, multipliers = scope.process, scope.question, dual.multipliers
    if not (np.isfinite(multipliers) & (multipliers >= 0)).all():
        return np.full(process.size, -np.inf)
    cost, gross = np.zeros((2, process.pairs))
    with np.errstate(all="ignore"):
        for multiplier, measure in zip(multipliers, question.measures, strict=True):
            cost += (priced := multiplier * measure.amounts)
            gross += np.abs(priced)
        slack, margin = slacks(process, cost, gross, dual.parts, leniency(scope, multipliers))
        slack -= margin
        if question.relative is not None:
            # Each state has a price ν of its own on K − qL: the least that its pairs above the bound need.
            above, prices = scope.usable & (question.excess > 0), np.zeros(process.size)
            np.maximum.at(prices, process.owner[above], -slack[above] / question.excess[above])
            slack = np.where(above & np.isfinite(slack), 0, slack + prices[process.owner] * question.excess)
        potential = np.where(question.mdp.is_transient, np.sum(dual.parts, axis=0), 0)
        potential -= ROUNDING * np.abs(potential)
        if question.lasting is not None:  # staying for ever is one more action, which costs the gain
            gains = proven_gains(scope, multipliers, dual.bias)
            level = np.sum(dual.parts, axis=0)
            slack[~(level + ROUNDING * np.abs(level) <= gains)[process.owner]] = -np.inf
    if (failing := scope.usable & ~(np.isfinite(slack) & (slack >= 0))).any():
        potential[graph.reaching(process.select(scope.usable), process.owner[failing])] = -np.inf
    return potential


def dual_objective(potential: Floats | float, prices: Floats, rooms: Floats, sizes: Floats) -> Floats:
    """l − λ·limits, with the limits rounded up. A limit without a price may be infinite."""
    paid = [
        price * (room + ROUNDING * size)
        for price, room, size in zip(prices, rooms, sizes, strict=True)
        if price
    ]
    return np.asarray(potential - np.sum(paid, axis=0))
