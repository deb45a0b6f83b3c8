"""The LP of a policy's switches of action: a first-order model of its totals in the pairs' shares p.

    minimise  Σ effect₀(k) p(k)   with   Σ effect_c(k) p(k) ≤ slack(c),   and p a distribution at each state

Each limit c gives one coupling row, where slack(c) is its slack under the current policy. The prices are
confined to a box, the trust region, so a limit may be violated at its highest price. A smoothed dual gives
approximate prices. HiGHS then solves the LP over the nearly tied pairs, and pairs with a negative reduced
cost are added (sifting).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._solvers import highs
from safedp_opt._solvers.linear import Linear
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import NEGLIGIBLE_SHARE, PERTURBATION, SOLVE_ERROR, TIE, TIE_BREAK, TIES_BY_CHANCE

_MOST_SIFTS = 8
_TEMPERATURES = 0.25 ** np.arange(1, 16)
_STEPS_PER_TEMPERATURE = 4
_DECIDED = 14  # a pair this many temperatures worse than the best has a negligible share


class Box(NamedTuple):
    low: Floats
    high: Floats

    @classmethod
    def around(cls, prices: Floats, radius: Floats) -> Box:
        return cls(np.maximum(prices - radius, 0), prices + radius)

    def binds(self, prices: Floats) -> Mask:
        """Mark the prices that lie at an upper bound of the box, or at a positive lower bound."""
        return (prices >= self.high * (1 - SOLVE_ERROR)) | (
            (prices <= self.low * (1 + SOLVE_ERROR)) & (self.low > 0)
        )


class Switched(NamedTuple):
    shares: Floats
    """For each pair, the fraction of its state's departures that use it."""
    prices: Floats


class _Options(NamedTuple):
    """Candidates to replace the current pair of their state, sorted by state."""

    pairs: Ints
    state: Ints
    changes: Floats
    """(totals, pairs): the change in each total if the candidate replaces the current pair entirely."""

    def only(self, kept: Mask | Ints) -> _Options:
        return _Options(self.pairs[kept], self.state[kept], self.changes[:, kept])

    def scores(self, prices: Floats) -> Floats:
        return np.asarray(np.append(1, prices) @ self.changes)


