"""The ledger for a Pareto front: checked policies bound it from above, and checked lines from below."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from safedp_opt._checks.gap import crossed
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy, Policy, check_policy
from safedp_opt._checks.scope import Scope
from safedp_opt._model.question import COST, Measure, Question
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import DEFAULT_GAP, LIMIT_TOLERANCE, UNDERFLOW


class FrontLedger:
    """The evidence on the least objective as a function of a limit on the measure `along`.

    The total of `along` is called the usage. The question's own constraints stay fixed. As in any answer, a
    policy may exceed the limit by the feasibility tolerance.
    """

    def __init__(self, question: Question, along: Measure) -> None:
        self.held, priced = question, question.with_open_limit(along)
        self.question = replace(priced, constraints=(*priced.constraints, *question.constraints))
        self.scope = Scope(self.question)
        self.points: list[tuple[float, float]] = []
        """The usage and the objective of each checked policy."""
        self._lines = [(0.0, 0.0 if self.scope.least_amount(question.objective) == 0 else -math.inf)]
        """Each (price, bound) states that front(u) ≥ bound − price·u for every u."""
        self._least = 0.0 if along.is_nonnegative else -math.inf  # a lower bound on the usage

    def offer_policy(self, probabilities: Policy) -> CheckedPolicy | None:
        """Check a policy and, if it is feasible, add its point and return it."""
        if policy := self.check(probabilities):
            self.points.append((float(policy.usage[0]), policy.objective))
        return policy

    def check(self, probabilities: Policy) -> CheckedPolicy | None:
        policy = check_policy(self.question, probabilities)
        return policy if policy and policy.holds else None

    def weighted(self, price: float) -> Question:
        """Return the question of minimising objective + price·usage, or the usage at an infinite price."""
        objective, along = self.question.measures[:2]
        return replace(
            self.held, objective=along if math.isinf(price) else objective.plus(price, along), goal=COST
        )

    def adopt_weighted(self, price: float, ledger: Ledger) -> float:
        """Record and return the lower bound that a ledger proves for the question `weighted(price)`."""
        asked, own, floor = ledger.question, self.weighted(price), ledger.checked_bound.value
        assert asked.objective == own.objective and asked.is_relaxation_of(own) and ledger.scope.allowed.all()
        if math.isinf(price):
            self._least = max(self._least, floor)
        elif math.isfinite(floor):
            self._lines.append((price, floor))
        return floor

    def error(self, corners: Iterable[int]) -> float:
        """A bound on the relative distance by which the front may lie below a polyline.

        The polyline goes through those of the `points` whose positions are `corners`.
        """
        points = sorted(self.points[i] for i in corners)
        if not points or not points[0][0] <= self._least + LIMIT_TOLERANCE * abs(self._least) + UNDERFLOW:
            return math.inf
        # Beyond the last point the polyline is horizontal, so only lines of price zero bound the error.
        level = max(bound for price, bound in self._lines if not price)
        errors = [self._relative(points[-1][1], level, points[-1][1], points[-1][1])]
        lines = np.array(self._lines).T
        with np.errstate(invalid="ignore"):  # a line may lie at −∞
            return max([*errors, *(self._under(lines, left, right) for left, right in pairwise(points))])

    def _under(self, lines: Floats, left: tuple[float, float], right: tuple[float, float]) -> float:
        """Return the largest relative gap between a chord and the upper envelope of the lines.

        Only the ends of the chord and the breakpoints of the envelope are examined.
        """
        prices, bounds = lines
        errors, spans = [0.0], [(0.0, 1.0)]
        while spans:
            shares = np.array(spans.pop())[:, None]
            usage, cost = ((1 - shares) * left + shares * right).T
            floors = bounds - prices * (usage - LIMIT_TOLERANCE * np.abs(usage))[:, None]
            first, last = floors.argmax(axis=1)
            lead = floors[:, first] - floors[:, last]
            split = (
                shares[0, 0] + np.ptp(shares) * lead[0] / (lead[0] - lead[1]) if lead[0] > 0 > lead[1] else 0
            )
            if shares[0, 0] < split < shares[1, 0] and len(errors) < 8 * len(prices):
                spans += [(shares[0, 0], split), (split, shares[1, 0])]
                errors.append(0.0)
            else:
                # Both lines are valid on the whole span. Rounding weakens a steep one, so take the better.
                ends = np.minimum(floors[:, [first, last]], cost[:, None]).T
                errors.append(
                    min(
                        max(self._relative(cost[i], line[i], left[1], right[1]) for i in (0, 1))
                        for line in ends
                    )
                )
        return max(errors)

    def _relative(self, cost: float, floor: float, left: float, right: float) -> float:
        """Return the gap between `cost` and its lower bound `floor`, relative to that bound.

        Dividing by the bound keeps a costly end of the chord from hiding an error. Unless the bound and the
        costs `left` and `right` at the ends all have one sign, the larger end in absolute value is used.
        """
        if not math.isfinite(floor) or crossed(cost, floor, DEFAULT_GAP):
            return math.inf
        one_sign = min(left, right, floor) > 0 or max(left, right, floor) < 0
        size = abs(floor) if one_sign else max(abs(left), abs(right))
        return max(cost - floor, 0) / (size or self.scope.smallest_amount(self.question.objective))
