"""The occupation LP on HiGHS, straight from its arrays: importing and building Pyomo's would take longer.

Its flow is balanced only to a tolerance. As a rule its policy passes all the same. If not, the flow is taken
apart into pure policies, which are evaluated to the last digit, and the master mixes those again.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._clock import Clock
from safedp_opt._dp.pricing import Column
from safedp_opt._methods.lp.choice import Algorithm
from safedp_opt._methods.lp.decomposition import WarmStart, decompose
from safedp_opt._methods.lp.flows import Flows
from safedp_opt._model.types import Floats, sp
from safedp_opt._solvers import highs
from safedp_opt._solvers.linear import Linear, Point, typical
from safedp_opt._solvers.settings import Termination
from safedp_opt._tuning import SOLVER_TOLERANCE

_SPARE_COLUMNS = 8  # a flow needs one more than the limits, unless its regions are linked too weakly to tell
_MOST_RETRIED = 3000  # variables; with more, HiGHS can take longer to fail than the search to finish
_OPTIONS: dict[Algorithm, dict[str, Any]] = {
    "interior": {"solver": "ipm"},
    "steepest edge": {"solver": "simplex"},
    "dantzig": {"solver": "simplex", "simplex_dual_edge_weight_strategy": 0},
}
_SCALINGS: tuple[dict[str, Any], ...] = ({"simplex_scale_strategy": 0}, {})
"""Ours is enough, and takes fewer pivots, unless the amounts of one row span many orders of magnitude."""


class PlainLP:
    """A variable counts departures from its state, and each row of amounts has a typical entry of one."""

    def __init__(self, flows: Flows, algorithm: Algorithm) -> None:
        self._flows, self._program = flows, flows.program
        self._search, program = flows.subproblem.search, self._program
        self._stays = 1 / np.where(program.leave > 0, program.leave, 1)
        self._units = np.array([typical(row) for row in program.amounts * self._stays])
        self._stray = 10 * SOLVER_TOLERANCE / program.magnified
        """How far an entry of its flow may be off."""
        options = {**_OPTIONS[algorithm], "presolve": "on" if program.shrinks else "off"}
        scalings = _SCALINGS if len(program.leave) <= _MOST_RETRIED else _SCALINGS[:1]
        self._attempts = [options | scaling for scaling in scalings]
        self._highs = self._next_attempt()
        """None once it has nothing more to give."""

    def _next_attempt(self) -> highs.Loaded | None:
        if not self._attempts:
            return None
        linear, options = self._linear(), highs.options_for(self._attempts.pop(0), self._search.clock, 0)
        is_finite = np.isfinite(linear.cost).all() and np.isfinite(linear.matrix.data).all()
        return highs.Loaded(linear, options) if is_finite else None

    def _linear(self) -> Linear:
        program, stays, rows = self._program, self._stays, self._program.balance
        amounts = program.amounts * stays / self._units[:, None]
        supply = program.magnified * program.supply
        limits = program.magnified * self._search.question.rooms[0] / self._units[1:]
        jumps = (rows.data * np.repeat(stays, np.diff(rows.indptr)), rows.indices, rows.indptr)
        return Linear.continuous(
            sp.vstack([sp.csc_array(jumps, rows.shape[::-1]).tocsr(), sp.csr_array(amounts[1:])], "csr"),
            amounts[0],
            (np.append(supply, np.full(len(limits), -np.inf)), np.append(supply, limits)),
            (np.zeros(len(stays)), np.full(len(stays), np.inf)),
        )

    def solve(self, clock: Clock, most_pivots: int) -> bool:
        """Go on from where the last call ran out of pivots. False if HiGHS gives nothing to go on."""
        while self._highs is not None:
            self._search.record.used_solver = True
            point = self._highs.run(clock, most_pivots)
            self._search.count(pivots := point.iterations or 0)
            if point.termination is Termination.LIMIT:
                break
            self._highs = None
            if self._offer(point):
                return True
            if point.termination is not Termination.TIME_LIMIT:
                self._highs, most_pivots = self._next_attempt(), max(most_pivots - pivots, 0)
        return False

    def _offer(self, point: Point) -> bool:
        if point.values is not None and point.duals is not None:
            flow = np.maximum(point.values, 0) * self._stays / self._program.magnified
            self._offer_optimum(flow, *self._split(1, self._units[0] * point.duals))
            return True
        if point.farkas is not None and np.isfinite(point.farkas).all():
            return self._offer_conflict(*self._split(0, point.farkas))
        return False

    def _split(self, weight: float, duals: Floats) -> tuple[Floats, Floats]:
        """The multipliers, with that `weight` on the cost; and the duals of the balance rows."""
        states = len(self._program.supply)
        return np.append(weight, np.maximum(-duals[states:], 0) / self._units[1:]), duals[:states]

    def _offer_conflict(self, multipliers: Floats, duals: Floats) -> bool:
        ledger = self._search.ledger
        self._flows.offer_duals(multipliers, duals, lambda: ledger.status is Status.INFEASIBLE)
        if ledger.settled:
            self._search.record.method = "primal"
        return ledger.settled

    def _offer_optimum(self, flow: Floats, multipliers: Floats, duals: Floats) -> None:
        flows, ledger, record = self._flows, self._search.ledger, self._search.record
        record.method = "primal"
        record.objective = cost = float(self._program.amounts[0] @ flow)
        flows.offer_duals(
            multipliers, duals, lambda: ledger.checked.value >= cost - ledger.gap / 4 * abs(cost)
        )
        flows.offer_flow(self._distinct(flow))
        if not ledger.settled:
            decompose(flows.subproblem, WarmStart(prices=multipliers[1:], columns=self._taken_apart(flow)))

    def _distinct(self, flow: Floats) -> Floats:
        """Where it fades into the tolerance, the solver loses it for free, and so takes any cheap action."""
        return np.where(flow > 2 * self._stray, flow, 0)

    def _taken_apart(self, flow: Floats) -> Iterator[Column]:
        """Carathéodory's way: take out as much as fits of a pure policy's flow, which empties a pair."""
        for _ in range(2 * len(self._units[1:]) + _SPARE_COLUMNS):
            if not (flow := self._distinct(flow)).any():
                break
            column, own = self._flows.column_within(flow)
            yield column
            self._search.clock.check()
            if not (shared := (flow > 0) & (own > 0)).any():
                break
            flow = flow - ((flow[shared] + self._stray) / own[shared]).min() * own
