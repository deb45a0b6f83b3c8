"""The corners of the cost-risk curve, by pricing at the slope between two known corners."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem
from safedp_opt._certify.bounds import checked_potential
from safedp_opt._certify.ledger import Status
from safedp_opt._dp.iteration import Loop, Plan
from safedp_opt._methods.all_starts import potential_of
from safedp_opt._methods.convex import solved
from safedp_opt._methods.decomposition import pricing_for
from safedp_opt._methods.incumbents import pure_neighbours
from safedp_opt._methods.run import Run
from safedp_opt._methods.safest import safest_plan
from safedp_opt._model.types import Ints

_ROUNDING = 1e-13
_PROVEN = 1e-8


class Corner(NamedTuple):
    """Risk and cost leave out the start's own mass in the forbidden set."""

    risk: float
    cost: float
    policy: Ints
    price: float
    floor: float
    """Checked: no policy has cost + price · risk below this."""


@dataclass
class Curve:
    corners: list[Corner]
    error: float = 0.0
    """How far the true curve may lie below the corners' polyline, relative to the nearby costs."""
    unbounded: bool = False
    interrupted: bool = False


def _size(left: Corner, right: Corner) -> float:
    """The cost that errors on a stretch are measured against."""
    return max(abs(left.cost), abs(right.cost)) or 1


def _slope(left: Corner, right: Corner) -> float:
    return (left.cost - right.cost) / (right.risk - left.risk)


def _depth(left: Corner, right: Corner) -> float:
    """How far below the chord the two corners' supporting lines meet."""
    if left.price <= right.price:
        return math.inf
    meet = left.risk if math.isinf(left.price) else (left.floor - right.floor) / (left.price - right.price)
    meet = min(max(meet, left.risk), right.risk) if not math.isnan(meet) else left.risk
    chord = right.cost + _slope(left, right) * (right.risk - meet)
    # Measured where the two lines meet, so that a dear left end cannot hide the cheap part of the curve.
    floor = right.floor - right.price * meet
    return (chord - floor) / (abs(floor) if 0 < floor * chord < math.inf else _size(left, right))


def _has_width(left: Corner, right: Corner) -> bool:
    return right.risk > left.risk * (1 + _ROUNDING) and left.cost > right.cost + _ROUNDING * abs(right.cost)


