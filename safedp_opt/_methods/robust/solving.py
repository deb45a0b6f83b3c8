"""The route of a question on an interval model, and the refusal of what has none."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._clock import OutOfTime
from safedp_opt._markov import traps
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.robust.alone import solve_alone, tied_pairs
from safedp_opt._methods.robust.best_case import solve_best_case
from safedp_opt._methods.robust.globally import Program
from safedp_opt._methods.robust.limited import Limited
from safedp_opt._methods.robust.ordinary import barrier_of
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.request import Request
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import LIMIT_TOLERANCE


class RobustSearch:
    """One question on an arena. The `ledger` judges it, and `program` is set once a solver has run."""

    def __init__(
        self, arena: Arena, request: Request, objective: Aim, limits: list[Limit], settings: Settings
    ) -> None:
        _refuse_endless_gains(arena, request, [objective, *(limit.aim for limit in limits)])
        self.arena, self.request, self.settings = arena, request, settings
        self.ledger = RobustLedger(objective, limits, settings.gap)
        self.barrier, self.limits = barrier_of(arena, objective, limits)
        self.program: Program | None = None
        self.has_viable_pair = arena.is_running

    def run(self) -> "RobustSearch":
        arena, ledger, starts = self.arena, self.ledger, self.arena.start > 0
        with _attempt(ledger):
            if np.isinf(self.barrier.initial[starts]).any():
                ledger.accept(math.inf)
            elif not arena.is_running[starts].any():
                self._solve_without_steps()
            elif self.request.best_case:
                solve_best_case(arena, self.barrier, self.limits, ledger, self.settings)
            else:
                self._solve_worst_case()
        return self

    def _solve_without_steps(self) -> None:
        """Every run ends at its start, so any policy decides the question, once it is evaluated."""
        ledger, trial = self.ledger, Trial(self.arena, np.ones(len(self.arena.owner)))
        value = trial.worst(ledger.objective).value
        is_met = all(limit.holds(trial.worst(limit.aim).value) for limit in ledger.limits)
        ledger.offer(trial)
        ledger.accept(value if is_met else math.inf)

    def _solve_worst_case(self) -> None:
        ledger, viable = self.ledger, np.flatnonzero(traps.viable_rows(self.arena.game(self.barrier)))
        arena, barrier = _restricted(self.arena, self.barrier, viable)
        self.has_viable_pair = arena.is_running
        if (self.arena.is_running & ~arena.is_running)[arena.start > 0].any():
            ledger.accept(math.inf)
            return
        limited = Limited(arena, barrier, self.limits, ledger, self.request, self.settings)
        if not self.limits:
            solve_alone(arena, barrier, ledger, self.settings)
        elif (found := self._anchors(arena, barrier)) is not None:
            limited.solve(*found)
        if self.settings.named_solver is not None and ledger.status is not Status.INFEASIBLE:
            self.program = limited.solve_globally()
        if self.limits and ledger.status is Status.FEASIBLE and not ledger.remarks:
            ledger.remark("each measure has its own worst model, and the bound rests on one model for all")

    def _anchors(self, arena: Arena, barrier: Payoff) -> tuple[list[Trial], Floats] | None:
        """The best policy for each limit alone, and nature's reply to the last; or None if one is lacking."""
        ledger, anchors, chances = self.ledger, [], arena.nominal
        settings = replace(self.settings, clock=self.settings.clock.silent())
        for limit in self.limits:
            side = RobustLedger(limit.aim, [], settings.gap)
            with _attempt(side):
                chances = solve_alone(arena, barrier, side, settings)
            if side.bound > limit.most + LIMIT_TOLERANCE * abs(limit.most):
                ledger.accept(
                    math.inf, side.witness and side.witness._replace(weight=0.0, prices={limit: 1.0})
                )
                return None
            if side.best is None:
                ledger.remark(*side.remarks)
                return None
            ledger.offer(side.best)
            anchors.append(side.best)
            if side.upper >= limit.most - settings.gap * abs(limit.most):
                anchors.append(_cheapest_of_ties(side.best, limit.aim, barrier, ledger.objective, settings))
        return anchors, chances


@contextlib.contextmanager
def _attempt(ledger: RobustLedger) -> Iterator[None]:
    try:
        yield
    except OutOfTime:
        ledger.remark("the time limit was reached")
    except Inaccurate as error:
        ledger.remark(str(error))


def _restricted(arena: Arena, barrier: Payoff, pairs: Ints) -> tuple[Arena, Payoff]:
    return arena.select(pairs), barrier._replace(gains=barrier.gains[arena.intervals.entries_of(pairs)])


def _cheapest_of_ties(best: Trial, aim: Aim, barrier: Payoff, objective: Aim, settings: Settings) -> Trial:
    """At a limit that leaves no room, only the pairs that tie with the `best` policy for it are of use."""
    tied, side = np.flatnonzero(tied_pairs(best, aim)), RobustLedger(objective, [], settings.gap)
    with _attempt(side):
        solve_alone(*_restricted(best.arena, barrier, tied), side, settings)
    return (
        best
        if side.best is None
        else Trial(best.arena, np.bincount(tied, side.best.policy, len(best.policy)).astype(float))
    )


def _refuse_endless_gains(arena: Arena, request: Request, aims: list[Aim]) -> None:
    """In a property, a reward that should be high is infinite if a run earns for ever, or misses its set."""
    for aim in aims if request.may_earn_forever else ():
        if aim.term.criterion == "total" and not (aim.term.within or request.horizon):
            game = arena.game(arena.payoff(aim))
            inside = traps.loops(game, np.zeros(len(game.gains), dtype=bool))[0]
            may_miss = (
                aim.sign < 0 and aim.term.until is not None and (inside.any() or np.isinf(game.gains).any())
            )
            if may_miss or (game.gains[inside] < 0).any():
                raise ModelError(
                    f"{aim.term} may be infinite, since a run can earn for ever or miss its set. Within "
                    "intervals that is not decided. Bound the steps, or ask for the probability of the set."
                )
