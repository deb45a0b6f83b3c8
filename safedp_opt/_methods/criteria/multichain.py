"""Hordijk and Kallenberg's LP or its dual on a solver, and the evidence that its answer holds."""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._markov import graph, paths
from safedp_opt._methods.criteria.average import Averages
from safedp_opt._methods.lp.rounding import significant
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats
from safedp_opt._solvers.settings import Outcome, Termination
from safedp_opt._tuning import NUDGE, SECONDS_PER_TERM
from safedp_opt.formulations import LONG_RUN
from safedp_opt.formulations._long_run import LongRunData


def solve_multichain(search: Search) -> Floats | None:
    """Offer the chosen formulation's answer. Returns its prices."""
    formulation = importlib.import_module(f"safedp_opt.formulations.{LONG_RUN[search.settings.method]}")
    search.clock.check(2 * SECONDS_PER_TERM * search.ledger.scope.process.moves.nnz)
    model = formulation.build(lp := LongRunData(search.ledger.scope))
    outcome = search.solve_formulation(model)
    return offer_solution(search, lp, outcome, *_read(formulation, model, lp, outcome))


def _read(formulation: Any, model: Any, lp: LongRunData, outcome: Outcome) -> tuple[Any, Any, Any]:
    return (None, None, None) if outcome.objective is None else formulation.read(model, lp, outcome.duals)


def offer_solution(
    search: Search,
    lp: LongRunData,
    outcome: Outcome,
    y: Floats | None,
    x: Floats | None,
    prices: Floats | None,
) -> Floats | None:
    if outcome.termination is not Termination.OPTIMAL:
        search.remark_on(outcome)
    if prices is not None:
        _offer_dual(search, prices := np.maximum(prices, 0))
    if y is not None and x is not None:
        flow = search.record.flow = lp.on_model(y, x)
        # To settle at the first chance needs no memory, and as a rule loses nothing.
        for eager in (True, False):
            if not search.ledger.settled:
                search.ledger.offer_policy(policy_of(search, flow, eager))
    return prices


def _offer_dual(search: Search, prices: Floats) -> None:
    """A solver's gain is level on an end component only to a tolerance, so find it again at its prices."""
    averages = Averages(search.with_method("lagrangian"))
    column = averages.first()[0]
    for nudge in (1, 1 + NUDGE, 1 - NUDGE):  # a loop in use is exactly free at the prices themselves
        averages.plane(np.append(1, nudge * prices), 0, [column])
        if np.isfinite(search.ledger.checked.value) and search.ledger.checked.dual is not None:
            return


def policy_of(search: Search, flow: Floats, eager: bool) -> Floats:
    """`flow` holds y, x and the visits that settle, by pair of the model.

    Elsewhere the policy heads for x.
    """
    scope, mdp, lasting = search.ledger.scope, search.question.mdp, search.question.lasting
    process, owner = scope.process, scope.process.owner
    assert lasting is not None
    flow = significant(process, flow) * scope.usable
    recurring = lasting & (process.per_state(flow) > 0)
    if eager:
        settles = scope.usable & ~lasting[owner] & (mdp.transitions @ recurring > 0)
        flow = np.where(process.per_state(settles * 1.0)[owner] > 0, settles, flow)
    # Where no state that recurs can be reached, any settled one will do.
    lost = lasting & ~graph.reaching(process.select(scope.usable), np.flatnonzero(recurring))
    inner, pairs = process.restrict(scope.states, scope.usable)
    inner = replace(inner, exit=inner.exit + (recurring | lost)[owner[pairs]])
    fallback = np.where(np.isin(owner, scope.states), 0.0, np.diff(owner, prepend=-1) > 0)
    fallback[pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]] = 1
    visits = process.per_state(flow)[owner]
    return np.asarray(np.divide(flow, visits, out=fallback, where=visits > 0))
