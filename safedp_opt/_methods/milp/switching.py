"""Local search over deterministic policies: switch a few actions at once, to get feasible, then cheaper.

Switching state i to pair k changes each total by (visits to i) × (advantage of k). Using the visits before
the switch gives a prediction, which is exact for a single switch in an acyclic chain. A knapsack problem
picks the set of switches with the best prediction, and a policy evaluation accepts or rejects it. The merit
function is the cost plus penalties on the violated limits, and the penalties rise until no limit is violated.
"""

import contextlib

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.milp.knapsack import improving_item_sets, lowest, penalised
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import LEAST_GAIN, LEAST_PENALTY

_CANDIDATES, _MOST_STEPS, _MOST_RAISES, _MOST_FAILURES = 150, 40, 6, 4


class Switching:
    """The search tracks the cost, each constraint from the start, and last any `guard`'s per-state risk."""

    def __init__(self, search: Search, guard: Guard | None, bound: float, clock: Clock) -> None:
        problem = search.total_problem
        self.search, self.problem, self.bound = search, problem, bound
        self.guard = guard = guard if problem.guarded.size else None
        amounts = np.vstack([problem.amounts, guard.amounts]) if guard else problem.amounts
        self.iteration = PolicyIteration(
            problem.process, amounts, problem.start, clock, problem.criterion.layers
        )
        self.limits = np.append(problem.limits, [guard.constraint.limit] if guard else [])
        largest = np.abs(amounts[1:]).max(axis=1)
        self.sizes = np.where(self.limits != 0, np.abs(self.limits), np.where(largest > 0, largest, 1))
        self._started: set[bytes] = set()

    def improve(self, policy: Ints, prices: Floats) -> None:
        """Offer the best feasible policy that a descent from `policy` finds.

        `policy` must be proper, but may violate limits. `prices` are the duals of an LP relaxation.
        """
        if policy.tobytes() not in self._started:
            self._started.add(policy.tobytes())
            with contextlib.suppress(Inaccurate):
                self._descend(
                    self.iteration.evaluate(policy), np.pad(prices, (0, len(self.limits) - len(prices)))
                )

    def _descend(self, column: Column, prices: Floats) -> None:
        ledger = self.search.ledger
        scale = abs(column.cost) or float(np.abs(self.problem.cost).max()) or 1
        penalties = 2 * prices + LEAST_PENALTY * scale / self.sizes
        failed = np.zeros(self.problem.process.pairs, dtype=bool)
        raises, best = 0, None
        try:
            for _ in range(_MOST_STEPS):
                violated = self._totals(column)[1:] > 0
                if not violated.any() and (best is None or column.cost < best.cost):
                    best = column
                    if ledger.best is None:
                        self.search.offer_pure(column.policy)
                if ledger.is_decided:
                    return
                if better := self._step(column, prices, penalties, failed):
                    column = better
                elif not violated.any() or raises == _MOST_RAISES:
                    return
                else:
                    raises, penalties = raises + 1, penalties * np.where(violated, 4, 2)
                    if best is not None and self._merit(column, penalties) > best.cost:
                        column = best  # the infeasible steps gained nothing, so go back to a feasible policy
                    elif best is None and self._merit(column, penalties / 4) > ledger.upper:
                        return
        finally:
            if best is not None and best.cost < ledger.upper:
                self.search.offer_pure(best.policy)

    def _totals(self, column: Column) -> Floats:
        """Return the cost, followed by the excess over each limit."""
        totals = column.totals.copy()
        if self.guard:
            totals[-1] = (
                self.limits[-1] + (column.values[-1, self._riskiest_states(column)] - self.limits[-1]).sum()
            )
        totals[1:] -= self.limits + NOISE * self.sizes
        return totals

    def _riskiest_states(self, column: Column) -> Ints:
        """Return the guarded states that exceed the limit, or if there are none, the one nearest to it."""
        guarded = self.problem.guarded
        risk = column.values[-1, guarded]
        violated = risk > self.limits[-1] + NOISE * self.sizes[-1]
        return guarded[violated] if violated.any() else guarded[[risk.argmax()]]

    def _merit(self, column: Column, penalties: Floats) -> float:
        return float(penalised(self._totals(column), penalties))

    def _step(self, column: Column, prices: Floats, penalties: Floats, failed: Mask) -> Column | None:
        """Return a policy of lower merit, or None.

        Pairs whose prediction proves wrong are marked `failed`.
        """
        process, totals, merit = self.problem.process, self._totals(column), self._merit(column, penalties)
        gap = merit - self.bound if np.isfinite(self.bound) else abs(merit)
        gain = max(LEAST_GAIN * gap, self.search.ledger.gap * abs(merit) / 10)
        if (penalty := merit - totals[0]) > 0:
            gain = min(gain, penalty / 4)  # a remaining violation must be removed, however small its penalty
        effects = self._predicted_effects(column)
        size = np.append(1, penalties) @ np.abs(effects)
        merit_alone = penalised(totals[:, None] + effects, penalties)
        # Pairs with a reduced cost near zero combine best: they trade one total for another at about the LP's
        # prices.
        loss = np.append(1, prices) @ effects
        matters = (size > max(LEAST_GAIN * gap, 0)) & (loss < gap)
        relative_loss = np.divide(loss, size, out=np.full(len(size), np.inf), where=matters)
        for _ in range(_MOST_FAILURES):
            usable = (size > 0) & ~failed
            pairs = np.union1d(
                *(lowest(np.where(usable, x, np.inf), _CANDIDATES) for x in (merit_alone, relative_loss))
            )
            switch_sets = improving_item_sets(
                totals, effects[:, pairs], process.owner[pairs], penalties, gain
            )
            if not switch_sets:
                break
            while switch_sets:  # on failure try fewer switches, which disturb each other's visits less
                self.iteration.clock.check()
                switches, switch_sets = pairs[switch_sets[-1]], switch_sets[: len(switch_sets) // 2]
                policy = column.policy.copy()
                policy[process.owner[switches]] = switches
                if graph.can_exit(process.select(policy)).all():
                    found = self.iteration.evaluate(policy, column)
                    if self._merit(found, penalties) < merit - gain / 2:
                        return found
            failed[switches[size[switches].argmax()]] = True
        return None

    def _predicted_effects(self, column: Column) -> Floats:
        """Predict each single switch's change to each total, as (totals, pairs).

        Excluded switches get zero.
        """
        process = self.problem.process
        current = column.policy[process.owner]
        advantages = self.iteration.amounts - (process.laplacian @ column.values.T).T
        # Take the advantage per departure from the state, since a pair with a likelier self-loop is used
        # more.
        moves = (process.leave > 0) & (current != np.arange(process.pairs))
        advantages = np.divide(advantages, process.leave, out=np.zeros_like(advantages), where=moves)
        effects: Floats = advantages * self.iteration.visits(column)[process.owner] * process.leave[current]
        if self.guard:
            guarded, risk = self.problem.guarded, column.values[-1]
            worst = mask_of(self._riskiest_states(column), process.size).astype(float)
            visits = (column.green or self.iteration.green(column.policy)).visits(worst)
            effects[-1] = advantages[-1] * visits[process.owner] * process.leave[current]
            slack = np.full(process.size, np.inf)
            slack[guarded] = np.maximum(self.limits[-1] - risk[guarded], 0)
            effects[:, advantages[-1] > slack[process.owner]] = 0
        return effects
