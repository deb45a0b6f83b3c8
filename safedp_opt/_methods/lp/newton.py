"""A trust-region Newton method on the Lagrangian dual, followed by one on the mixing probabilities.

The dual function is q(λ) = min over policies of cost + λ·(usage − limits). The LP of the current policy's
switches (`switches.py`) is a local model of q, and gives the next prices within a trust region. Once the
prices have converged, that LP also gives the next policy, which randomises in at most one state for each
limit.

The number of steps depends little on the number of limits. If the method fails, column generation continues
from the policies that it found.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from safedp_opt._dp.columns import Column
from safedp_opt._dp.linearisation import Linearisation, Lineariser
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.lp.switches import Box, Switched, Switches
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import NOISE, SIGNIFICANT
from safedp_opt._tuning import (
    CONVERGED_PRICES,
    FINE_ACCURACY,
    NEAR,
    NEGLIGIBLE_SHARE,
    SMALL_STEP,
    SOLVE_ERROR,
)

_MOST_PRICES, _MOST_CORRECTIONS, _MOST_FINISHES, _MOST_SETBACKS = 80, 20, 4, 3
# Rejected steps in a row; on a smooth function one of these ever shorter steps would succeed.
_MOST_FAILURES = 4
_UNDERRATED = 1.3  # the ratio of actual to predicted increase above which the step length is doubled
_FAR_OFF = 0.1  # a relative error above this that fails to halve counts twice towards giving up
_CAUTION = 10  # the factor on the prices when looking for a feasible fallback policy
_SAME_SIDE = 0.05  # two jumps of the subgradient that agree to this fraction indicate a kink
_FIRST_RADIUS = 0.5  # at a price of one, using up a limit costs as much as the objective


class _NoModel(Exception):
    """A cycle has a negative cost, or a policy cannot be linearised. Column generation handles both."""


class Newton:
    """Totals and prices are in `units`, which make the cost and each limit about one."""

    def __init__(
        self, search: Search, lineariser: Lineariser, first: Column, keep: Callable[[Floats, Column], None]
    ) -> None:
        """`keep` is called with the multipliers and the column of each pure policy that is found."""
        self.search, self.pricer, self.lineariser, self.keep = (
            search,
            search.stationary_pricer,
            lineariser,
            keep,
        )
        self.process, self.clock, self.ledger = lineariser.process, search.clock, search.ledger
        largest = np.abs(self.lineariser.amounts).max(axis=1)
        options = [np.append(0, search.problem.limit_sizes), np.abs(first.totals), largest]
        self.units = self.lineariser.units = np.select([each > 0 for each in options], options, 1.0)
        self.limits = search.problem.limits / self.units[1:]
        self.prices: Floats = np.zeros(len(self.limits))
        self.best = first
        """The pure policy that is optimal at `prices`, the best so far."""
        self._radius = self._widest = np.full(len(self.limits), _FIRST_RADIUS)
        self._point: Linearisation | None = None
        self._prices_roughly, self._has_priced_cautiously = True, False
        self._stride, self._failures = 1, 0
        self._blocking: list[Floats] = []
        """For each rejected step, the totals at the trial prices less those at the current prices."""

    def run(self, prices: Floats | None = None) -> None:
        """Search from `prices` or from zero, and offer the ledger the policies and bounds that result."""
        self.search.record.used_solver |= self.search.settings.named_solver is None
        if prices is not None:
            self.prices = prices * self.units[1:] / self.units[0]
        with contextlib.suppress(_NoModel, Inaccurate, np.linalg.LinAlgError):
            first = self._price(self.multipliers, self.best, CONVERGED_PRICES)
            # If the cost of the first policy was far too high to serve as a unit, use this one's.
            if 0 < (share := abs(first.cost) / self.units[0]) < CONVERGED_PRICES:
                self.units[0], self.prices = abs(first.cost), self.prices / share
            self._ascend(self._centre_on(first, self.prices))

    @property
    def multipliers(self) -> Floats:
        """The best multipliers so far, in the model's units."""
        return self._multipliers(self.prices)

    def _multipliers(self, prices: Floats, weight: float = 1.0) -> Floats:
        return np.asarray(np.append(weight, prices * self.units[0] / self.units[1:]))

    def _lagrangian(self, totals: Floats, prices: Floats) -> float:
        return float(totals[0] + prices @ (totals[1:] - self.limits))

    def _price(self, multipliers: Floats, near: Column, precision: float = 0) -> Column:
        found = self.pricer.best_response(multipliers, near, precision * self.units[0])
        if not isinstance(found, Column):
            raise _NoModel
        self.keep(multipliers, found)
        return found

    def _centre_on(self, column: Column, prices: Floats) -> Linearisation:
        self.best, self.prices, self._point = column, prices, self.lineariser.at_column(column, self._point)
        if self._point is None or not np.isfinite(self._point.effects).all():
            raise _NoModel
        return self._point

    def _switches(self, point: Linearisation, margin: float = 0) -> Switches:
        slack = self.limits - point.totals[1:] - margin
        if (zero := self.limits == 0).any():  # leave a margin for the rounding of amounts that cancel
            slack[zero] -= (
                NOISE * (np.abs(self.lineariser.amounts[1:][zero]) @ point.flow) / self.units[1:][zero]
            )
        return Switches(self.process, point.effects, slack, self.clock)

    def _ascend(self, point: Linearisation) -> None:
        """Raise the dual function, and try to finish each time that it has nearly stopped rising."""
        converged, finishes = CONVERGED_PRICES, 0
        for _ in range(_MOST_PRICES):
            self._price_cautiously_if_late()
            self.search.begin_round()
            box = Box.around(self.prices, self._radius)
            if (step := self._switches(point).solve(point.probabilities, self.prices, box)) is None:
                return
            height, scale = (
                self._lagrangian(point.totals, self.prices),
                max(abs(point.totals[0]), NEGLIGIBLE_SHARE),
            )
            gain = self._lagrangian(point.totals + point.effects @ step.shares, step.prices) - height
            if (
                gain <= converged * scale
                and not (box.binds(step.prices) & (self._radius == self._widest)).any()
            ):
                converged, finishes = gain / scale / 30, finishes + 1
                if self._finish(point, step) or finishes >= _MOST_FINISHES or gain <= NOISE * scale:
                    return
            if gain <= NEAR * np.abs(step.prices - self.prices).max():  # the slope is too small to resolve
                return
            point = self._try(point, step.prices, gain, box)
            is_out_of_range = not SOLVE_ERROR * self.prices.max() < self._radius.max() < 1 / SIGNIFICANT
            if self.ledger.is_decided or self._is_stuck() or is_out_of_range:
                return

    def _is_stuck(self) -> bool:
        """Whether the rejected steps indicate a kink in the dual function, which needs cutting planes.

        At a kink, a shorter step meets the same jump in the subgradient.
        """
        if len(self._blocking) < 2:
            return False
        before, last = self._blocking[-2:]
        is_kink = np.abs(last - before).max() <= _SAME_SIDE * np.abs(last).max()
        is_kink |= self._failures >= _MOST_FAILURES
        return bool(is_kink) or len(self._blocking) > 3 + len(self.limits) ** 2

    def _try(self, point: Linearisation, prices: Floats, gain: float, box: Box) -> Linearisation:
        """Accept the trial prices if the dual function is higher there, and update the trust region."""
        prices = np.clip(self.prices + self._stride * (prices - self.prices), *box)
        found = self._price(self._multipliers(prices), self.best, gain / 20 * self._prices_roughly)
        totals, height = found.totals / self.units, self._lagrangian(point.totals, self.prices)
        above, rise = (self._lagrangian(totals, at) - height for at in (self.prices, prices))
        if (
            self._prices_roughly and above < -gain / 10
        ):  # pricing stopped too early; solve it fully from now on
            self._prices_roughly = False
            return self._centre_on(self._price(self.multipliers, found), self.prices)
        # The model adds up switches that substitute for each other, so its steps can be too short.
        self._stride = 2 * self._stride if rise > _UNDERRATED * self._stride * gain else 1
        self._failures = 0 if rise > 0 else self._failures + 1
        if rise >= gain / 2:
            self._radius = np.where(box.binds(prices), 3 * self._radius, self._radius)
            self._widest = np.maximum(self._widest, self._radius)
        else:  # shrink; after a rejected step, to about where the two policies' planes intersect
            share = 0.7 if rise > 0 else np.clip(np.divide(above, above + gain - rise), 0.1, 0.5)
            self._radius = np.minimum(self._radius, share * np.abs(prices - self.prices).max())
        if rise > 0:
            point = self._centre_on(found, prices)
            if box.binds(prices).any():
                self._refute(point)
        else:
            self._blocking.append(totals - point.totals)
        return point

    def _refute(self, point: Linearisation) -> None:
        """Test whether the prices, with no weight on the cost, prove that the limits are infeasible."""
        excess = float(self.prices @ (point.totals[1:] - self.limits))
        if excess > point.regret(np.append(0, self.prices)) / 2:
            found = self._price(multipliers := self._multipliers(self.prices, 0), self.best, excess / 100)
            if self.prices @ (found.usage / self.units[1:] - self.limits) > 0:
                self._prove(multipliers, found)

    def _finish(self, point: Linearisation, step: Switched) -> bool:
        """Relinearise at each solution of the LP until its policy is feasible and optimal.

        Returns whether that decides the question. It gives up if the error repeatedly fails to halve.
        """
        aim = min(max(self.search.precision / 8, FINE_ACCURACY), self.ledger.gap / 32)  # HiGHS's accuracy
        last, setbacks = np.inf, 0
        for _ in range(_MOST_CORRECTIONS):
            self._price_cautiously_if_late()
            self.clock.check()
            reached = self.lineariser.at_shares(step.shares, point)
            if reached is None or not np.isfinite(reached.effects).all():
                return False
            point, switches, scale = reached, self._switches(reached), abs(reached.totals[0]) or 1.0
            regret = point.regret(np.append(1, step.prices)) / scale
            excess, slackness = -switches.slack.min(), step.prices @ np.abs(switches.slack) / scale
            if excess <= 2 * NOISE and slackness <= min(aim, 10 * SIGNIFICANT) and regret <= aim:
                return self._offer(point, step.prices)
            error = float(max(excess, slackness, regret))
            setbacks, last = setbacks + (error > last / 2) * (1 + (error > _FAR_OFF)), error
            found = switches.corrected(step) if regret <= aim else None
            found = found or (switches.among_ties(step) if regret <= max(aim, excess, slackness) else None)
            found = found or switches.solve(
                step.shares, step.prices, Box.around(step.prices, self._widest), True
            )
            if setbacks > _MOST_SETBACKS or found is None:
                return False
            step = found
        return False

    def _offer(self, point: Linearisation, prices: Floats) -> bool:
        multipliers = self._multipliers(prices)
        self.search.offer_policy(self.pricer.policy_at(point))
        self._prove(multipliers, self.pricer.column_at(point, multipliers, self.best))
        return self.ledger.is_decided

    def _prove(self, multipliers: Floats, near: Column) -> None:
        found = self._price(multipliers, near)
        for finer in self.search.offer_duals(self.pricer, multipliers, found, lambda: self.ledger.is_decided):
            self.keep(multipliers, finer)

    def _price_cautiously_if_late(self) -> None:
        """Once a quarter of the time has passed, price at much higher prices to find a feasible policy.

        The prices rise from below, so all policies so far may violate a limit.
        """
        if not self._has_priced_cautiously and self.clock.elapsed > self.clock.limit / 4:
            self._has_priced_cautiously = True
            self._price(
                self._multipliers(_CAUTION * (self.prices + self._widest)), self.best, SMALL_STEP * _CAUTION
            )
