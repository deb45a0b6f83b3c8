"""Improve a policy that is safe on the guarded set by a sequence of LPs, keeping it safe at every step.

Each LP is the problem linearised at the current policy, within a trust region. A step that breaks the
bound by its second-order terms is pulled back towards a safe anchor; one that then gains nothing is
dropped, and the region shrinks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.green import Green
from safedp_opt._analysis.process import mask_of
from safedp_opt._backend.solve import solve_linear
from safedp_opt._certify.ledger import Ledger
from safedp_opt._methods.guarded import bound_of
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Floats
from safedp_opt.formulations import linearised
from safedp_opt.formulations._algebra import values_of

_MOST_STEPS = 60
_SMALLEST_RADIUS = 1e-7


class _Point(NamedTuple):
    weights: Floats
    values: Floats
    """Rows: cost, risk, then the budgets."""
    green: Green


class LocalSearch:
    def __init__(self, ledger: Ledger, anchor: Floats, run: Run) -> None:
        """`anchor` is a policy of the problem that is safe on the guarded set."""
        self.ledger, self.anchor, self.run = ledger, anchor, run
        problem = self.problem = ledger.problem
        self.amounts = np.array([problem.cost, problem.risk, *(budget.amounts for budget in problem.budgets)])
        self.limits = np.array([budget.limit for budget in problem.budgets])
        spread = np.where(
            self.limits != 0, np.abs(self.limits), np.abs(self.amounts[2:]).max(axis=1, initial=0)
        )
        scale = max(np.abs(problem.cost).max(), abs(ledger.lower) if np.isfinite(ledger.lower) else 0) or 1
        self.penalties = 1e3 * scale / np.where(spread > 0, spread, 1)
        self.margins = 1e-10 * spread

    def improve(self, weights: Floats) -> None:
        """Offer the best safe policy that the steps reach from `weights`."""
        point = self._safe(weights)
        if point is None:
            return
        self._offer(point)
        radius = 1.0
        try:
            for step in range(_MOST_STEPS):
                if radius < _SMALLEST_RADIUS or self.ledger.settled:
                    break
                self.run.clock.check()
                self.run.clock.report(step, self.ledger.lower, self._merit(point))
                self.run.iterations += 1
                trial, promised = self._step(point, radius)
                if promised <= 0.1 * self.ledger.gap * abs(self._merit(point)):
                    break
                moved = self._safe(trial)
                gained = self._merit(point) - self._merit(moved) if moved else 0
                if moved and gained > 0:
                    point = moved
                radius = (
                    min(1, 2 * radius)
                    if gained > 0.7 * promised
                    else radius
                    if gained > 0.2 * promised
                    else radius / 4
                )
        finally:
            self._offer(point)

    def _offer(self, point: _Point) -> None:
        self.ledger.offer_policy(self.problem.on_model(point.weights))

    def _evaluate(self, weights: Floats) -> _Point | None:
        process = self.problem.process
        chain = process.chain(weights)
        if not graph.can_exit(chain).all():
            return None
        green = Green(chain)
        try:
            values = np.array([green.apply(process.per_state(weights * row)) for row in self.amounts])
            return _Point(weights, values, green)
        except Inaccurate:
            return None

    def _excess(self, point: _Point | None) -> float:
        if point is None:
            return np.inf
        return float(point.values[1, self.problem.guarded].max(initial=0)) - bound_of(self.problem)

    def _merit(self, point: _Point) -> float:
        totals = point.values @ self.problem.start
        return float(
            totals[0] + self.penalties @ np.maximum(totals[2:] - self.limits - 1e-3 * self.margins, 0)
        )

    def _safe(self, weights: Floats) -> _Point | None:
        """The policy itself if it is safe, else a safe one on the way to the anchor."""
        point = self._evaluate(weights)
        if (excess := self._excess(point)) <= 0:
            return point
        found = None if point is None else self._toward(weights, self._partial_anchor(point), excess)
        return found or self._toward(weights, self.anchor, excess)

    def _partial_anchor(self, point: _Point) -> Floats:
        """The anchor's actions only at the few states that do most for those which break the bound."""
        problem, process = self.problem, self.problem.process
        unsafe = problem.guarded[point.values[1, problem.guarded] > bound_of(problem)]
        advantage = problem.risk + process.drift(point.values[1])[0]
        relief = -process.per_state(self.anchor * advantage) * point.green.visits(
            mask_of(unsafe, process.size) * 1.0
        )
        return np.where((relief > 0.02 * max(relief.max(), 0))[process.owner], self.anchor, point.weights)

    def _toward(self, weights: Floats, anchor: Floats, excess: float) -> _Point | None:
        """A safe mixture with little of `anchor` in it: grow its share until safe, then interpolate back."""
        unsafe, share = 0.0, min(1.0, max(4 * excess, 1e-12)) if np.isfinite(excess) else 1e-3
        while (inside := self._excess(point := self._evaluate(weights + share * (anchor - weights)))) > 0:
            if share == 1:
                return None
            unsafe, excess, share = share, inside, min(1.0, 8 * share)
        for _ in range(3 if np.isfinite(excess) else 0):
            between = unsafe + (share - unsafe) * min(excess / (excess - inside) + 1e-3, 1)
            nearer = self._evaluate(weights + between * (anchor - weights))
            if (found := self._excess(nearer)) <= 0:
                point, share, inside = nearer, between, found
            elif np.isfinite(found):
                unsafe, excess = between, found
        return point

    def _step(self, point: _Point, radius: float) -> tuple[Floats, float]:
        """The LP's policy, and the gain that it promises."""
        problem, process = self.problem, self.problem.process
        advantages = self.amounts + np.array([process.drift(values)[0] for values in point.values])
        advantages[np.abs(advantages) <= 1e-13 * np.abs(point.values[:, process.owner])] = 0
        slopes = advantages * point.green.visits(problem.start)[process.owner]
        room = np.full(process.size, np.inf)
        room[problem.guarded] = np.maximum(
            (problem.question.max_risk or 0) - point.values[1, problem.guarded], 0
        )
        spare = self.limits - point.values[2:] @ problem.start
        aim = np.where(spare < 0, spare - self.margins, spare)
        tangent = linearised.Tangent(
            point.weights, slopes[0], advantages[1], room, slopes[2:], aim, self.penalties
        )
        model = linearised.build(process, tangent, radius)
        basic = [
            *model.t.values(),
            *(model.d[k] for k in process.argmin(-point.weights).tolist()),
            *model.budget.values(),
        ]
        self.run.used_solver = True
        outcome = solve_linear(model, self.run.solver, self.run.clock, basic=basic)
        if outcome.objective is None:
            self.run.clock.check()
            return point.weights, 0
        weights = point.weights + values_of(model.d.values())
        weights[weights < 1e-12] = 0
        promised = float(self.penalties @ np.maximum(-spare, 0)) - outcome.objective
        return weights / process.per_state(weights)[process.owner], promised
