"""Turn a solver's solution of the occupation LP into evidence, for totals and for long-run averages alike.

A solver meets its rows only to a tolerance, so its solution may fail the check. It is then corrected without
a search. The potential is computed again at the solver's prices. The flow is split into pure policies, as in
Carathéodory's theorem; these are evaluated to the last digit, and the master mixes them again.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.duals import rounding_allowance
from safedp_opt._checks.limits import margins
from safedp_opt._dp.columns import Column
from safedp_opt._methods.lp.master import Master, Optimum
from safedp_opt._methods.lp.recovery import PrimalRecovery
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.interface import StationaryPricer
from safedp_opt._reductions.problem import Reading
from safedp_opt._tolerances import SIGNIFICANT
from safedp_opt._tuning import FLOW_SCALE, PERTURBATION, SOLVER_TOLERANCE

CORRECTION = "a correction within the solver's tolerances"

_FLOW_ERROR = 10 * SOLVER_TOLERANCE / FLOW_SCALE  # to be expected in an entry of a solver's flow
_SPARE_COLUMNS = (
    8  # a basic flow mixes one more policy than there are limits; a nearly decomposable one, more
)
_SMALL_SHARE = 0.03  # of what is left of the flow


class Offered(NamedTuple):
    warm: WarmStart
    is_corrected: bool
    """Whether the solver's solution did not pass the check as it was."""


def offer_solution(search: Search, reading: Reading) -> Offered:
    """Offer the bound and the policy of an LP's solution, which `reading` gives on the question's model."""
    ledger, problem, pricer, objective = (
        search.ledger,
        search.problem,
        search.stationary_pricer,
        search.record.objective,
    )

    def is_proven() -> bool:
        return objective is not None and ledger.checked_bound.value >= objective - ledger.gap / 2 * abs(
            objective
        )

    prices, fallback = None, problem.stopping_policy
    if reading.prices is not None and reading.potential is not None:
        multipliers = np.append(1, prices := np.maximum(reading.prices, 0))
        values = problem.apply_values(reading.potential)
        _offer_own_duals(search, multipliers, values, is_proven)
        fallback = pricer.fallback_from(multipliers, values)

    flow: Floats = np.zeros(0)
    if reading.flow is not None:
        flow = problem.apply_flow(_without_noise(search, reading.flow))
        if not _needs_margin(search, reading.flow):
            search.offer_policy(pricer.policy_of(flow, fallback))
    if ledger.is_decided or (reading.flow is None and is_proven()):
        return Offered(WarmStart((), prices), is_corrected=False)

    parts = _pure_policies(search, pricer, flow, fallback)
    columns = list(islice(parts, 1)) or [pricer.first()]
    if prices is not None and not is_proven():
        _offer_best_response_duals(search, np.append(1, prices), columns[0], is_proven)
    if flow.any() and not search.should_stop:
        _mix_again(search, columns, parts, fallback, 0 if prices is None else int(np.count_nonzero(prices)))
    return Offered(WarmStart(columns, prices), is_corrected=True)


def _needs_margin(search: Search, flow: Floats) -> bool:
    """Whether the flow is so close to a limit on amounts that cancel that rounding would decide its check."""
    stated = search.problem.stated_lp
    usage, flow = stated.lp.coefficients[1:], flow[stated.pairs]
    margin = margins(search.question, np.abs(usage) @ np.abs(flow))
    is_random = np.count_nonzero(flow) > len(
        np.unique(search.question.mdp.pair_state[stated.pairs[flow != 0]])
    )
    return bool(is_random and ((margin > 0) & (usage @ flow > stated.lp.limits - margin)).any())


def offer_infeasibility(search: Search, certificate: Reading) -> None:
    """Offer the proof that every policy exceeds the limits, weighted by a Farkas certificate's prices."""
    _, values, prices = certificate
    if prices is None or not 0 < (unit := np.abs(prices).max(initial=0)) < np.inf:
        return
    multipliers = np.append(0, np.abs(prices) / unit)

    def is_proven() -> bool:
        return search.ledger.is_decided

    if values is not None:
        _offer_own_duals(search, multipliers, search.problem.apply_values(values) / unit, is_proven)
    if not is_proven():
        _offer_best_response_duals(search, multipliers, search.pricer.first(), is_proven)


