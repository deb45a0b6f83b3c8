"""The corners of a Pareto front, by the dichotomic weighted-sum method of Aneja and Nair.

Between two known corners, minimise cost + λ · usage under the question's other constraints, where −λ is the
slope of their chord. The result is either a new corner below the chord, or a proof that the chord is part of
the front. The chords bound the front from above, and the supporting lines from below. The interval with the
largest distance between them is refined first.
"""

import contextlib
import heapq
import itertools
import math
from typing import NamedTuple

from safedp_opt._checks.fronts import FrontLedger
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import Policy
from safedp_opt._clock import OutOfTime
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.types import Sparse, sp
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._tolerances import NOISE, ROUNDING, SIGNIFICANT
from safedp_opt._tuning import LEAST_RISK_GAP, NEAR, SOLVE_ERROR


class Corner(NamedTuple):
    usage: float
    """The total of the measure along which the front is drawn."""
    cost: float
    price: float
    floor: float
    """A checked lower bound on cost + price · usage over all policies."""
    usage_error: float
    """The rounding error of the usage, which matters if amounts of both signs cancel."""
    point: int
    """Its position among the ledger's `points`."""
    stored_policy: Sparse
    """There may be thousands of corners, so a stationary policy is kept as a sparse vector."""

    @property
    def policy(self) -> Policy:
        return self.stored_policy.toarray() if self.stored_policy.ndim == 1 else self.stored_policy


class Frontier:
    """Finds the corners, and gives the ledger their policies and their supporting lines."""

    def __init__(self, ledger: FrontLedger, settings: Settings, tolerance: float) -> None:
        self.ledger, self.settings, self.tolerance = ledger, settings, tolerance
        self.failure: tuple[Search, float] | None = None
        """The first solve that gave no corner, with its price."""
        self.fallbacks: list[str] = []
        self._problem: TotalProblem | None = None

    def trace(self) -> list[Corner]:
        """Return the corners in order of increasing usage, as many as time allows."""
        if (right := self._corner(0.0)) is None or (left := self._corner(math.inf)) is None:
            return []
        if right.usage - left.usage <= SIGNIFICANT * abs(left.usage) + left.usage_error + right.usage_error:
            return [right]  # a single point, as when an equality constraint fixes the measure
        corners, order = [left, right], itertools.count()
        queue = [(-math.inf, next(order), left, right)] if has_width(left, right) else []
        with contextlib.suppress(OutOfTime):
            while queue and -queue[0][0] > self.tolerance:
                self.settings.clock.check()
                self.settings.clock.report(len(corners), math.nan, math.nan)
                _, _, left, right = heapq.heappop(queue)
                found = self._corner(slope(left, right), near=right)
                if found is not None and self._is_new(found, left, right):
                    corners.append(found)
                    for a, b in itertools.pairwise(hull([left, found, right])):
                        heapq.heappush(queue, (-depth(a, b), next(order), a, b))
        return hull(corners)

    def _is_new(self, found: Corner, left: Corner, right: Corner) -> bool:
        """Under other constraints a solve may end anywhere within its gap, which would look like a corner."""
        gain = right.cost - found.cost + found.price * (right.usage - found.usage)
        noise = NEAR * min(abs(found.cost), size_of(left, right)) if self.ledger.held.constraints else 0
        return is_below(found, left, right) and gain > noise

    def _corner(self, price: float, near: Corner | None = None) -> Corner | None:
        wants_every_corner = not self.tolerance and not self.ledger.held.constraints
        gap = LEAST_RISK_GAP if math.isinf(price) or wants_every_corner else SOLVE_ERROR
        question, settings = (
            self.ledger.weighted(price),
            self.settings.for_side_question(self.settings.method, gap),
        )
        search = Search(
            Ledger(question, gap), settings, self._problem and self._problem.with_question(question)
        )
        search = solve_convex(search, None if near is None else near.policy)
        self.fallbacks += search.record.fallbacks
        floor, best = self.ledger.adopt_weighted(price, search.ledger), search.ledger.best
        is_unbounded = search.ledger.status is Status.UNBOUNDED
        if best is None or is_unbounded or (checked := self.ledger.offer_policy(best.probabilities)) is None:
            self.failure = self.failure or (search, price)
            return None
        if question.is_total:
            self._problem = search.total_problem
        usage, point = checked.accrued[1], len(self.ledger.points) - 1
        stored = sp.csr_array(checked.probabilities)
        return Corner(usage.total, checked.objective, price, floor, ROUNDING * usage.gross, point, stored)


def size_of(left: Corner, right: Corner) -> float:
    """The scale of the cost, against which errors between two corners are measured."""
    return max(abs(left.cost), abs(right.cost)) or 1


def slope(left: Corner, right: Corner) -> float:
    return (left.cost - right.cost) / (right.usage - left.usage)


def depth(left: Corner, right: Corner) -> float:
    """The relative distance from the chord down to the intersection of the two supporting lines."""
    if left.price <= right.price:
        return math.inf
    meet = left.usage if math.isinf(left.price) else (left.floor - right.floor) / (left.price - right.price)
    meet = min(max(meet, left.usage), right.usage) if not math.isnan(meet) else left.usage
    chord = right.cost + slope(left, right) * (right.usage - meet)
    # Divide by the cost at the intersection, so that a costly left end cannot mask errors at low cost.
    floor = right.floor - right.price * meet
    return (chord - floor) / (abs(floor) if 0 < floor * chord < math.inf else size_of(left, right))


def has_width(left: Corner, right: Corner) -> bool:
    return right.usage > left.usage + NOISE * abs(left.usage) and left.cost > right.cost + NOISE * abs(
        right.cost
    )


def is_below(corner: Corner, left: Corner, right: Corner) -> bool:
    """Whether `corner` lies below the chord by more than the rounding error of the three points."""
    price = slope(left, right) if right.usage > left.usage else 0.0
    near = left if corner.usage - left.usage < right.usage - corner.usage else right
    below = near.cost - corner.cost + price * (near.usage - corner.usage)
    moved = abs(near.usage - corner.usage) > NOISE * abs(near.usage)
    below = below if moved else near.cost - corner.cost
    return bool(below > 10 * NOISE * abs(corner.cost) + moved * ROUNDING * price * abs(corner.usage))


def hull(points: list[Corner]) -> list[Corner]:
    """Return the corners of the lower left convex hull, in order of increasing usage."""
    kept: list[Corner] = []
    for point in sorted(points, key=lambda corner: (corner.usage, corner.cost)):
        if kept and point.cost >= kept[-1].cost - NOISE * abs(kept[-1].cost):
            continue
        while kept and (
            not has_width(kept[-1], point) or (len(kept) > 1 and not is_below(kept[-1], kept[-2], point))
        ):
            kept.pop()
        kept.append(point)
    return kept
