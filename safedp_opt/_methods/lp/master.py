"""The restricted master problem of the Dantzig-Wolfe decomposition.

    minimise  Σ share(j) cost(j)   with   Σ share(j) usage(j) ≤ limits   and   share ≥ 0

The columns j are the policies and rays found so far, and the shares of the policies sum to one. This is the
occupation LP of an MDP with one state, in which a policy is an action that stops and a ray is one that stays.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.exact import Program
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._markov.occupation import ListedDynamics, Numbers, OccupationLP
from safedp_opt._markov.rational import Vector
from safedp_opt._methods.lp.simplex import Simplex
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Mask
from safedp_opt._solvers.catalogue import TESTED_SOLVERS
from safedp_opt._solvers.linear import Linear
from safedp_opt._solvers.settings import Solver
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import NEAR, NEGLIGIBLE_SHARE, PERTURBATION, TIE

_MOST_EXACT_LIMITS = 3  # with more, pivots in fractions take longer than the pricing


class Optimum(NamedTuple):
    shares: Floats
    prices: Floats
    cost: float


class Shortfall(NamedTuple):
    """The mixture that violates the limits least. A column needs less `direction @ usage` to improve it."""

    shares: Floats
    direction: Floats
    violation: float
    """The largest relative excess over a limit; negative if all limits have slack."""


class UnboundedRay(NamedTuple):
    """A combination of rays that lowers the cost and increases no usage."""

    shares: Floats


class Table(NamedTuple):
    """The columns of a master problem."""

    totals: Floats
    """Of shape (1 + limits, columns)."""
    is_policy: Mask

    @classmethod
    def of(cls, columns: Sequence[Column | Ray]) -> "Table":
        return cls(
            np.array([c.totals for c in columns]).T, np.array([isinstance(c, Column) for c in columns])
        )


def _master_lp(totals: Numbers, is_policy: Mask, limits: Numbers) -> OccupationLP[ListedDynamics]:
    one_state = ListedDynamics.of(1, [(0, int(stops), {}) for stops in is_policy.tolist()])
    return OccupationLP(one_state, np.ones(1, dtype=int), totals, limits)


class FloatMaster:
    """The master on a solver. Columns may be added between solves, and HiGHS goes on from its last basis.

    The LP is stated anew each time, in differences from the limits and in units of those differences. Late
    columns differ by so little that a solver's tolerances would otherwise hide it.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        self._solver = solver
        self._is_basic: Mask = np.zeros(0, dtype=bool)
        self._has_slack: Mask | None = None

    @property
    def has_solution(self) -> bool:
        return self._has_slack is not None

    def cheapest(self, table: Table, limits: Floats, sizes: Floats) -> Optimum | None:
        """Return None if no mixture meets the limits, or if the cost is unbounded."""
        totals, is_policy = table
        is_near = np.pad(self._is_basic, (0, len(is_policy) - len(self._is_basic)), constant_values=True)
        centre = np.append(totals[0, is_near & is_policy].mean(), limits)
        differences = totals - np.outer(centre, is_policy)
        units = np.maximum(
            np.abs(differences[:, is_near]).max(axis=1), NEGLIGIBLE_SHARE * np.append(abs(centre[0]), sizes)
        )
        units[units == 0] = 1
        if (found := self._solve(differences / units[:, None], is_policy, np.zeros(len(limits)))) is None:
            return None
        shares, prices = found
        return Optimum(shares, prices * units[0] / units[1:], float(totals[0] @ shares))

    def elastic(
        self, table: Table, limits: Floats, sizes: Floats, penalty: float, floor: float
    ) -> Shortfall | None:
        """Minimise cost + `penalty`·t, with the limits raised by t·`sizes` and t ≥ `floor`."""
        totals, is_policy = table
        excess = (totals[1:] - np.outer(limits, is_policy)) / sizes[:, None]
        columns = np.column_stack([np.append(penalty, -np.ones(len(limits))), np.vstack([totals[0], excess])])
        if (found := self._solve(columns, np.append(False, is_policy), np.full(len(limits), floor))) is None:
            return None
        shares, prices = found[0][1:], found[1]
        return Shortfall(shares, prices / sizes, float((excess @ shares).max(initial=floor)))

    def closest(self, table: Table, limits: Floats, sizes: Floats, floor: float) -> Shortfall | None:
        """Minimise the largest relative excess over a limit, down to `floor`."""
        without_cost = table._replace(totals=np.vstack([np.zeros(len(table.is_policy)), table.totals[1:]]))
        return self.elastic(without_cost, limits, sizes, 1.0, floor)

    def _solve(self, totals: Floats, is_policy: Mask, limits: Floats) -> tuple[Floats, Floats] | None:
        from safedp_opt._solvers import arrays, highs

        linear = Linear.of(_master_lp(totals, is_policy, limits))
        if self._solver is not None:
            point = arrays.solve_arrays(linear, self._solver, Clock())
        else:
            is_basic = np.pad(self._is_basic, (0, len(is_policy) - len(self._is_basic)))
            point = highs.solve_without_presolve(
                linear, Clock(), None if self._has_slack is None else (is_basic, self._has_slack)
            )
        if point.values is None or point.duals is None:
            return None
        prices = np.maximum(-point.duals[1:], 0)
        self._is_basic, self._has_slack = point.values > TIE, np.append(False, prices == 0)
        return np.maximum(point.values, 0), prices