class Switches:
    """`effects` has a row for the cost and one for each limit, in units that make the totals about one."""

    def __init__(self, process: Process, effects: Floats, slack: Floats, clock: Clock) -> None:
        self.process, self.effects, self.slack, self.clock = process, effects, slack, clock

    def solve(self, shares: Floats, prices: Floats, box: Box, near: bool = False) -> Switched | None:
        """Solve the LP, starting from a policy's `shares` and from `prices`; None if HiGHS fails.

        If `near`, the prices are taken to be nearly optimal, and smoothing is skipped unless they prove poor.
        """
        held, most = self.process.argmin(-shares), 60 + 6 * len(prices)
        options = self._options(held, box)
        if len(options.pairs) > most:
            prices = prices if near else _smoothed(options, self._slack(held), prices, box, most, self.clock)
            scores: Floats = np.zeros(self.process.pairs)
            scores[options.pairs] = np.minimum(options.scores(prices), 0)
            held = np.where(scores[best := self.process.argmin(scores)] < 0, best, held)
            options = self._options(held, box)
        spread = (box.high - box.low) @ np.abs(options.changes[1:]) + TIE
        chosen = mask_of(_least(options.scores(prices) / spread, most), len(spread))
        for _ in range(_MOST_SIFTS):
            if (found := _vertex(options.only(chosen), self._slack(held), box, self.clock)) is None:
                return None
            shares = np.zeros(self.process.pairs)
            shares[options.pairs[chosen]] = found.shares
            reached = found.prices
            scores, level = options.scores(reached), np.zeros(self.process.size)
            np.minimum.at(level, options.state[chosen], scores[chosen])
            gains = np.maximum(level[options.state] - scores, 0)
            if gains.sum() <= TIE:
                break
            if near and np.count_nonzero(gains) > 2 * most:
                return self.solve(mask_of(held, len(shares)) * 1.0, prices, box)
            chosen[_least(-gains, min(most, int(np.count_nonzero(gains))))] = True
        rest = 1 - self.process.per_state(shares)
        shares[held] = rest * (rest > TIE)
        return Switched(shares, reached)

    def corrected(self, step: Switched) -> Switched | None:
        """Adjust the shares on their support so that the priced limits are tight; None if that fails.

        This is a least-squares solve. An LP solver would be accurate only to its tolerance, and might move to
        another tied vertex.
        """
        held = self.process.argmin(-step.shares)
        pairs = np.flatnonzero((step.shares > 0) & ~mask_of(held, self.process.pairs))
        partners, tight = held[self.process.owner[pairs]], (step.prices > 0) | (self.slack < NOISE)
        changes = self.effects[1:, pairs] - self.effects[1:, partners]
        shifts, shares = np.linalg.lstsq(changes[tight], self.slack[tight])[0], step.shares.copy()
        shares[pairs] += shifts
        np.subtract.at(shares, partners, shifts)
        left = self.slack - changes @ shifts
        off = max(-left.min(), np.abs(left[step.prices > 0]).max(initial=0))
        return Switched(shares, step.prices) if shares.min() >= 0 and off <= NOISE else None

    def among_ties(self, step: Switched) -> Switched | None:
        """Solve a highly degenerate LP with few switches; None if there are few ties or the solve fails.

        With many tied pairs, many vertices are optimal, and most are too far away for the linear model to
        hold. The prices are fitted to the ties by least squares, and each tied switch is given a small random
        cost.
        """
        held, multipliers = self.process.argmin(-step.shares), np.append(1, step.prices)
        changes = self.effects - self.effects.take(held[self.process.owner], axis=1)
        scores, sizes = multipliers @ changes, multipliers @ np.abs(changes)
        tied = (np.abs(scores) <= NEGLIGIBLE_SHARE * sizes) & (sizes > PERTURBATION)
        if np.count_nonzero(tied) <= 2 * len(multipliers) + TIES_BY_CHANCE * len(sizes):
            return None
        prices, priced = step.prices.copy(), step.prices > 0
        prices[priced] -= np.linalg.lstsq(changes[1:, tied][priced].T, scores[tied], rcond=TIE_BREAK)[0]
        tolls = TIE_BREAK * np.random.default_rng(0).uniform(1, 2, len(sizes))  # random, to avoid new ties
        changes[0] += np.where(tied, tolls, np.sign(scores)) * sizes
        box = Box.around(step.prices, 10 * TIE_BREAK * (step.prices + step.prices.max() + SOLVE_ERROR))
        tolled = Switches(self.process, changes, self._slack(held), self.clock)
        if (found := tolled.solve(step.shares, step.prices, box)) is None or box.binds(found.prices).any():
            return None
        return Switched(found.shares, np.maximum(prices, 0))

    def _slack(self, held: Ints) -> Floats:
        return np.asarray(self.slack - self.effects[1:] @ mask_of(held, self.process.pairs))

    def _options(self, held: Ints, box: Box) -> _Options:
        """Return the switches that improve at some prices in the box, and whose effect is not negligible."""
        owner = self.process.owner
        changes = self.effects - self.effects.take(held[owner], axis=1)
        sizes, middle = np.abs(changes), np.append(1, (box.low + box.high) / 2)
        pays = middle @ changes < (box.high - box.low) / 2 @ sizes[1:]
        pairs = np.flatnonzero(pays & (self.process.leave > 0) & (sizes.max(axis=0) > PERTURBATION))
        return _Options(pairs, owner[pairs], changes.take(pairs, axis=1))


def _least(scores: Floats, count: int) -> Ints:
    return np.argpartition(scores, count)[:count] if count < len(scores) else np.arange(len(scores))


def _vertex(options: _Options, slack: Floats, box: Box, clock: Clock) -> Switched | None:
    """Solve the LP restricted to `options`. A state needs a convexity row only if it has several."""
    limits, count = len(slack), len(options.pairs)
    unit = max(float(np.abs(options.changes[1:]).max(initial=0)), SOLVE_ERROR)
    _, group, members = np.unique(options.state, return_inverse=True, return_counts=True)
    rivals, rows = np.flatnonzero(members[group] > 1), int(np.count_nonzero(members > 1))
    places = (np.cumsum(members > 1)[group[rivals]] - 1, rivals)
    one_each = sp.csr_array((np.ones(len(rivals)), places), shape=(rows, count + 2 * limits))
    totals = sp.csr_array(np.hstack([options.changes[1:] / unit, -np.eye(limits), np.eye(limits)]))
    linear = Linear.continuous(
        sp.csr_array(sp.vstack([totals, one_each], "csr")),
        np.concatenate([options.changes[0] / unit, box.high, -box.low]),
        (np.append(slack / unit, np.full(rows, -np.inf)), np.append(slack / unit, np.ones(rows))),
        (np.zeros(count + 2 * limits), np.append(np.ones(count), np.full(2 * limits, np.inf))),
    )
    point = highs.solve_without_presolve(linear, clock)
    if point.values is None or point.duals is None:
        return None
    shares = np.clip(point.values[:count], 0, 1)
    return Switched(shares * (shares > TIE), np.clip(-point.duals[:limits], *box))


