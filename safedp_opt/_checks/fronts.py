"""The ledger for a trade-off curve: checked policies above it, checked lines below it."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from safedp_opt._checks.duals import Dual, proven_potential
from safedp_opt._checks.gap import crossed
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy, Policy, check_policy
from safedp_opt._checks.scope import Scope
from safedp_opt._model.question import COST, Measure, Question
from safedp_opt._model.sums import dot
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import DEFAULT_GAP, LIMIT_TOLERANCE, UNDERFLOW


class FrontLedger:
    """The least objective as a function of a limit on what accrues of `along`. Its other limits are held.

    As in any answer, a policy may exceed the limit by the promised tolerance.
    """

    def __init__(self, question: Question, along: Measure) -> None:
        self._held, priced = question, question.pricing(along)
        self.question = replace(priced, constraints=(*priced.constraints, *question.constraints))
        self.scope = Scope(self.question)
        self.points: list[tuple[float, float]] = []
        """The usage and the objective of each checked policy."""
        self._lines = [(0.0, 0.0, 0.0 if self.scope.least(question.objective) == 0 else -math.inf)]
        """Each is (price, usage, bound): the curve lies above the line of that slope through that point."""
        self._least = 0.0 if along.never_falls else -math.inf  # no policy has less usage

    def offer_policy(self, probabilities: Policy) -> CheckedPolicy | None:
        """A corner. Returns it if it passes."""
        if policy := self.check(probabilities):
            self.points.append((float(policy.usage[0]), policy.objective))
        return policy

    def check(self, probabilities: Policy) -> CheckedPolicy | None:
        policy = check_policy(self.question, probabilities)
        return policy if policy and policy.holds else None

    def weighted(self, price: float) -> Question:
        """The question of the least objective + price·usage; at an infinite price, of the least usage."""
        objective, along = self.question.measures[:2]
        return replace(
            self._held, objective=along if math.isinf(price) else objective.plus(price, along), goal=COST
        )

    def adopt_weighted(self, price: float, ledger: Ledger) -> float:
        """What a ledger proves of that question."""
        asked, own, floor = ledger.question, self.weighted(price), ledger.checked.value
        assert asked.objective == own.objective and asked.admits_all_of(own) and ledger.scope.allowed.all()
        if math.isinf(price):
            self._least = max(self._least, floor)
        elif math.isfinite(floor):
            self._lines.append((price, 0.0, floor))
        return floor

    def offer_dual(self, dual: Dual) -> float:
        """Returns the proven least of objective + price·usage; without the objective, the least usage."""
        start, (scale, price) = self.question.start, dual.multipliers.tolist()
        floor = dot(start[start > 0], proven_potential(self.scope, dual)[start > 0]) / (scale or price)
        if not math.isfinite(floor):
            return -math.inf
        if scale:
            self._lines.append((price / scale, 0.0, floor))
        else:
            self._least = max(self._least, floor)
        return float(floor)

    def adopt(self, ledger: Ledger) -> None:
        """What a ledger proves for one limit on the same measure, or for the least usage."""
        asked, own, bound = ledger.question, self.question, ledger.checked
        assert asked.relaxed().minimising(own.objective).admits_all_of(own) and asked.is_convex
        assert ledger.scope.contains(self.scope) and not asked.guarded.size
        if asked.measures == own.measures and bound.prices is not None:
            self._lines.append((float(bound.prices[0]), asked.averaged[0].limit, bound.value))
        elif asked.measures == own.measures[1:]:
            self._least = max(self._least, bound.value)

    @property
    def error(self) -> float:
        """How far the curve may lie below the line through the corners, relative to the nearby costs."""
        points = sorted(self.points)
        if not points or not points[0][0] <= self._least + LIMIT_TOLERANCE * abs(self._least) + UNDERFLOW:
            return math.inf
        # Past the last corner the line stays level, and only a bound without a price keeps up with it.
        level = max(bound for price, _, bound in self._lines if not price)
        errors = [self._relative(points[-1][1], level, points[-1][1], points[-1][1])]
        lines = np.array(self._lines).T
        with np.errstate(invalid="ignore"):  # a line may lie at −∞
            return max([*errors, *(self._under(lines, left, right) for left, right in pairwise(points))])

    def _under(self, lines: Floats, left: tuple[float, float], right: tuple[float, float]) -> float:
        """The worst error along a chord: at its ends, or where the highest line changes."""
        prices, usages, bounds = lines
        errors, spans = [0.0], [(0.0, 1.0)]
        while spans:
            shares = np.array(spans.pop())[:, None]
            usage, cost = ((1 - shares) * left + shares * right).T
            floors = bounds - prices * ((usage - LIMIT_TOLERANCE * np.abs(usage))[:, None] - usages)
            first, last = floors.argmax(axis=1)
            lead = floors[:, first] - floors[:, last]
            split = (
                shares[0, 0] + np.ptp(shares) * lead[0] / (lead[0] - lead[1]) if lead[0] > 0 > lead[1] else 0
            )
            if shares[0, 0] < split < shares[1, 0] and len(errors) < 8 * len(prices):
                spans += [(shares[0, 0], split), (split, shares[1, 0])]
                errors.append(0.0)
            else:
                # Either line holds along the whole span. A steep one is blurred by rounding, so try both.
                ends = np.minimum(floors[:, [first, last]], cost[:, None]).T
                errors.append(
                    min(
                        max(self._relative(cost[i], line[i], left[1], right[1]) for i in (0, 1))
                        for line in ends
                    )
                )
        return max(errors)

    def _relative(self, cost: float, floor: float, left: float, right: float) -> float:
        """Against the bound itself, so that a dear corner hides nothing; unless costs pass through zero."""
        if not math.isfinite(floor) or crossed(cost, floor, DEFAULT_GAP):
            return math.inf
        one_sign = min(left, right, floor) > 0 or max(left, right, floor) < 0
        size = abs(floor) if one_sign else max(abs(left), abs(right))
        return max(cost - floor, 0) / (size or self.scope.finest(self.question.objective))