class Master:
    """Under a few limits the master is solved in exact fractions, and under more by a solver.

    A solver that the user has named is used from two limits on. Exact pivots then go on from its answer.
    """

    def __init__(self, search: Search) -> None:
        self._search, problem = search, search.problem
        self.limits, self.sizes = problem.limits, problem.limit_sizes
        self._is_exact = len(self.limits) <= _MOST_EXACT_LIMITS
        named = search.settings.named_solver
        gives_duals = named is not None and (
            named.name not in TESTED_SOLVERS or TESTED_SOLVERS[named.name].duals
        )
        self._solver = named if gives_duals and len(self.limits) > 1 else None
        self._cheapest, self._closest = FloatMaster(self._solver), FloatMaster(self._solver)
        self._previous: Floats = np.zeros(0)

    def solve(self, columns: Sequence[Column | Ray]) -> Optimum | Shortfall | UnboundedRay:
        table, limits = Table.of(columns), self.limits + NOISE * self.sizes
        found = None
        if self._solver is not None or not self._is_exact:
            self._search.record.used_solver |= self._solver is self._search.settings.named_solver
            found = self._in_floats(table, limits, self._cheapest, self._closest)
        if found is not None and not self._is_exact:
            return found
        exact = self._in_fractions(table, limits, self._previous if found is None else found.shares)
        self._previous = exact.shares
        return exact

    def final_shares(self, table: Table, margins: Floats, limits: Floats) -> Floats:
        """Solve for the shares of a few columns, within the `limits` less their `margins` if possible."""
        for tried in (limits - margins, limits, limits + NOISE * self.sizes):
            rough = None if self._is_exact else self._in_floats(table, tried, FloatMaster(), FloatMaster())
            if isinstance(found := rough or self._in_fractions(table, tried), Optimum):
                break
        effect = np.abs(table.totals) * found.shares
        is_negligible = (effect <= TIE * effect.sum(axis=1, keepdims=True)).all(axis=0) & (
            found.shares < PERTURBATION
        )
        return np.where(is_negligible, 0, found.shares)

    def most_slack(self, columns: Sequence[Column | Ray]) -> Shortfall:
        """The mixture that maximises the least relative slack, over the limits that some pair affects."""
        table, limits = Table.of(columns), np.where(self._is_affected, self.limits, 1)
        found = None if self._is_exact else FloatMaster().closest(table, limits, self._scales(table), -1)
        return found or self._least_violation(self._simplex(table, limits), table, floor=-1)

    @cached_property
    def _is_affected(self) -> Mask:
        usable, measures = self._search.ledger.scope.usable, self._search.question.measures[1:]
        return np.array(
            [any(part[usable].any() for part in measure.pair_arrays) for measure in measures], dtype=bool
        )

    def _scales(self, table: Table) -> Floats:
        """The size of each limit. For a limit of zero it is the largest usage."""
        largest = np.abs(table.totals[1:]).max(axis=1)
        return np.where(self.sizes > 0, self.sizes, np.where(largest > 0, largest, 1))

    def _in_floats(
        self, table: Table, limits: Floats, cheapest: FloatMaster, closest: FloatMaster
    ) -> Optimum | Shortfall | None:
        """Return None if the result is numerically inconclusive, or if the cost is unbounded."""
        if not cheapest.has_solution:
            shortfall = closest.closest(table, limits, self._scales(table), 0)
            if shortfall is None or (shortfall.violation > NOISE and shortfall.direction.any()):
                return shortfall
        return cheapest.cheapest(table, limits, self._scales(table))

    def _simplex(self, table: Table, limits: Floats) -> Simplex:
        clock = Clock() if self._is_exact else self._search.clock.extended()
        program = Program(_master_lp(table.totals, table.is_policy, limits))
        return Simplex(program, [int(table.is_policy.argmax())], clock)

    def _least_violation(self, simplex: Simplex, table: Table, floor: int = 0) -> Shortfall:
        violation, vertex = simplex.least_violation(list(map(Fraction, self._scales(table).tolist())), floor)
        return Shortfall(
            _dense(vertex.flow, len(table.is_policy)), self._prices(vertex.duals), float(violation)
        )

    def _in_fractions(
        self, table: Table, limits: Floats, near: Floats | None = None
    ) -> Optimum | Shortfall | UnboundedRay:
        """`near` holds the shares of a good mixture of the first columns, whose basis is tried first."""
        simplex, count = self._simplex(table, limits), len(table.is_policy)
        if near is not None and near.size:
            slack = limits - table.totals[1:, : len(near)] @ near
            has_slack = slack > NEAR * self._scales(table)
            simplex.enter([*np.flatnonzero(near).tolist(), *(count + np.flatnonzero(has_slack)).tolist()])
        if (shortfall := self._least_violation(simplex, table)).violation > 0:
            return shortfall
        vertex = simplex.minimise(simplex.program.cost)
        if vertex.ray is not None:
            return UnboundedRay(_dense(vertex.ray, count))
        shares = _dense(vertex.flow, count)
        return Optimum(shares, self._prices(vertex.duals), float(table.totals[0] @ shares))

    def _prices(self, duals: Vector) -> Floats:
        return np.abs(_dense(duals, 1 + len(self.limits))[1:])


def _dense(vector: Vector, size: int) -> Floats:
    return np.array([float(vector.get(i, 0)) for i in range(size)])
