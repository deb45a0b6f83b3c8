"""Sequential linear programming with a trust region, over the policies that are safe on the guarded set.

Each LP is the problem linearised at the current policy. If second-order terms make a step unsafe, it is mixed
with a safe policy, the anchor, until it is safe. If it then gains nothing, it is rejected and the trust
region shrinks.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import NOISE, SIGNIFICANT
from safedp_opt._tuning import SMALL_STEP, SMALLEST_STEP, SOLVE_ERROR
from safedp_opt.formulations import linearised
from safedp_opt.formulations._algebra import values_of

_MOST_STEPS = 60


class _Point(NamedTuple):
    probabilities: Floats
    values: Floats
    """The value functions of the cost, the risk and then each budget, as rows."""
    green: Green

    @property
    def risk(self) -> Floats:
        return np.asarray(self.values[1])


class LocalSearch:
    def __init__(self, guard: Guard, anchor: Floats) -> None:
        """`anchor` is a policy of the problem that is safe on the guarded set."""
        self.guard, self.anchor, self.search, self.ledger = guard, anchor, guard.search, guard.search.ledger
        problem = self.problem = guard.problem
        budgets = [c for c in problem.question.constraints if not c.per_state]
        usage = np.array([problem.pair_map @ c.measure.amounts for c in budgets]).reshape(
            -1, problem.process.pairs
        )
        self.amounts = np.vstack([problem.cost, guard.amounts, usage])
        self.limits = np.array([problem.question.right_hand_side(c)[0] for c in budgets])
        spread = np.where(self.limits != 0, np.abs(self.limits), np.abs(usage).max(axis=1, initial=0))
        lower = self.ledger.checked_bound.value
        scale = max(np.abs(problem.cost).max(), abs(lower) if np.isfinite(lower) else 0) or 1
        self.penalties = 1e3 * scale / np.where(spread > 0, spread, 1)
        self.margins = SOLVE_ERROR / 10 * spread

    def improve(self, probabilities: Floats) -> None:
        """Offer the best safe policy that the steps reach from `probabilities`."""
        point = self._restore_safety(probabilities)
        if point is None:
            return
        self._offer(point)
        radius = 1.0
        try:
            for step in range(_MOST_STEPS):
                if radius < SMALLEST_STEP or self.ledger.is_decided:
                    break
                self.search.clock.check()
                self.search.clock.report(step, self.ledger.checked_bound.value, self._merit(point))
                self.search.count()
                trial, predicted = self._step(point, radius)
                if predicted <= 0.1 * self.ledger.gap * abs(self._merit(point)):
                    break
                moved = self._restore_safety(trial)
                actual = self._merit(point) - self._merit(moved) if moved else 0
                if moved and actual > 0:
                    point = moved
                if actual > 0.7 * predicted:
                    radius = min(1, 2 * radius)
                elif actual <= 0.2 * predicted:
                    radius /= 4
        finally:
            self._offer(point)

    def _offer(self, point: _Point) -> None:
        self.ledger.offer_policy(self.problem.invert_policy(point.probabilities))

    def _evaluate(self, probabilities: Floats) -> _Point | None:
        """Evaluate a policy. Returns None if it may never stop, or cannot be evaluated accurately."""
        process = self.problem.process
        chain = process.chain(probabilities)
        if not graph.can_exit(chain).all():
            return None
        green = Green(chain)
        try:
            values = np.array([green.apply(process.per_state(probabilities * row)) for row in self.amounts])
            return _Point(probabilities, values, green)
        except Inaccurate:
            return None

    def _excess(self, point: _Point | None) -> float:
        return np.inf if point is None else self.guard.excess(point.risk)

    def _merit(self, point: _Point) -> float:
        """Return the cost plus the penalties on the violated budgets."""
        totals = point.values @ self.problem.start
        return float(
            totals[0] + self.penalties @ np.maximum(totals[2:] - self.limits - SMALL_STEP * self.margins, 0)
        )

    def _restore_safety(self, probabilities: Floats) -> _Point | None:
        """Return the evaluated policy if it is safe, and otherwise a safe mixture of it with the anchor."""
        point = self._evaluate(probabilities)
        if (excess := self._excess(point)) <= 0:
            return point
        if point and (found := self._mix_until_safe(probabilities, self._partial_anchor(point), excess)):
            return found
        return self._mix_until_safe(probabilities, self.anchor, excess)

    def _partial_anchor(self, point: _Point) -> Floats:
        """Return the policy with the anchor's actions only where they most reduce the violating risks."""
        process = self.problem.process
        unsafe = self.guard.unsafe(point.risk)
        advantage = self.guard.amounts + process.drift(point.risk)[0]
        risk_reduction = -process.per_state(self.anchor * advantage) * point.green.visits(
            mask_of(unsafe, process.size) * 1.0
        )
        helps = risk_reduction > 0.02 * max(risk_reduction.max(), 0)
        return np.where(helps[process.owner], self.anchor, point.probabilities)

    def _mix_until_safe(self, probabilities: Floats, anchor: Floats, excess: float) -> _Point | None:
        """Find a safe mixture with a small share of `anchor`, or None.

        The share grows geometrically until the mixture is safe. A few steps of regula falsi then reduce it.
        """
        unsafe_share = 0.0
        share = min(1.0, max(4 * excess, SIGNIFICANT)) if np.isfinite(excess) else SMALL_STEP
        point = self._evaluate(probabilities + share * (anchor - probabilities))
        while (excess_at_share := self._excess(point)) > 0:
            if share == 1:
                return None
            unsafe_share, excess, share = share, excess_at_share, min(1.0, 8 * share)
            point = self._evaluate(probabilities + share * (anchor - probabilities))
        for _ in range(3 if np.isfinite(excess) else 0):
            fraction = min(excess / (excess - excess_at_share) + SMALL_STEP, 1)
            between = unsafe_share + (share - unsafe_share) * fraction
            nearer = self._evaluate(probabilities + between * (anchor - probabilities))
            if (found := self._excess(nearer)) <= 0:
                point, share, excess_at_share = nearer, between, found
            elif np.isfinite(found):
                unsafe_share, excess = between, found
        return point

    def _step(self, point: _Point, radius: float) -> tuple[Floats, float]:
        """Solve the linearised problem. Returns its policy, and the predicted decrease of the merit."""
        problem, process = self.problem, self.problem.process
        advantages = self.amounts + np.array([process.drift(values)[0] for values in point.values])
        advantages[np.abs(advantages) <= NOISE * np.abs(point.values[:, process.owner])] = 0
        slopes = advantages * point.green.visits(problem.start)[process.owner]
        room = np.full(process.size, np.inf)
        room[problem.guarded] = np.maximum(self.guard.constraint.limit - point.risk[problem.guarded], 0)
        slack = self.limits - point.values[2:] @ problem.start
        aim = np.where(slack < 0, slack - self.margins, slack)
        tangent = linearised.Tangent(
            point.probabilities, slopes[0], advantages[1], room, slopes[2:], aim, self.penalties
        )
        self.search.check_time_for_model(process.argmin(-point.probabilities), rows_per_pair=1)
        model = linearised.build(process, tangent, radius)
        basic = [
            *model.t.values(),
            *(model.d[k] for k in process.argmin(-point.probabilities).tolist()),
            *model.budget.values(),
        ]
        outcome = self.search.call_solver(model, basic)
        if outcome.objective is None:
            self.search.clock.check()
            return point.probabilities, 0
        probabilities = point.probabilities + values_of(model.d.values())
        probabilities[probabilities < SIGNIFICANT] = 0
        predicted = float(self.penalties @ np.maximum(-slack, 0)) - outcome.objective
        return probabilities / process.per_state(probabilities)[process.owner], predicted
