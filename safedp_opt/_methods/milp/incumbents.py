"""Primal heuristics that run before any MILP is built: LP rounding, local search and diving."""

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

_FEW_STATES = 16  # up to this many states, solving the MILP is faster than diving
_MOST_NODES, _PATIENCE = 60, 8


def find_incumbent(search: Search, relaxation: Search, guard: Guard | None) -> None:
    """Offer the ledger good deterministic policies.

    The improvement takes at most half of the remaining time. Once there is an incumbent, diving stops after a
    quarter.
    """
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
    """Run local search from the incumbent and from a rounding, then dive if the gap is still wide."""
    ledger, process = search.ledger, search.total_problem.process
    clock, diving_clock = (search.clock.within(search.clock.remaining / parts) for parts in (2, 4))
    switching = Switching(search, guard, bound, clock)
    _improve_incumbent(switching, prices)
    if _is_within_gap(ledger, bound, GOOD_INCUMBENT) or (ledger.best and process.size <= _FEW_STATES):
        return
    switching.improve(rounded[0], prices)

    if process.size <= _FEW_STATES:
        goal = math.inf
    elif len(prices) > 1:
        goal = GOOD_INCUMBENT
    else:  # with one limit, a rounding is a good start for the MILP, so dive only if it is poor
        goal = 10 * GOOD_INCUMBENT
    if not prices.size or not math.isfinite(bound) or _is_within_gap(ledger, bound, goal):
        return
    dive = Dive(search, bound, clock)
    if ledger.best is None and (inside := dive.most_interior(rounded, prices)):
        switching.improve(inside.policy, inside.prices)
        _improve_incumbent(switching, prices)
    nodes = dive.nodes(rounded, prices)
    last_upper, stalls = ledger.upper, 0
    for node in itertools.islice(nodes, _PATIENCE if process.size <= _FEW_STATES else _MOST_NODES):
        switching.improve(node.policy, node.prices)
        if ledger.best is None:
            continue
        if ledger.upper - bound < 0.9 * (last_upper - bound):
            last_upper, stalls = ledger.upper, 0
        else:
            stalls += 1
        if stalls >= _PATIENCE or not diving_clock.remaining or _is_within_gap(ledger, bound, goal):
            return


def _improve_incumbent(switching: Switching, prices: Floats) -> None:
    """Run local search from the incumbent, if there is one."""
    problem, process, best = switching.problem, switching.problem.process, switching.search.ledger.best
    if best is not None:
        fit = problem.largest_multiples(best.probabilities)
        switching.improve(rounded(process, fit, problem.stopping_policy), prices)


def _is_within_gap(ledger: Ledger, bound: float, gap: float) -> bool:
    """Whether there is an incumbent within the relative `gap` of the bound, or the question is decided."""
    if ledger.best is None or ledger.is_decided:
        return ledger.is_decided
    return gap == math.inf or ledger.upper - bound <= gap * abs(ledger.upper)