class Frontier:
    """`problem` has the risk as its one limit."""

    def __init__(self, problem: Problem, run: Run, tolerance: float) -> None:
        self.problem, self.run, self.tolerance = problem, run, tolerance
        self.pricing = pricing_for(problem, run)

    def trace(self) -> Curve:
        pricing = self.pricing
        cheapest = pricing.optimum(np.array([1.0, 0.0]), pricing.evaluate(self.problem.stopping_policy))
        if isinstance(cheapest, Loop):
            return Curve([], unbounded=True)
        safest = pricing.evaluate(safest_plan(self.problem, self.run).policy)
        ends = (
            Corner(safest.totals[1], safest.totals[0], safest.policy, math.inf, -math.inf),
            self._corner(cheapest, 0.0),
        )
        # Where the least cost cancels to zero, the model's smallest cost gives the scale.
        smallest = np.abs(self.problem.cost[self.problem.cost != 0]).min(initial=1e100)
        scale = max(abs(ends[1].cost), 1e-4 * min(smallest, _size(*ends)))
        curve = Curve(list(ends), max((ends[1].cost - ends[1].floor) / scale, 0))
        if curve.error > _PROVEN:
            curve.error, cheaper = self._by_solving(ends[1], ends[1]._replace(risk=1.0))
            ends = (ends[0], min([ends[1], *cheaper], key=lambda corner: corner.cost))
            curve.corners += cheaper
        order = itertools.count()
        queue = [(-math.inf, next(order), *ends)] if _has_width(*ends) else []
        try:
            while queue and -queue[0][0] > self.tolerance:
                self.run.clock.check()
                self.run.clock.report(len(curve.corners), math.nan, math.nan)
                _, _, left, right = queue[0]
                error, found = self._between(left, right)
                heapq.heappop(queue)
                curve.error = max(curve.error, error)
                curve.corners += found
                for a, b in itertools.pairwise(_hull([left, *found, right]) if found else []):
                    heapq.heappush(queue, (-_depth(a, b), next(order), a, b))
        except OutOfTime:
            curve.interrupted = True
        curve.error = max(curve.error, -queue[0][0] if queue else 0)
        curve.corners = _hull(curve.corners)
        return curve

    def _corner(self, plan: Plan, price: float) -> Corner:
        weights = np.array([1.0, price])
        potential = checked_potential(
            self.problem, weights, potential_of(self.problem, self.pricing, weights, plan)
        )
        floor = -math.inf if potential is None else float(self.problem.start @ potential)
        return Corner(plan.totals[1], plan.totals[0], plan.policy.astype(np.int32), price, floor)

    def _between(self, left: Corner, right: Corner) -> tuple[float, list[Corner]]:
        """The corners found below the chord; or none, and the checked error of the chord."""
        price = _slope(left, right)
        try:
            plan = self.pricing.optimum(
                np.array([1.0, price]), self.pricing.evaluate(right.policy.astype(np.intp))
            )
            assert isinstance(plan, Plan)  # a loop has no risk, so the price cannot make one negative
            corner = self._corner(plan, price)
        except Inaccurate:
            return self._by_solving(left, right)
        if _is_below(corner, left, right):
            return 0.0, [corner]
        error = (right.cost + price * right.risk - corner.floor) / _size(left, right)
        return (max(error, 0), []) if error <= max(self.tolerance, _PROVEN) else self._by_solving(left, right)

    def _by_solving(self, left: Corner, right: Corner) -> tuple[float, list[Corner]]:
        """Where rounding blurs the pricing step, solve at the chord's middle, with every repair."""
        problem = self.problem
        question = replace(
            problem.question, max_risk=min((left.risk + right.risk) / 2 + problem.start_risk, 1)
        )
        ledger = solved(replace(problem, question=question), self.run.aside(), _PROVEN / 10)
        if ledger.best is None or ledger.status is Status.UNBOUNDED:
            return math.inf, []
        plans = [self.pricing.evaluate(policy) for policy in pure_neighbours(problem, ledger.best.weights)]
        found = [Corner(plan.totals[1], plan.totals[0], plan.policy, 0.0, -math.inf) for plan in plans]
        found = [corner for corner in found if _is_below(corner, left, right)]
        # By convexity, the curve is nowhere further below the chord than twice as far as at its middle.
        middle = ledger.upper if found else (left.cost + right.cost) / 2
        return (0.0 if found else max(2 * (middle - ledger.lower) / _size(left, right), 0)), found


def _is_below(corner: Corner, left: Corner, right: Corner) -> bool:
    """Whether it lies under the chord by more than the rounding of the three points."""
    price = _slope(left, right) if right.risk > left.risk else 0.0
    near = left if corner.risk - left.risk < right.risk - corner.risk else right
    depth = near.cost - corner.cost + price * (near.risk - corner.risk)
    moved = abs(near.risk - corner.risk) > _ROUNDING * near.risk
    depth = depth if moved else near.cost - corner.cost
    return bool(depth > 10 * _ROUNDING * abs(corner.cost) + moved * 2e-15 * price * corner.risk)


def _hull(points: list[Corner]) -> list[Corner]:
    """The corners of the lower left convex hull, by rising risk."""
    hull: list[Corner] = []
    for point in sorted(points, key=lambda corner: (corner.risk, corner.cost)):
        if hull and point.cost >= hull[-1].cost - _ROUNDING * abs(hull[-1].cost):
            continue
        while hull and (
            not _has_width(hull[-1], point) or (len(hull) > 1 and not _is_below(hull[-1], hull[-2], point))
        ):
            hull.pop()
        hull.append(point)
    return hull
