"""A good policy under limits, and a bound. With a worst model for each measure, the problem is not convex.

The bound is the optimum of one model: nature's reply to the priced worst-case values. Policies come from the
same model and from the nominal one, with their limits tightened until the worst cases hold.
"""

import contextlib
from dataclasses import replace

import numpy as np

from safedp_opt._checks.gap import closes
from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._markov.arena import Arena, Payoff
from safedp_opt._methods.observed.policies import completed
from safedp_opt._methods.robust.alone import leaving, scores_of, uniform
from safedp_opt._methods.robust.globally import Program, solve_program
from safedp_opt._methods.robust.ordinary import Ordinary
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.request import Request
from safedp_opt._model.types import Floats
from safedp_opt._reductions.arenas import arena_of
from safedp_opt._tuning import SECONDS_PER_ROBUST_ROW

_MOST_REPLIES, _MOST_TIGHTENINGS, _MOST_MIXTURES = 8, 20, 20
_WORTHWHILE = 0.01  # the share of the gap that a further reply must close


class _Secant:
    """The secant method for the limits t with worst(t) = `most`, each on its own, guarded by bisection."""

    def __init__(self, most: Floats) -> None:
        self.limits = self._most = most
        self._low, self._high = np.full(len(most), -np.inf), np.full(len(most), np.inf)
        self._last: tuple[Floats, Floats] | None = None

    def advance(self, used: Floats, worst: Floats) -> None:
        """At the present limits, the model's optimum has the figures `used`, and these at `worst`."""
        breaks = worst > self._most
        high = np.where(breaks, used, self._high)
        low = np.where(breaks, self._low, np.maximum(self._low, self.limits))
        low[low >= high] = -np.inf  # another limit has moved since
        with np.errstate(all="ignore"):
            slope = worst / used if self._last is None else (worst - self._last[1]) / (used - self._last[0])
            step = used - (worst - self._most) / np.where(np.isfinite(slope) & (slope > 0), slope, 1)
            middle = (low + high) / 2
        strays = np.isfinite(middle) & ~((low < step) & (step < high))
        self._low, self._high, self._last = low, high, (used, worst)
        self.limits = np.minimum(np.where(strays, middle, step), self._most)

    def retreat(self) -> bool:
        """No policy meets the present limits. Go halfway back to the last that one met, if there were any."""
        if self._last is not None:
            self._low = np.where(self.limits < self._last[0], self.limits, self._low)
            self.limits = (self.limits + self._last[0]) / 2
        return self._last is not None


