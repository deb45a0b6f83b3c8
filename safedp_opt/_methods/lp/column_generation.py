"""Dantzig-Wolfe decomposition of the occupation LP, by column generation.

A column is a pure policy π, with its cost R(π) and its usage C(π) of the limits b. The restricted master is

    minimise Σ w(π) R(π)  subject to  Σ w(π) C(π) ≤ b,  Σ w(π) = 1,  w ≥ 0,

and its duals are the prices λ. The pricer minimises R + λ·C by dynamic programming. It returns a column with
a negative reduced cost, or the potential that proves that there is none. Seen from the dual, this is Kelley's
cutting-plane method for the Lagrangian dual function.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._clock import OutOfTime
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.lp.master import Master, Optimum, Shortfall, UnboundedRay
from safedp_opt._methods.lp.recovery import PrimalRecovery
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._pricers.interface import Pricer
from safedp_opt._tuning import (
    AMPLE_SLACK,
    COARSE_ACCURACY,
    FINE_ACCURACY,
    LIMIT_RELAXATION,
    NEAR,
    PERTURBATION,
    SOLVE_ERROR,
    TIE,
)

# While no mixture is feasible, the violation is priced at these multiples of the cost before the cost is
# dropped altogether. The policy of least violation can take absurdly long to stop.
_PENALTIES = (4, 4, 40, 40, 1e3, 1e5)
_MOST_ROUNDS = 2000
_SMOOTHING = 0.8  # the weight of the best prices so far, beside the master's
_ROUGHEST = 10 * COARSE_ACCURACY  # the tolerance of an iterative solve while the prices are far off


class ColumnGeneration:
    def __init__(self, search: Search, pricer: Pricer, columns: Sequence[Column] = ()) -> None:
        self.search, self.ledger, self.pricer, self.master = search, search.ledger, pricer, Master(search)
        self.columns: list[Column | Ray] = []
        self.latest: Column
        """The last column that the pricer reached. In the end it is optimal from every state."""
        self._optimum: Optimum | None = None
        self._support: list[Column] = []
        """The policies with a share in the master's last solution."""
        usable, parts = self.ledger.scope.usable, search.question.objective.pair_arrays
        self._penalties = iter(_PENALTIES if any(part[usable].any() for part in parts) else ())
        self._has_loosened_limits, self._tolerance = False, _ROUGHEST
        self._centre: tuple[float, Floats] | None = None
        """The highest value of the dual function so far, and its multipliers."""
        self._best_estimate: tuple[float, Floats, Column] | None = None
        """The highest estimate of a lower bound so far, with its multipliers and its column."""
        for column in columns or [pricer.first()]:
            self._add(column)

    def run(self, prices: Floats | None = None) -> None:
        """Solve the master and add a column in turn, until none improves it. `prices` are tried first."""
        with self.keeping_progress():
            if prices is not None:
                self._price(np.append(1, prices), -math.inf)
            for _ in range(_MOST_ROUNDS):
                self.search.begin_round()
                if isinstance(found := self._solve_master(), UnboundedRay):
                    self._recovery.offer_ray(found)
                    return
                if not (
                    self._improve_cost(found) if isinstance(found, Optimum) else self._reduce_violation(found)
                ):
                    break
            else:
                self._solve_master()
        self._offer_optimum()

    @contextlib.contextmanager
    def keeping_progress(self) -> Iterator[None]:
        """If the search is cut short within this context, offer the best mixture and bound so far."""
        before = self.pricer.iterations
        try:
            yield
        except (OutOfTime, Inaccurate):
            with contextlib.suppress(OutOfTime, Inaccurate):
                self._solve_master()
                self._offer_optimum()
            with contextlib.suppress(OutOfTime, Inaccurate):
                if self._best_estimate is not None:
                    _, multipliers, column = self._best_estimate
                    list(self.search.offer_duals(self.pricer, multipliers, column, is_enough=lambda: True))
            raise
        finally:
            self.search.count(self.pricer.iterations - before)

    def add_best_response(self, multipliers: Floats, column: Column) -> None:
        """Take over a column from another method."""
        self.columns.append(column)
        self.latest = column
        self._update_centre(multipliers, column)
        if self._is_watched and multipliers[0]:
            self._estimate_bound(multipliers, column)

    def _solve_master(self) -> Optimum | Shortfall | UnboundedRay:
        found = self.master.solve(self.columns)
        used = (self.columns[j] for j in np.flatnonzero(found.shares))
        self._support = [column for column in used if isinstance(column, Column)]
        self._optimum = found if isinstance(found, Optimum) else None
        return found

    @property
    def _recovery(self) -> PrimalRecovery:
        return PrimalRecovery(
            self.search, self.pricer, self.master, self.columns, self.latest.policy, self._most_slack
        )

    def _offer_optimum(self) -> None:
        if self._optimum is not None:
            self.search.record.objective, self.search.record.prices = self._optimum.cost, self._optimum.prices
            self._recovery.offer_optimum(self._optimum)

    def _add(self, column: Column) -> None:
        is_at_limit = np.abs(column.usage - self.master.limits) <= NEAR * self.master.sizes
        if column.error and is_at_limit.any():  # it takes every digit to tell on which side it lies
            column = self.pricer.reevaluated(column, to_last_digit=True)
        self.columns.append(column)
        self.latest = column

    def _add_ray(self, ray: Ray) -> bool:
        """Return False if the ray is known already, and looked new only by rounding."""
        if any(isinstance(known, Ray) and np.array_equal(known.flow, ray.flow) for known in self.columns):
            return False
        self.columns.append(ray)
        return True

    def _level(self, multipliers: Floats, margin: float = 0) -> float:
        """The weighted total below which a new column improves the master by more than `margin`."""
        known = np.array([column.totals for column in self.columns if isinstance(column, Column)])
        return float((known @ multipliers - np.maximum(margin, TIE * (np.abs(known) @ multipliers))).min())

    def _price(self, multipliers: Floats, level: float, enough: float = math.inf) -> bool:
        """Add ever better columns until one is below `level`, and return whether there is one.

        The search also ends once the estimated lower bound has reached `enough`.
        """
        known = [*self._support, self.latest]
        first = min(reversed(known), key=lambda column: float(column.totals @ multipliers))
        if (self.latest.totals - first.totals) @ multipliers <= SOLVE_ERROR * (
            np.abs(first.totals) @ multipliers
        ):
            first = self.latest  # it has been improved in the states that the start does not visit, too
        self.latest = first
        for found in self.pricer.improvements(multipliers, first, known, self._tolerance):
            if isinstance(found, Ray):
                return self._add_ray(found)
            self._add(found)
            self._update_centre(multipliers, found)
            # The less a step gains, the more digits the next one needs.
            gain = np.divide((first.totals - found.totals) @ multipliers, np.abs(found.totals) @ multipliers)
            self._tolerance = float(
                np.clip(np.nan_to_num(gain) * COARSE_ACCURACY * 100, FINE_ACCURACY, _ROUGHEST)
            )
            improves = found.totals @ multipliers < level
            needs_estimate = multipliers[0] and (self._is_watched or not improves)
            if needs_estimate and self._estimate_bound(multipliers, found) >= enough:
                return False
            if improves:
                return True
        return False

    @property
    def _is_watched(self) -> bool:
        """Whether a progress report or an interrupted search may need the best bound so far."""
        return self.search.clock.progress is not None or math.isfinite(self.search.clock.limit)

    def _estimate_bound(self, multipliers: Floats, column: Column) -> float:
        """The lower bound that a column's values would prove, without the cost of the real check."""
        bound = -math.inf
        if (proving := self.pricer.proving_multipliers(multipliers, column)) is not None:
            bound = float(column.totals @ multipliers - self.master.limits @ proving[1:]) / proving[0]
        if self._best_estimate is None or bound >= self._best_estimate[0]:
            self._best_estimate = (bound, multipliers, column)
        lower = max(self._best_estimate[0], self.ledger.checked_bound.value)
        self.search.clock.report(len(self.columns), lower, self._optimum.cost if self._optimum else math.inf)
        return bound

    def _improve_cost(self, optimum: Optimum) -> bool:
        """Look for a column that makes the mixture cheaper, and prove it optimal if there is none."""
        margin, multipliers = self.search.precision * abs(optimum.cost), np.append(1, optimum.prices)

        def is_proven() -> bool:
            return self.ledger.checked_bound.value >= optimum.cost - 0.75 * self.ledger.gap * abs(
                optimum.cost
            )

        if self._price_near_centre(multipliers, self._level(multipliers, margin)):
            return True
        for tried in self._with_costly_cycles(multipliers):
            level = self._level(tried, margin)
            if self._price(tried, level, optimum.cost - 2 * margin) or self._prove(tried, level, is_proven):
                return True
            if is_proven():
                break
        return False

    def _with_costly_cycles(self, multipliers: Floats) -> list[Floats]:
        """Return the multipliers to try: first a perturbation at which the free cycles cost a little, if any.

        At the master's prices a cycle in use costs exactly zero. Rounding can then make it seem negative,
        which ends the pricing and spoils a proof, and value iteration need not converge.
        """
        terms = [column.totals * multipliers for column in self.columns if isinstance(column, Ray)]
        free = [
            each / size for each in terms if abs(each.sum()) < PERTURBATION * (size := np.abs(each).sum())
        ]
        if not free:
            return [multipliers]
        change = np.linalg.lstsq(np.array(free)[:, 1:], np.full(len(free), PERTURBATION))[0]
        return [multipliers * np.append(1, np.maximum(1 + change, 0)), multipliers]

    def _price_near_centre(self, multipliers: Floats, level: float) -> bool:
        """Wentges's smoothing: price between the master's prices, which swing wildly, and the best so far.

        Returns whether a column found there is also below `level` at the master's prices.
        """
        if len(self.master.limits) < 3 or self._centre is None:
            return False
        known = len(self.columns)
        self._price(_SMOOTHING * self._centre[1] + (1 - _SMOOTHING) * multipliers, -math.inf)
        return any(
            c.totals @ multipliers < (level if isinstance(c, Column) else 0) for c in self.columns[known:]
        )

    def _update_centre(self, multipliers: Floats, column: Column) -> None:
        height = float(column.totals @ multipliers - self.master.limits @ multipliers[1:])
        if multipliers[0] and (self._centre is None or height > self._centre[0]):
            self._centre = (height, multipliers)

    def _reduce_violation(self, shortfall: Shortfall) -> bool:
        """Look for a column that comes closer to the limits, and prove infeasibility if there is none."""
        if (penalty := next(self._penalties, None)) is not None:
            usage = shortfall.violation + np.abs(self.master.limits) @ shortfall.direction
            price = penalty * (np.abs(self.latest.values[0]).max() or 1) / usage
            self._price(np.append(1, price * shortfall.direction), math.inf)
            return True

        def is_proven() -> bool:
            return self.ledger.status is Status.INFEASIBLE

        for tried in self._with_costly_cycles(np.append(0, shortfall.direction)):
            if self._price(tried, level := self._level(tried)):
                if self._is_out_of_reach(tried):  # then it is of no interest how close a policy can get
                    self._prove(tried, -math.inf, is_proven)
                return not is_proven()
            if self._prove(tried, level, is_proven) or is_proven():
                return not is_proven()
        if shortfall.violation > LIMIT_RELAXATION or self._has_loosened_limits:
            return False
        # The limits can be neither met nor refuted, so answer within the tolerance that the check allows.
        self._has_loosened_limits = True
        self.master.limits = self.master.limits + shortfall.violation * self.master.sizes
        return True

    def _is_out_of_reach(self, multipliers: Floats) -> bool:
        """Whether the latest column's values would show that no policy meets the weighted limits."""
        proving = self.pricer.proving_multipliers(multipliers, self.latest)
        limits = self.master.limits + NEAR * self.master.sizes
        return proving is not None and bool(self.latest.totals @ multipliers > limits @ proving[1:])

    def _prove(self, multipliers: Floats, level: float, is_proven: Callable[[], bool]) -> bool:
        """Offer the duals of the latest column. Returns True if the master has to be solved again instead."""
        if inexact := [c for c in dict.fromkeys([*self._support, self.latest]) if c.error > FINE_ACCURACY]:
            exact = {column: self.pricer.reevaluated(column) for column in inexact}
            self.columns[:] = [exact.get(c, c) if isinstance(c, Column) else c for c in self.columns]
            self.latest = exact.get(self.latest, self.latest)
            return True
        for column in self.search.offer_duals(self.pricer, multipliers, self.latest, is_proven):
            self._add(column)
            if self.latest.totals @ multipliers < level:
                return True
        return False

    def _most_slack(self) -> Shortfall:
        """Add columns until some mixture stays clear of every limit, or none can."""
        while True:
            found, self._tolerance = self.master.most_slack(self.columns), FINE_ACCURACY
            multipliers = np.append(0, found.direction)
            if found.violation < -AMPLE_SLACK or not self._price(multipliers, self._level(multipliers)):
                return found
