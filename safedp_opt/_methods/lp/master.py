"""The master problem of the decomposition: the best mixture of the policies and loops found so far."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.pricing import Column, Ray
from safedp_opt._markov.rational import Vector
from safedp_opt._methods.lp.simplex import Simplex, StandardForm
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import NEAR, NUDGE, TIE

Generator = Column | Ray


class Mixture(NamedTuple):
    shares: Floats
    prices: Floats
    cost: float


class Shortfall(NamedTuple):
    """The mixture closest to the limits. Only a column with less `direction @ usage` can get closer."""

    shares: Floats
    direction: Floats
    violation: float
    """Relative to the limits; negative if there is room."""


class UnboundedRay(NamedTuple):
    """Loops that lower the cost and use up nothing."""

    shares: Floats


class Master:
    def __init__(self, search: Search) -> None:
        self.search, (self.limits, self.sizes) = search, search.question.rooms
        usable = search.ledger.scope.usable
        self._moved = np.array(
            [any(p[usable].any() for p in m.parts) for m in search.question.measures[1:]], bool
        )

    def solve(self, columns: Sequence[Generator]) -> Mixture | Shortfall | UnboundedRay:
        totals = np.array([column.totals for column in columns]).T
        if len(self.limits) <= 1 and all(isinstance(column, Column) for column in columns):
            return self._along_hull(totals)
        return self._by_lp(columns, self.limits + NOISE * self.sizes, self._solver_basis(columns, totals))

    def final_shares(self, columns: Sequence[Generator]) -> Floats:
        """The shares of the columns of a mixture, aimed at the limits themselves."""
        totals = np.array([column.totals for column in columns]).T
        # Amounts of both signs cancel with rounding, so a limit of zero is approached from inside.
        inside = self.limits - np.where(self.limits == 0, NOISE * np.abs(totals[1:].min(axis=1)), 0)
        for limits in (inside, self.limits, self.limits + NOISE * self.sizes):
            found = self._by_lp(columns, limits)
            if isinstance(found, Mixture):
                break
        effect = np.abs(totals) * found.shares
        negligible = (effect <= TIE * effect.sum(axis=1, keepdims=True)).all(axis=0) & (found.shares < NUDGE)
        return np.where(negligible, 0, found.shares)

    def roomiest(self, columns: Sequence[Generator]) -> Shortfall:
        """The mixture that stays furthest inside the limits that any pair can move."""
        return self._closest(self._simplex(columns, np.where(self._moved, self.limits, 1)), columns, floor=-1)

    def _along_hull(self, totals: Floats) -> Mixture | Shortfall:
        """With one limit: walk the lower hull of (usage, cost) from the cheapest point to the limit."""
        cost, shares = totals[0], np.zeros(totals.shape[1])
        here = int(np.lexsort(totals[::-1])[0])
        if (totals[1:, here] <= self.limits + NOISE * self.sizes).all():
            shares[here] = 1
            return Mixture(shares, np.zeros(len(self.limits)), float(cost[here]))
        (_, usage), (limit,), (size,) = totals, self.limits, self.sizes
        if usage.min() > limit + NOISE * size:
            shares[usage.argmin()] = 1
            size = size or usage.min()
            return Shortfall(shares, np.array([1 / size]), float((usage.min() - limit) / size))
        while True:
            safer = np.flatnonzero(usage < usage[here])
            with np.errstate(over="ignore"):
                slopes = (cost[safer] - cost[here]) / (usage[here] - usage[safer])
            there = int(safer[slopes.argmin()])
            if usage[there] <= limit + NOISE * size:
                shares[here] = max(limit - usage[there], 0) / (usage[here] - usage[there])
                shares[there] = 1 - shares[here]
                return Mixture(shares, np.array([max(slopes.min(), 0)]), float(cost @ shares))
            here = there

    def _solver_basis(self, columns: Sequence[Generator], totals: Floats) -> list[int]:
        """The columns and slacks in the solver's optimum. Exact pivots then remove its tolerances."""
        if not len(self.limits):
            return []
        from safedp_opt.formulations import master

        is_policy = np.array([isinstance(column, Column) for column in columns])
        model = master.build(totals, is_policy, self.limits, self._scales(columns))
        if self.search.call_solver(model).objective is None:
            return []
        shares = np.array([share.value or 0.0 for share in model.share.values()])
        slack = self.limits - totals[1:] @ shares > NEAR * self._scales(columns)
        return np.flatnonzero(np.append(shares > 0, slack)).tolist()

    def _scales(self, columns: Sequence[Generator]) -> Floats:
        spread = np.abs([column.usage for column in columns]).max(axis=0)
        return np.where(self.sizes > 0, self.sizes, np.where(spread > 0, spread, 1))

    def _simplex(self, columns: Sequence[Generator], limits: Floats) -> Simplex:
        """The master is the occupation LP of a one-state MDP whose actions are the columns."""
        vectors = [
            {
                row: Fraction(x)
                for row, x in enumerate([isinstance(column, Column), *column.usage.tolist()])
                if x
            }
            for column in columns
        ]
        cost = {j: Fraction(column.cost) for j, column in enumerate(columns)}
        program = StandardForm(1, vectors, cost, [Fraction(x) for x in (1, *limits.tolist())])
        return Simplex(program, [next(j for j, vector in enumerate(vectors) if 0 in vector)], Clock())

    def _closest(self, simplex: Simplex, columns: Sequence[Generator], floor: int = 0) -> Shortfall:
        violation, vertex = simplex.least_violation(
            [Fraction(x) for x in self._scales(columns).tolist()], floor
        )
        return Shortfall(_dense(vertex.flow, len(columns)), self._prices(vertex.duals), float(violation))

    def _by_lp(
        self, columns: Sequence[Generator], limits: Floats, basis: list[int] | None = None
    ) -> Mixture | Shortfall | UnboundedRay:
        simplex = self._simplex(columns, limits)
        simplex.enter(basis or [])
        closest = self._closest(simplex, columns)
        if closest.violation > 0:
            return closest
        vertex = simplex.minimise(simplex.program.cost)
        if vertex.ray is not None:
            return UnboundedRay(_dense(vertex.ray, len(columns)))
        shares = _dense(vertex.flow, len(columns))
        return Mixture(
            shares, self._prices(vertex.duals), float(shares @ [column.cost for column in columns])
        )

    def _prices(self, duals: Vector) -> Floats:
        return np.abs(_dense(duals, 1 + len(self.limits))[1:])


def _dense(vector: Vector, size: int) -> Floats:
    return np.array([float(vector.get(i, 0)) for i in range(size)])
