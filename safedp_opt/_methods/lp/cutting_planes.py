"""`vi`: maximise the concave function λ ↦ μ·W_λ − λ·limits, with W_λ from value iteration.

Each greedy policy is a plane above that function, and each iterate a point below it. The next prices are
where the planes peak. The distance from that peak to the best point bounds the error.
"""

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._dp.pricing import Column, Ray
from safedp_opt._dp.value_iteration import FINEST, ValueIteration
from safedp_opt._methods.lp.master import Generator, Master, Mixture, Shortfall, UnboundedRay
from safedp_opt._methods.lp.recovery import PrimalRecovery
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._tuning import FIRST_SWEEP_TOLERANCE, NEAR, TIE

_MOST_PLANES = 2000
_TRIAL_PRICES = (
    4,
    40,
    1e3,
)  # times the cost, before the cost is left out: the safest policy can be very slow


class CuttingPlanes:
    def __init__(self, search: Search) -> None:
        self.search, self.problem, self.master = search, search.problem, Master(search)
        problem = search.problem
        self.iteration = ValueIteration(problem.process, problem.amounts, problem.start, search.clock)
        self.planes: list[Generator] = []
        self.peak: Mixture | Shortfall | UnboundedRay | None = None
        self._trials = iter(_TRIAL_PRICES)

    @property
    def policies(self) -> list[Column]:
        return [plane for plane in self.planes if isinstance(plane, Column)]

    def run(self) -> None:
        """Offer the ledger each lower bound, and at the end the mixture at the peak."""
        with self.search.attempt():
            self._climb()
        self.search.count(self.iteration.iterations)
        if self.peak is None or isinstance(self.peak, Shortfall):
            return
        bounded = np.count_nonzero(self.problem.usage, axis=1) > 0
        recovery = PrimalRecovery(
            self.search,
            self.iteration,
            self.master,
            self.planes,
            self.policies[-1],
            lambda: self.master.roomiest(self.planes, bounded),
        )
        # What was found is worth the few series that make one policy of it, even out of time.
        self.iteration.clock = self.search.clock.extended()
        if isinstance(self.peak, UnboundedRay):
            recovery.offer_ray(self.peak)
        else:
            self.search.record.objective = self.peak.cost
            recovery.offer_mix(self.peak)

    def _climb(self) -> None:
        ledger, tolerance = self.search.ledger, FIRST_SWEEP_TOLERANCE
        multipliers = np.eye(len(self.problem.amounts))[0]
        for _ in range(_MOST_PLANES):
            lowered = self._cut(multipliers, tolerance)
            self.peak = peak = self.master.solve(self.planes)
            if isinstance(peak, UnboundedRay) or ledger.settled:
                return
            if isinstance(peak, Mixture):
                self.search.clock.report(len(self.planes), ledger.checked.value, peak.cost)
                if peak.cost - ledger.checked.value <= ledger.gap / 4 * abs(peak.cost):
                    return
            following = self._beside(peak) if isinstance(peak, Mixture) else self._steeper(peak)
            if not lowered and np.array_equal(following, multipliers):
                if tolerance == FINEST:
                    return
                tolerance = max(tolerance * FIRST_SWEEP_TOLERANCE, FINEST)
            multipliers = following

    def _cut(self, multipliers: Floats, tolerance: float) -> bool:
        """Add the plane at these multipliers, if it is below all others there."""
        problem, known = self.problem, self.policies
        found = self.iteration.estimate(multipliers, problem.stopping_policy, tolerance)
        if isinstance(found, Ray):
            if any(
                isinstance(plane, Ray) and np.array_equal(plane.flow, found.flow) for plane in self.planes
            ):
                return False
            self.planes += [found] if known else [self.iteration.evaluate(problem.stopping_policy), found]
            return True
        self.search.ledger.offer_dual(problem.invert_dual(Dual(multipliers, (found.lower,))))
        if any(np.array_equal(column.policy, found.policy) for column in known):
            return False
        column = self.iteration.evaluate(found.policy)
        height = column.totals @ multipliers + TIE * (np.abs(column.totals) @ multipliers)
        if lowered := all(height < other.totals @ multipliers for other in known):
            self.planes.append(column)
        return lowered

    def _beside(self, peak: Mixture) -> Floats:
        """At the peak a loop in use is exactly free, and no iteration settles. So it gets a small cost."""
        shares = zip(self.planes, peak.shares, strict=True)
        used = sum(share * plane.usage for plane, share in shares if isinstance(plane, Ray))
        return np.append(1, peak.prices * (1 + NEAR / 10 * np.sign(used)))

    def _steeper(self, shortfall: Shortfall) -> Floats:
        """No mixture meets the limits yet, so the planes rise for ever in this direction."""
        if (factor := next(self._trials, None)) is None:
            return np.append(0, shortfall.direction)
        latest = self.policies[-1]
        scale = (np.abs(latest.values[0]).max() or 1) / (np.abs(latest.usage) @ shortfall.direction or 1)
        return np.append(1, factor * scale * shortfall.direction)