def _offer_own_duals(
    search: Search, multipliers: Floats, values: Floats, is_proven: Callable[[], bool]
) -> None:
    for dual in search.stationary_pricer.duals_from(
        multipliers, values, rounding_allowance(search.ledger.scope, multipliers)
    ):
        search.ledger.offer_dual(search.problem.invert_dual(dual))
        if is_proven():
            return


def _offer_best_response_duals(
    search: Search, multipliers: Floats, near: Column, is_proven: Callable[[], bool]
) -> None:
    """At the optimal prices a cycle in use costs exactly zero, so slightly different prices are tried too."""
    has_cycles_in_use = search.problem.amounts.min(initial=0) < 0
    for factor in (1, 1 + PERTURBATION, 1 - PERTURBATION) if has_cycles_in_use else (1,):
        tried = np.append(multipliers[0], factor * multipliers[1:])
        if isinstance(best := search.pricer.best_response(tried, near), Column):
            list(search.offer_duals(search.pricer, tried, best, is_proven))
        if is_proven():
            return


def _without_noise(search: Search, flow: Floats) -> Floats:
    """Set to zero the flow of each state that is visited less than a solver's tolerance, and mere rounding.

    The balance equations are not enforced at that scale, so the solver's choice of action is unreliable
    there.
    """
    owner = search.question.mdp.pair_state
    visits = np.bincount(owner, np.abs(flow))[owner]
    return np.where((visits > 2 * _FLOW_ERROR) & (flow > SIGNIFICANT * visits), flow, 0)


def _pure_policies(
    search: Search, pricer: StationaryPricer, flow: Floats, fallback: Ints
) -> Iterator[Column]:
    """Yield pure policies whose mixture approximates `flow`.

    Each step subtracts the largest multiple of a pure policy's flow that fits, which empties a pair. Entries
    near the solver's tolerance are unreliable. They must neither limit the step, nor remain and draw the next
    policy to states whose flow is exhausted.
    """
    error, left = 10 * _FLOW_ERROR, 1.0
    for _ in range(2 * len(pricer.problem.limits) + _SPARE_COLUMNS):
        if not flow.any():
            return
        column, own = pricer.column_within(flow, fallback)
        yield column
        search.clock.check()
        if not (shared := (flow > 0) & (own > 0)).any():
            return
        share = ((flow[shared] + error) / own[shared]).min()
        rest = flow - share * own
        is_noise = rest <= np.maximum(np.minimum(error, share * own / 3), 2 * _FLOW_ERROR)
        if share < _SMALL_SHARE * left:  # small entries held this step back, so discard them
            is_noise |= flow <= np.minimum(1000 * error, _SMALL_SHARE * left * own)
        flow, left = np.where(is_noise, 0, rest), max(left - share, 0)


def _mix_again(
    search: Search, columns: list[Column], more: Iterator[Column], fallback: Ints, wanted: int
) -> None:
    """Add to `columns` until their best mixture closes the gap to the known bound, and offer that mixture.

    As a rule it takes one further column for each positive price, which is the number `wanted` at first.
    """
    ledger, master = search.ledger, Master(search)
    while True:
        columns += (added := list(islice(more, wanted)))
        found, is_exhausted = master.solve(columns), len(added) < wanted
        if isinstance(found, Optimum) and (
            is_exhausted or found.cost - ledger.checked_bound.value <= ledger.gap * abs(found.cost)
        ):
            recovery = PrimalRecovery(
                search, search.pricer, master, columns, fallback, partial(master.most_slack, columns)
            )
            recovery.offer_optimum(found)
            return
        if is_exhausted:
            return
        wanted = 2
