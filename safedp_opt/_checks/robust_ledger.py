"""The one place where a question on an interval model gets its status.

A policy counts once the worst case of each measure is bounded. A bound counts if an ordinary ledger proves it
on some model within the intervals, since a policy that is safe in every model is safe in that one.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.gap import Status, closes, crossed
from safedp_opt._checks.worst_case import Highest, figure, highest
from safedp_opt._markov import traps
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.measures import Requirement
from safedp_opt._model.rules import Rules
from safedp_opt._model.sums import complement, dot
from safedp_opt._model.types import Floats, Mask
from safedp_opt._tolerances import ACCURACY, DEFAULT_GAP


class Limit(NamedTuple):
    """The aim's worst case must be at most `most`."""

    aim: Aim
    most: float
    requirement: Requirement

    @classmethod
    def of(cls, requirement: Requirement) -> Limit:
        """The tolerance is relative, so the smaller of a probability and its complement is limited."""
        term, sense, limit = requirement
        if sense == "<=":
            return cls(Aim(term), limit, requirement)
        if term.criterion == "reach" and limit >= 0.5:
            return cls(Aim(term._replace(missed=not term.missed)), complement(1.0, limit), requirement)
        return cls(Aim(term, -1), -limit, requirement)

    def holds(self, worst: float) -> bool:
        return worst <= self.most + ACCURACY * abs(self.most)

    def as_asked(self, worst: float) -> float:
        return (self.aim.sign * worst if self.aim.term == self.requirement.term else 1 - worst) + 0.0


class Worst(NamedTuple):
    """The worst case of one aim under a policy."""

    value: float
    """From the start. It is infinite if the measure does not exist in some model."""
    values: Floats
    """By state of the arena, without what a run gains by starting there."""
    chances: Floats
    """By entry of the arena. A pair that the policy does not use has its centre."""


class Trial:
    """A stationary policy on an arena. Each worst case is found once it is asked for."""

    def __init__(self, arena: Arena, policy: Floats, rules: Rules | None = None) -> None:
        """`rules` are given if the arena is theirs."""
        sums = np.bincount(arena.owner, policy)[arena.owner]
        assert (policy >= 0).all() and (sums > 0).all()
        self.arena, self.policy, self.rules = arena, policy / sums, rules
        self._found: dict[Aim, Worst] = {}

    def worst(self, aim: Aim, guess: Floats | None = None) -> Worst:
        """Raises `Inaccurate` if it cannot be bounded."""
        if aim not in self._found:
            payoff = self.arena.payoff(aim)
            found = highest(game := self.arena.game(payoff).under(self.policy), guess)
            chances = self.arena.intervals.centre()
            chances[game.entries] = found.chances
            value, bound = from_start(self.arena, payoff, found)
            self._found[aim] = Worst(figure(value, bound), found.values, chances)
        return self._found[aim]

    @cached_property
    def trapped(self) -> Mask:
        """Marks the states from which the run may never stop in some model."""
        zeros = np.zeros(len(self.arena.start))
        ending = Payoff(np.zeros(len(self.arena.entry)), 1.0, self.arena.is_running, zeros, zeros)
        return traps.infinite_states(self.arena.game(ending).under(self.policy))

    @property
    def stops(self) -> bool:
        """In every model."""
        return not self.trapped[self.arena.start > 0].any()


def from_start(arena: Arena, payoff: Payoff, found: Highest) -> tuple[float, float]:
    """The value and its bound."""
    starts = arena.start > 0
    value, bound = (dot(arena.start[starts], (payoff.initial + x)[starts]) for x in found[:2])
    return value, bound


class Witness(NamedTuple):
    """Where a bound comes from, so that a certificate can prove it again."""

    arena: Arena
    chances: Floats
    weight: float
    """The objective's multiplier, which is 0 in a proof that no policy meets the limits."""
    prices: dict[Limit, float]
    steps: int = 0
    """Beside a discount, those that the dual counts."""


class RobustLedger:
    """The evidence on one question. The objective is minimised, and every figure has its aim's sign."""

    def __init__(self, objective: Aim, limits: list[Limit], gap: float) -> None:
        self.objective, self.limits, self.gap = objective, limits, gap
        self.best: Trial | None = None
        self.upper, self.lower = math.inf, -math.inf
        """No policy that meets the limits is below `lower`, which is infinite if there is none."""
        self.witness: Witness | None = None
        self._claimed = -math.inf
        self.remarks: list[str] = []

    def remark(self, *texts: str) -> None:
        self.remarks = list(dict.fromkeys([*self.remarks, *texts]))

    def offer(self, trial: Trial) -> bool:
        """Check a policy, and keep it if it is the best so far. Returns whether it meets the limits."""
        try:
            if trial.arena.must_stop and not trial.stops:
                return False
            if not all(limit.holds(trial.worst(limit.aim).value) for limit in self.limits):
                return False
            value = trial.worst(self.objective).value
        except Inaccurate as error:
            self.remark(str(error))
            return False
        if value < self.upper:
            self.best, self.upper = trial, value
        return math.isfinite(value)

    def accept(self, bound: float, witness: Witness | None = None) -> None:
        """Record a bound that the core has checked."""
        if bound > self.lower:
            self.lower, self.witness = bound, witness

    def withhold(self, *reasons: str) -> None:
        """Drop the bounds, because the question has a part that they do not cover."""
        self.lower = self._claimed = -math.inf
        self.remark(*reasons)

    def offer_solver_bound(self, value: float) -> None:
        """Record a solver's unverified bound on the stationary policies."""
        self._claimed = self.upper if 0 < value - self.upper <= DEFAULT_GAP * abs(self.upper) else value

    @property
    def bound_is_checked(self) -> bool:
        """The solver's counts only if it is needed, and the policy does not contradict it."""
        is_needed = self._claimed > self.lower and not closes(self.upper, self.lower, self.gap)
        return not (is_needed and self._claimed <= self.upper < math.inf)

    @property
    def bound(self) -> float:
        """The bound to report. It is −∞ if it contradicts the policy."""
        if not self.bound_is_checked:
            return self._claimed
        return (
            -math.inf
            if self.best and crossed(self.upper, self.lower, self.gap)
            else min(self.lower, self.upper)
        )

    @property
    def status(self) -> Status:
        if self.best is None:
            return Status.INFEASIBLE if self.lower == math.inf else Status.UNKNOWN
        return Status.OPTIMAL if closes(self.upper, self.bound, self.gap) else Status.FEASIBLE

    @property
    def is_decided(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.INFEASIBLE)
