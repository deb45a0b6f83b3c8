"""Dantzig-Wolfe decomposition of the occupation LP.

The master mixes the pure policies found so far and sets the prices; dynamic programming on the cost
R + λK answers with a better policy, or with the potential that proves there is none.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._analysis import duality
from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._dp.iteration import Loop, Plan, PolicyIteration, ValueIteration
from safedp_opt._dp.potential import corrected
from safedp_opt._methods.assembly import Assembly
from safedp_opt._methods.master import Column, Endless, Master, Mix, Shortfall
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Floats, Ints

_PENALTIES = (
    4,
    4,
    40,
    40,
    1e3,
    1e5,
)  # the safest policy can be absurdly slow, so try merely cautious ones first
_ALWAYS_TO_THE_VERTEX = 300  # states
_MOST_COLUMNS = 2000
_MANY_SWITCHES = 20


class Hints(NamedTuple):
    """Where to start: policies that stop, and prices to try first."""

    seeds: Sequence[Ints] = ()
    prices: Floats | None = None


def pricing_for(problem: Problem, run: Run) -> PolicyIteration:
    kind = ValueIteration if run.method == "vi" else PolicyIteration
    return kind(problem.process, problem.amounts, problem.start, run.clock, problem.layers)


class Decomposition:
    def __init__(self, ledger: Ledger, run: Run, pricing: PolicyIteration | None = None) -> None:
        self.ledger, self.run, self.problem = ledger, run, ledger.problem
        self.pricing = pricing or pricing_for(self.problem, run)
        self.master = Master(self.problem.limits, self.problem.limit_sizes, run)
        self.columns: list[Column] = []
        self.latest: Plan
        """The last plan that pricing reached; at the end it is optimal from every state."""
        self.mix: Mix | None = None
        self.flow: Floats | None = None
        """The occupation measure of the policy that was offered."""
        self._penalties = iter(_PENALTIES)
        self._secants = 12
        self._found_at: dict[Plan, float] = {}
        self._support: list[Plan] = []
        self._best_estimate: tuple[float, Floats, Floats] | None = None

    def solve(self, hints: Hints) -> None:
        """Offer the ledger an answer."""
        seeds, prices = hints
        for policy in seeds or [self.problem.stopping_policy]:
            self._add(self.pricing.evaluate(policy))
        try:
            if prices is not None:
                self._price(np.append(1, prices), -math.inf)
            self._generate()
        except (OutOfTime, Inaccurate):
            if self._best_estimate:
                self.ledger.offer_dual(self._best_estimate[1], self._best_estimate[2:])
            found = self.master.solve(self.columns)
            self.mix = found if isinstance(found, Mix) else None
            raise
        finally:
            self.run.iterations += self.pricing.iterations
        self.finish()

    def finish(self) -> None:
        if self.mix is not None:
            self.flow = self._assembly().offer_mix(self.mix)

    def _assembly(self) -> Assembly:
        return Assembly(self.ledger, self.pricing, self.master, self.columns, self.latest, self._roomiest)

    def _generate(self) -> None:
        for _ in range(_MOST_COLUMNS):
            found = self.master.solve(self.columns)
            self._support = [
                c
                for c, share in zip(self.columns, found.shares, strict=True)
                if share and isinstance(c, Plan)
            ]
            self.mix = found if isinstance(found, Mix) else None
            if isinstance(found, Endless):
                self._assembly().offer_loop(found)
                return
            if not (self._cheapen(found) if isinstance(found, Mix) else self._approach(found)):
                return
        self.mix = None

    def _add(self, plan: Plan) -> None:
        at_limit = np.abs(plan.totals[1:] - self.master.limits) <= 1e-8 * self.master.sizes
        if plan.rough and at_limit.any():
            plan = self.pricing.evaluate(plan.policy)  # which side it is on takes every digit
        self.columns.append(plan)
        self.latest = plan

    def _add_loop(self, loop: Loop) -> bool:
        """False if it is known already, so that only rounding makes it look new."""
        if any(isinstance(known, Loop) and np.array_equal(known.flow, loop.flow) for known in self.columns):
            return False
        self.columns.append(loop)
        return True

    def _level(self, weights: Floats, relative: float = 0, cost: float = 0) -> float:
        """The weighted total that a new plan must beat to count."""
        plans = np.array([column.totals for column in self.columns if isinstance(column, Plan)])
        best = plans[np.argmin(plans @ weights)]
        return float(best @ weights - max(relative * abs(cost), 1e-14 * (np.abs(best) @ weights)))

    def _price(
        self, weights: Floats, level: float, enough: float = math.inf, rounds: float = math.inf
    ) -> bool:
        """Improve policies until one beats `level`. False if none can, or the bound reaches `enough`."""
        plans = [*self._support, self.latest]
        first = min(reversed(plans), key=lambda plan: float(plan.totals @ weights))
        if self.latest.totals @ weights <= first.totals @ weights + 1e-9 * (np.abs(first.totals) @ weights):
            first = self.latest  # it has been improved in the states that the start does not visit, too
        self.latest = first
        for count, found in enumerate(self.pricing.improvements(weights, first, plans), 1):
            if isinstance(found, Loop):
                return self._add_loop(found)
            self._add(found)
            if weights[0] and len(weights) == 2:
                self._found_at[self.latest] = weights[1]
            beats = found.totals @ weights < level or count >= rounds
            if weights[0] and (not beats or self._watched) and self._estimate(weights, found) >= enough:
                return False
            if beats:
                return True
        return False

    @property
    def _watched(self) -> bool:
        return self.run.clock.progress is not None or math.isfinite(self.run.clock.limit)

    def _estimate(self, weights: Floats, plan: Plan) -> float:
        """The bound that a plan's values would prove once shrunk, without the cost of the real check."""
        process, cost, value = self.problem.process, weights @ self.problem.amounts, weights @ plan.values
        violation = process.leave * value[process.owner] - process.moves @ value - cost
        factor = duality.shrinkage(cost, np.maximum(violation, 0)) or 0
        bound = (
            float(factor * (plan.totals @ weights) - weights[1:] @ self.master.limits)
            if factor
            else -math.inf
        )
        if self._best_estimate is None or bound > self._best_estimate[0]:
            self._best_estimate = (bound, weights, value)
        lower = max(self._best_estimate[0], self.ledger.lower)
        self.run.clock.report(len(self.columns), lower, self.mix.cost if self.mix else math.inf)
        return bound

    def _cheapen(self, mix: Mix) -> bool:
        """Look for a policy that makes the mixture cheaper; prove it optimal if there is none."""
        gap = self.ledger.gap / 4
        step = min(gap, 1e-12) if self.problem.process.size <= _ALWAYS_TO_THE_VERTEX else gap
        enough = mix.cost - 2 * step * abs(mix.cost)

        def proven() -> bool:
            return self.ledger.lower >= mix.cost - 3 * gap * abs(mix.cost)

        if (guess := self._secant(mix)) is not None:
            weights, level = np.array([1, guess]), enough + guess * self.master.limits[0]
            if self._price(weights, level, enough):
                return True
            self._secants = 0
            if self.latest.totals @ weights >= level:
                self._prove(weights, level, proven)
            return not proven()
        weights = np.append(1, mix.prices)
        level = self._level(weights, step, mix.cost)
        if self._price(weights, level, enough) or self._prove(weights, level, proven):
            return True
        if any(isinstance(column, Loop) for column in self.columns):
            # At the master's prices a loop in use is exactly free; a nudge leaves room for a proof.
            for nudge in (1 + 1e-11, 1 - 1e-11):
                self._prove(np.append(1, nudge * mix.prices), -math.inf, proven)
        return False

    def _secant(self, mix: Mix) -> float | None:
        """A better price than the master's, where the curve has so many corners that it looks smooth.

        There the master's price only halves the range, while the usage is nearly linear in the price.
        """
        if len(mix.prices) != 1 or len(self._support) != 2 or not self._secants:
            return None
        safe, risky = sorted(self._support, key=lambda plan: float(plan.totals[1]))
        high, low = self._found_at.get(safe, math.nan), self._found_at.get(risky, math.nan)
        smooth = abs(mix.prices[0] - (high + low) / 2) < (high - low) / 6
        if not smooth or np.count_nonzero(safe.policy != risky.policy) < _MANY_SWITCHES:
            return None
        self._secants -= 1
        limit = self.master.limits[0]
        # Through the two nearest points: the far end of the range would slow it to linear convergence.
        a, b = sorted(self._found_at, key=lambda plan: abs(plan.totals[1] - limit))[:2]
        slope = (self._found_at[b] - self._found_at[a]) / (b.totals[1] - a.totals[1])
        guess = float(self._found_at[a] + slope * (limit - a.totals[1]))
        return guess if low < guess < high else None

    def _approach(self, shortfall: Shortfall) -> bool:
        """Look for a policy closer to the limits; prove infeasibility if there is none."""
        if (penalty := next(self._penalties, None)) is not None:
            usage = shortfall.violation + np.abs(self.master.limits) @ shortfall.direction
            price = penalty * (np.abs(self.latest.values[0]).max() or 1) / usage
            self._price(np.append(1, price * shortfall.direction), -math.inf, rounds=1)
            return True
        weights = np.append(0, shortfall.direction)
        level = self._level(weights)

        def proven() -> bool:
            return self.ledger.status is Status.INFEASIBLE

        if self._price(weights, level) or self._prove(weights, level, proven):
            return True
        if proven() or shortfall.violation > 4e-10 or self.master.limits is not self.problem.limits:
            return False
        # Too close to call: answer within the tolerance that the check allows.
        self.master.limits = self.master.limits + shortfall.violation * self.master.sizes
        return True

    def _prove(self, weights: Floats, level: float, proven: Callable[[], bool]) -> bool:
        """Offer the potential of the latest plan. True if refining it turns up a plan that beats `level`."""
        cost = weights @ self.problem.amounts
        if cost.min(initial=1) > 0:
            self.ledger.offer_dual(weights, (weights @ self.latest.values,))
        for _ in range(3):
            if proven():
                break
            room = duality.margin_for(self.problem, weights)
            finer = corrected(self.pricing, weights, self.latest.policy, weights @ self.latest.values, room)
            if finer is None:
                break
            self.ledger.offer_dual(weights, finer.parts)
            if proven() or finer.policy is self.latest.policy:
                break
            self._add(self.pricing.evaluate(finer.policy, self.latest))
            if self.latest.totals @ weights < level:
                return True
        return False

    def _roomiest(self) -> Shortfall:
        """Extend the columns until some mixture stays clear of every limit, or none can."""
        rows = np.count_nonzero(self.problem.amounts[1:], axis=1) > 0
        while True:
            room = self.master.roomiest(self.columns, rows)
            weights = np.append(0, room.direction)
            if room.violation < -1e-3 or not self._price(weights, self._level(weights)):
                return room._replace(shares=np.pad(room.shares, (0, len(self.columns) - len(room.shares))))


def decompose(ledger: Ledger, run: Run, hints: Hints | None = None) -> Decomposition:
    """Run the decomposition to its end. If it is cut short, the best mixture so far is still offered."""
    decomposition = Decomposition(ledger, run)
    try:
        decomposition.solve(hints or Hints())
    except (OutOfTime, Inaccurate):
        with contextlib.suppress(OutOfTime, Inaccurate):
            decomposition.finish()
        raise
    return decomposition
