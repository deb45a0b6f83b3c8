"""Good pure policies, found before any MILP is built: round the LP's optimum, switch actions, and dive."""

import contextlib
import itertools
import math

import numpy as np

from safedp_opt._checks.ledger import Ledger
from safedp_opt._clock import OutOfTime
from safedp_opt._dp.columns import rounded
from safedp_opt._methods.lp.rounding import roundings
from safedp_opt._methods.milp.diving import Dive
from safedp_opt._methods.milp.switching import Switching
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tuning import GOOD_INCUMBENT

_SMALL = 16  # states; a MILP then takes less time than a dive
_MOST_CASES, _PATIENCE = 60, 8


def find_incumbent(search: Search, relaxation: Search, guard: Guard | None) -> None:
    """Uses at most half of the time that is left. With a policy in hand, it stops diving at a quarter."""
    problem, ledger, mixed = search.total_problem, search.ledger, relaxation.ledger.best
    fallback = problem.stopping_policy
    rounded = roundings(problem, mixed.probabilities, fallback)[::-1] if mixed else [fallback]
    for policy in rounded[:2]:
        search.offer_pure(policy)
    if guard is not None and not ledger.is_decided:
        search.offer_pure(guard.safest.policy)
        for safe in itertools.islice(guard.cautious_policies(), 2):
            search.offer_pure(safe)
            for policy in rounded[:2]:
                search.offer_pure(guard.made_safe(policy, safe))
    if not ledger.is_decided:
        bound = relaxation.ledger.checked_bound
        prices = np.zeros(len(problem.limits)) if bound.prices is None else bound.prices
        with contextlib.suppress(OutOfTime):
            _improve(search, guard, rounded, bound.value, prices)
        search.clock.check()


def _improve(search: Search, guard: Guard | None, rounded: list[Ints], bound: float, prices: Floats) -> None:
    ledger, process = search.ledger, search.total_problem.process
    clock, patient = (search.clock.within(search.clock.remaining / parts) for parts in (2, 4))
    switching = Switching(search, guard, bound, clock)
    _polish(switching, prices)
    if _is_good(ledger, bound, GOOD_INCUMBENT) or (ledger.best and process.size <= _SMALL):
        return
    switching.improve(rounded[0], prices)

    # With one limit the MILP starts well from a rounding, so only a poor one is worth a dive.
    goal = math.inf if process.size <= _SMALL else GOOD_INCUMBENT * (1 if len(prices) > 1 else 10)
    if not prices.size or not math.isfinite(bound) or _is_good(ledger, bound, goal):
        return
    dive = Dive(search, bound, clock)
    if ledger.best is None and (inside := dive.roomiest(rounded, prices)):
        switching.improve(inside.policy, inside.prices)
        _polish(switching, prices)
    cases = dive.cases(rounded, prices)
    mark, stalls = ledger.upper, 0
    for case in itertools.islice(cases, _PATIENCE if process.size <= _SMALL else _MOST_CASES):
        switching.improve(case.policy, case.prices)
        if ledger.best is None:
            continue
        progress = ledger.upper - bound < 0.9 * (mark - bound)
        mark, stalls = (ledger.upper, 0) if progress else (mark, stalls + 1)
        if stalls >= _PATIENCE or not patient.remaining or _is_good(ledger, bound, goal):
            return


def _polish(switching: Switching, prices: Floats) -> None:
    """Descend from the incumbent, if there is one."""
    problem, process, best = switching.problem, switching.problem.process, switching.search.ledger.best
    if best is not None:
        fit = problem.largest_multiples(best.probabilities)
        switching.improve(rounded(process, fit, problem.stopping_policy), prices)


def _is_good(ledger: Ledger, bound: float, gap: float) -> bool:
    """Whether the incumbent is within a relative `gap` of the bound. Any is within an infinite one."""
    if ledger.best is None or ledger.is_decided:
        return ledger.is_decided
    return gap == math.inf or ledger.upper - bound <= gap * abs(ledger.upper)
