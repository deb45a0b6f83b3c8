"""The route of a question on an interval model, and the refusal of what has none."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._clock import OutOfTime
from safedp_opt._markov import traps
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.robust.alone import solve_alone, tied_pairs
from safedp_opt._methods.robust.best_case import solve_best_case
from safedp_opt._methods.robust.limited import Limited
from safedp_opt._methods.robust.ordinary import barrier_of
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.request import Request
from safedp_opt._tolerances import LIMIT_TOLERANCE


def solve_robust(
    arena: Arena, request: Request, objective: Aim, limits: list[Limit], settings: Settings
) -> RobustLedger:
    ledger = RobustLedger(objective, limits, settings.gap)
    _refuse_endless_gains(arena, request, [objective, *(limit.aim for limit in limits)])
    barrier, left = barrier_of(arena, objective, limits)
    with _attempt(ledger):
        if np.isinf(barrier.initial[arena.start > 0]).any():
            ledger.accept(math.inf)
        elif not arena.is_running[arena.start > 0].any():
            is_met = ledger.offer(Trial(arena, np.ones(len(arena.owner))))
            ledger.accept(ledger.upper if is_met else math.inf)
        elif request.best_case:
            solve_best_case(arena, barrier, left, ledger, settings)
        else:
            _solve_worst_case(arena, barrier, left, ledger, request, settings)
    return ledger


@contextlib.contextmanager
def _attempt(ledger: RobustLedger) -> Iterator[None]:
    try:
        yield
    except OutOfTime:
        ledger.remark("the time limit was reached")
    except Inaccurate as error:
        ledger.remark(str(error))


def _solve_worst_case(
    whole: Arena,
    barrier: Payoff,
    limits: list[Limit],
    ledger: RobustLedger,
    request: Request,
    settings: Settings,
) -> None:
    viable = np.flatnonzero(traps.viable_rows(whole.game(barrier)))
    arena, barrier = _restricted(whole, barrier, viable)
    if (whole.is_running & ~arena.is_running)[arena.start > 0].any():
        ledger.accept(math.inf)
    elif not limits:
        solve_alone(arena, barrier, ledger, settings)
    else:
        anchors, chances, quiet = [], arena.nominal, replace(settings, clock=settings.clock.silent())
        for limit in limits:
            side = RobustLedger(limit.aim, [], settings.gap)
            with _attempt(side):
                chances = solve_alone(arena, barrier, side, quiet)
            if side.bound > limit.most + LIMIT_TOLERANCE * abs(limit.most):
                ledger.accept(math.inf)
                return
            if side.best is None:
                ledger.remark(*side.remarks)
                return
            ledger.offer(side.best)
            anchors.append(side.best)
            if side.upper >= limit.most - settings.gap * abs(limit.most):
                anchors.append(_cheapest_of_ties(side.best, limit.aim, barrier, ledger.objective, quiet))
        Limited(arena, barrier, limits, ledger, request, settings).solve(anchors, chances)
        if not ledger.is_decided and not ledger.remarks:
            ledger.remark("each measure has its own worst model, but the bound rests on one model for all")


def _restricted(arena: Arena, barrier: Payoff, pairs: np.ndarray) -> tuple[Arena, Payoff]:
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