def _smoothed(options: _Options, slack: Floats, prices: Floats, box: Box, most: int, clock: Clock) -> Floats:
    """Estimate the prices by Newton's method on the dual, smoothed by a softmin at each state.

    The temperature is lowered until at most `most` options are nearly tied with their state's best.
    """
    starts = np.flatnonzero(np.diff(options.state, prepend=-1))
    spread = np.linalg.norm((box.high - box.low)[:, None] * options.changes[1:], axis=0) + TIE
    # The current pair of each state becomes an option that changes nothing.
    changes = np.insert(options.changes, starts, 0, axis=1)
    group = np.cumsum(np.insert(np.zeros(len(spread), dtype=np.intp), starts, 1)) - 1
    units = np.maximum.reduceat(spread, starts)
    for temperature in _TEMPERATURES:
        clock.check()
        dual = _SoftDual(changes, group, temperature * units, slack)
        prices = dual.ascend(prices, box)
        distance = dual.distances(prices)
        if np.count_nonzero(distance < 4) - len(units) <= most:
            break
        in_doubt = np.bincount(group, distance < _DECIDED) > 1
        slack = slack - changes[1:] @ ((distance < _DECIDED) & ~in_doubt[group])
        kept = (distance < _DECIDED) & in_doubt[group]
        changes, group, units = changes[:, kept], (np.cumsum(in_doubt) - 1)[group[kept]], units[in_doubt]
    return prices


class _SoftDual:
    """Σ over states of softmin(cost + λ·usage), less λ·slack: smooth and concave in λ."""

    def __init__(self, changes: Floats, group: Ints, temperature: Floats, slack: Floats) -> None:
        self.changes, self.group, self.temperature, self.slack = changes, group, temperature, slack
        self._each, self._usage = temperature[group], np.ascontiguousarray(changes[1:].T)
        self._starts = np.flatnonzero(np.diff(group, prepend=-1, append=-1))

    def _scores(self, prices: Floats) -> tuple[Floats, Floats]:
        scores, least = self.changes[0] + self._usage @ prices, np.full(len(self.temperature), np.inf)
        np.minimum.at(least, self.group, scores)
        return (scores - least[self.group]) / self._each, least

    def distances(self, prices: Floats) -> Floats:
        """Return each option's excess over the best score of its state, divided by the temperature."""
        return self._scores(prices)[0]

    def _at(self, prices: Floats) -> tuple[float, Floats]:
        """Return the value of the smoothed dual at `prices`, and the softmin weight of each option."""
        distance, least = self._scores(prices)
        sums = np.bincount(self.group, weights := np.exp(-np.minimum(distance, 4 * _DECIDED)))
        return float(least.sum() - self.temperature @ np.log(sums) - prices @ self.slack), weights / sums[
            self.group
        ]

    def _curvature(self, shares: Floats) -> Floats:
        means = np.asarray(sp.csr_array((shares, np.arange(len(shares)), self._starts)) @ self._usage)
        deviations = (self._usage - means[self.group]) * np.sqrt(shares / self._each)[:, None]
        return np.asarray(deviations.T @ deviations)

    def ascend(self, prices: Floats, box: Box) -> Floats:
        """Projected Newton steps. The damping keeps each within the width of the box."""
        (value, shares), width = self._at(prices), box.high - box.low
        for _ in range(_STEPS_PER_TEMPERATURE):
            slope = shares @ self._usage - self.slack
            free = np.where(slope > 0, prices < box.high, prices > box.low)
            damping = np.diag(np.abs(slope * width)[free].max(initial=0) / width**2)
            if not damping.any():
                break
            step = np.zeros(len(prices))
            step[free] = np.linalg.lstsq(
                (self._curvature(shares) + damping / 4)[np.ix_(free, free)], slope[free]
            )[0]
            for length in 0.4 ** np.arange(8):
                trial = np.clip(prices + length * step, *box)
                if (reached := self._at(trial))[0] > value:
                    break
            else:
                break
            gain, prices, (value, shares) = reached[0] - value, trial, reached
            if length == 1 and gain < shares * (1 - shares) @ self._each / 4:
                break
        return prices