class Limited:
    def __init__(
        self,
        arena: Arena,
        barrier: Payoff,
        limits: list[Limit],
        ledger: RobustLedger,
        request: Request,
        settings: Settings,
    ) -> None:
        self.arena, self.barrier, self.ledger, self.request, self.settings = (
            arena,
            barrier,
            ledger,
            request,
            settings,
        )
        self.limits = limits
        self.aims = [ledger.objective, *(limit.aim for limit in limits)]
        self.payoffs, self.most = (
            list(map(arena.payoff, self.aims)),
            np.array([limit.most for limit in limits]),
        )
        self.holding: Trial | None = None
        self.breaking: list[Trial] = []
        """The best stationary policy that meets the limits, and those that are cheaper but break one."""
        self.latest: Trial | None = None
        self.fallback = uniform(arena)
        """For the states that an ordinary optimum leaves open."""
        self.solves = 0

    def solve(self, anchors: list[Trial], chances: Floats) -> None:
        """`anchors` are good for one limit each, and `chances` is nature's reply to the last."""
        self.fallback = anchors[-1].policy
        for anchor in anchors:
            self._offer(anchor)
        for model in (self._raise_bound(chances), self.arena.nominal):
            self._tighten(model)
            self._mix()

    def solve_globally(self) -> Program:
        """The solver's policy may break a limit within its tolerances, which a mixture mends."""
        self.settings.clock.check(SECONDS_PER_ROBUST_ROW * len(self.aims) * len(self.arena.entry))
        program = solve_program(self.arena, self.aims, self.most, self.ledger.upper, self.settings)
        if program.policy is not None:
            self._offer(Trial(self.arena, leaving(self.arena, self.barrier, program.policy)))
            self._mix()
        if program.bound is not None:
            self.ledger.offer_solver_bound(program.bound)
        self.ledger.remark(program.remark)
        return program

    def _figures(self, trial: Trial) -> Floats:
        """The worst case of the objective, and then of each limited measure."""
        near = self.latest if self.latest is not None and self.latest.arena is trial.arena else None
        return np.array(
            [trial.worst(aim, None if near is None else near.worst(aim).values).value for aim in self.aims]
        )

    def _excess(self, trial: Trial) -> float:
        """The most by which a limit is exceeded, as a share of it."""
        sizes = np.where(self.most == 0, 1, np.abs(self.most))
        return float(((self._figures(trial)[1:] - self.most) / sizes).max(initial=-np.inf))

    def _offer(self, trial: Trial) -> None:
        self.settings.clock.check()
        cost, self.latest = self._figures(trial)[0], trial
        if not self.ledger.offer(trial):
            self.breaking.append(trial)
        elif self.holding is None or cost < self._figures(self.holding)[0]:
            self.holding = trial
        self.breaking = [each for each in self.breaking if self._figures(each)[0] < self.ledger.upper]

    def _attempt(self, chances: Floats, limits: Floats) -> tuple[Ordinary, Trial | None]:
        """The ordinary optimum within these limits, and its policy on trial."""
        self.settings.clock.check()
        ordinary = Ordinary(self.arena, chances, self.payoffs, limits, self.barrier, self.settings)
        if np.array_equal(limits, self.most):
            self.ledger.accept(ordinary.bound, ordinary.witness(self.limits))
        self.solves += 1
        self.settings.clock.report(self.solves, self.ledger.lower, self.ledger.upper)
        if ordinary.ledger.best is None:
            return ordinary, None
        self._offer(
            trial := Trial(self.arena, leaving(self.arena, self.barrier, ordinary.policy(self.fallback)))
        )
        if ordinary.rules is not None and ordinary.rules.has_memory and not self.arena.is_product:
            base, pair = self.arena.memory.base, self.arena.memory.pair
            rules = replace(ordinary.rules, mdp=base, pair=pair[ordinary.rules.pair])
            with contextlib.suppress(ModelError):  # it has too many situations, or lacks a rule for one
                rules = completed(rules, np.bincount(pair, self.fallback, len(base.cost)).astype(float))
                self.ledger.offer(trial := Trial(*arena_of(rules, self.request), rules))
        return ordinary, trial

    def _raise_bound(self, chances: Floats) -> Floats:
        """Alternate between the optimum of a model and nature's reply to it. Returns the hardest model."""
        hardest, highest = chances, -np.inf
        for _ in range(_MOST_REPLIES):
            ordinary, trial = self._attempt(chances, self.most)
            if (rise := ordinary.bound - highest) > 0:
                hardest, highest = chances, ordinary.bound
            if self.ledger.is_decided or trial is None or (multipliers := ordinary.multipliers) is None:
                break
            latest = self.latest
            assert latest is not None
            if rise <= _WORTHWHILE * (min(self.ledger.upper, 2 * abs(highest) + highest) - highest):
                break
            scores = np.array([scores_of(self.arena, aim, latest.worst(aim)) for aim in self.aims])
            chances = self.arena.intervals.reply(multipliers @ scores)
        return hardest

    def _tighten(self, chances: Floats) -> None:
        """Find this model's limits at which the worst cases just hold."""
        secant, tolerance = _Secant(self.most), self.ledger.gap * np.abs(self.most)
        for _ in range(_MOST_TIGHTENINGS):
            if self.ledger.is_decided:
                return
            ordinary, trial = self._attempt(chances, limits := secant.limits)
            if trial is None:
                if not secant.retreat():
                    return
                continue
            cost, worst, used = self._figures(trial)[0], self._figures(trial)[1:], ordinary.used
            is_too_dear = self._excess(trial) > 0 and cost >= self.ledger.upper  # and tighter is dearer still
            cannot_loosen = (
                (used < limits - tolerance) | (limits >= self.most) | (worst >= self.most - tolerance)
            )
            if (
                is_too_dear
                or not np.isfinite([cost, *worst]).all()
                or ((worst <= self.most) & cannot_loosen).all()
            ):
                return
            secant.advance(used, worst)

    def _mix(self) -> None:
        """Regula falsi (Illinois) between the best policy and the nearest cheaper one that fails."""
        if self.ledger.is_decided or self.holding is None or not self.breaking:
            return
        safe, cheap = self.holding, min(self.breaking, key=self._excess)
        ends, last = [(0.0, self._excess(safe)), (1.0, self._excess(cheap))], None
        for _ in range(_MOST_MIXTURES):
            (low, under), (high, over) = ends
            if not under < 0 < over < np.inf or closes(
                self.ledger.upper, self._figures(cheap)[0], self.ledger.gap
            ):
                return
            share = low + (high - low) * under / (under - over)
            self._offer(trial := Trial(self.arena, (1 - share) * safe.policy + share * cheap.policy))
            excess = self._excess(trial)
            if self.ledger.is_decided or (abs(excess) <= self.ledger.gap and trial not in self.breaking):
                return
            side = int(excess > 0)
            ends[side] = share, excess
            if side == last:
                ends[1 - side] = ends[1 - side][0], ends[1 - side][1] / 2
            last = side
