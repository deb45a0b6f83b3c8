"""Local search over pure policies: switch a few actions at once, to meet every limit and then to save.

Switching state i to pair k changes each total by (visits to i) × (advantage of k). With the visits before
the switch that is a forecast, exact for one switch in a chain without cycles. A knapsack picks the set with
the best forecast, and an evaluation decides. Excess over a limit is charged, at a rate that rises until
there is none.
"""

import contextlib

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.milp.knapsack import lowest, packings, penalised
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import LEAST_GAIN, LEAST_PENALTY

_CANDIDATES, _MOST_STEPS, _MOST_RAISES, _MOST_FAILURES = 150, 40, 6, 4


class Switching:
    """Its rows are the cost, the limits from the start, and with a guard the risk at its worst states."""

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
        """Offer what a descent finds. `policy` must stop, and may break limits; `prices` are an LP's."""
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
                over = self._totals(column)[1:] > 0
                if not over.any() and (best is None or column.cost < best.cost):
                    best = column
                    if ledger.best is None:
                        self.search.offer_pure(column.policy)
                if ledger.is_decided:
                    return
                if better := self._step(column, prices, penalties, failed):
                    column = better
                elif not over.any() or raises == _MOST_RAISES:
                    return
                else:
                    raises, penalties = raises + 1, penalties * np.where(over, 4, 2)
                    if best is not None and self._merit(column, penalties) > best.cost:
                        column = best  # a step outside did not pay, and one that stays inside may
                    elif best is None and self._merit(column, penalties / 4) > ledger.upper:
                        return
        finally:
            if best is not None and best.cost < ledger.upper:
                self.search.offer_pure(best.policy)

    def _totals(self, column: Column) -> Floats:
        """The cost, then the excess over each limit."""
        totals = column.totals.copy()
        if self.guard:
            totals[-1] = self.limits[-1] + (column.values[-1, self._worst(column)] - self.limits[-1]).sum()
        totals[1:] -= self.limits + NOISE * self.sizes
        return totals

    def _worst(self, column: Column) -> Ints:
        """The guarded states that are over the limit, or else the nearest to it."""
        guarded = self.problem.guarded
        risk = column.values[-1, guarded]
        over = risk > self.limits[-1] + NOISE * self.sizes[-1]
        return guarded[over] if over.any() else guarded[[risk.argmax()]]

    def _merit(self, column: Column, penalties: Floats) -> float:
        return float(penalised(self._totals(column), penalties))

    def _step(self, column: Column, prices: Floats, penalties: Floats, failed: Mask) -> Column | None:
        """A policy of lower merit. Pairs whose forecast proves wrong are marked in `failed`."""
        process, totals, merit = self.problem.process, self._totals(column), self._merit(column, penalties)
        gap = merit - self.bound if np.isfinite(self.bound) else abs(merit)
        gain = max(LEAST_GAIN * gap, self.search.ledger.gap * abs(merit) / 10)
        if (charge := merit - totals[0]) > 0:
            gain = min(gain, charge / 4)  # the last of an excess must go, however little it costs
        effects = self._effects(column)
        size = np.append(1, penalties) @ np.abs(effects)
        alone = penalised(totals[:, None] + effects, penalties)
        # Nearly tied pairs combine best: they trade one total for another at about the LP's prices.
        loss = np.append(1, prices) @ effects
        matters = (size > max(LEAST_GAIN * gap, 0)) & (loss < gap)
        tied = np.divide(loss, size, out=np.full(len(size), np.inf), where=matters)
        for _ in range(_MOST_FAILURES):
            usable = (size > 0) & ~failed
            pairs = np.union1d(*(lowest(np.where(usable, x, np.inf), _CANDIDATES) for x in (alone, tied)))
            plans = packings(totals, effects[:, pairs], process.owner[pairs], penalties, gain)
            if not plans:
                break
            while plans:  # the more switches, the more they disturb each other's visits
                self.iteration.clock.check()
                plan, plans = pairs[plans[-1]], plans[: len(plans) // 2]
                policy = column.policy.copy()
                policy[process.owner[plan]] = plan
                if graph.can_exit(process.select(policy)).all():
                    found = self.iteration.evaluate(policy, column)
                    if self._merit(found, penalties) < merit - gain / 2:
                        return found
            failed[plan[size[plan].argmax()]] = True
        return None

    def _effects(self, column: Column) -> Floats:
        """(rows, pairs): the forecast for each single switch; zero for those that are ruled out."""
        process = self.problem.process
        held = column.policy[process.owner]
        advantages = self.iteration.amounts - (process.laplacian @ column.values.T).T
        # Per departure, since a pair that lingers longer is also used more often.
        moves = (process.leave > 0) & (held != np.arange(process.pairs))
        advantages = np.divide(advantages, process.leave, out=np.zeros_like(advantages), where=moves)
        effects: Floats = advantages * self.iteration.visits(column)[process.owner] * process.leave[held]
        if self.guard:
            guarded, risk = self.problem.guarded, column.values[-1]
            worst = mask_of(self._worst(column), process.size).astype(float)
            visits = (column.green or self.iteration.green(column.policy)).visits(worst)
            effects[-1] = advantages[-1] * visits[process.owner] * process.leave[held]
            room = np.full(process.size, np.inf)
            room[guarded] = np.maximum(self.limits[-1] - risk[guarded], 0)
            effects[:, advantages[-1] > room[process.owner]] = 0
        return effects
