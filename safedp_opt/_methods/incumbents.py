"""Good pure policies, found before any MILP is built."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.green import Green
from safedp_opt._analysis.problem import Problem
from safedp_opt._certify.ledger import Ledger
from safedp_opt._dp.iteration import Plan, untrapped
from safedp_opt._methods import guarded
from safedp_opt._methods.convex import solved
from safedp_opt._methods.run import Run
from safedp_opt._model.types import Floats, Ints

_MOST_ROUNDINGS = 32
_MOST_SWITCHES = 20


def pure_neighbours(problem: Problem, weights: Floats) -> list[Ints]:
    """The pure policies that a policy on the model mixes, changed where they would not stop."""
    process, fit = problem.process, problem.fitting(weights)
    likeliest = process.argmin(-fit)
    mixing = np.flatnonzero(process.per_state((fit > 0).astype(float)) > 1)[:16]
    options = [np.flatnonzero((process.owner == state) & (fit > 0)) for state in mixing]
    policies = []
    for choice in itertools.islice(itertools.product(*options), _MOST_ROUNDINGS):
        policy = likeliest.copy()
        policy[mixing] = choice
        policies.append(untrapped(process, policy, fit > 0, problem.stopping_policy))
    return policies


def offer_pure(ledger: Ledger, policy: Ints) -> bool:
    return ledger.offer_policy(ledger.problem.on_model(ledger.problem.weights(policy))) is not None


def find_incumbent(ledger: Ledger, relaxation: Ledger, safest: Plan | None, run: Run) -> None:
    problem = ledger.problem
    neighbours = (
        pure_neighbours(problem, relaxation.best.weights) if relaxation.best else [problem.stopping_policy]
    )
    for policy in neighbours:
        offer_pure(ledger, policy)
    if safest is not None and not ledger.settled:
        offer_pure(ledger, safest.policy)
        for safe in itertools.islice(guarded.cautious_policies(problem, safest, run), 2):
            offer_pure(ledger, safe)
            for policy in neighbours[:2]:
                offer_pure(ledger, guarded.made_safe(problem, policy, safe, run))
    for share in (1e-3, 1e-2, 0.1, 0.5):
        if ledger.best is None and (inner := solved(_tightened(relaxation.problem, share), run.aside()).best):
            for policy in pure_neighbours(problem, inner.weights):
                offer_pure(ledger, policy)
    _use_up_room(ledger, run)


def _tightened(problem: Problem, share: float) -> Problem:
    """With several limits, no rounding of the LP's optimum need meet all; one from further inside may."""
    question = problem.question
    budgets = tuple(
        replace(budget, limit=budget.limit - share * abs(budget.limit)) for budget in question.budgets
    )
    max_risk = question.max_risk and question.max_risk * (1 - share)
    return replace(problem, question=replace(question, max_risk=max_risk, budgets=budgets))


def _use_up_room(ledger: Ledger, run: Run) -> None:
    """Switch one state at a time, to the action that saves most among those that seem to fit the limits."""
    problem, process = ledger.problem, ledger.problem.process
    tried = np.zeros(process.pairs, dtype=bool)
    for _ in range(_MOST_SWITCHES):
        run.clock.check()
        if ledger.best is None or ledger.settled:
            return
        policy = process.argmin(-problem.fitting(ledger.best.weights))
        if not graph.can_exit(process.select(policy)).all():
            return
        green = Green(process.select(policy))
        visits = green.visits(problem.start)
        change = np.array(
            [
                visits[process.owner] * (row + process.drift(green.apply(row[policy]))[0])
                for row in problem.amounts
            ]
        )
        room = problem.limits - problem.amounts[1:, policy] @ visits
        saving = np.where((change[1:] <= room[:, None]).all(axis=0) & ~tried, -change[0], 0)
        pair = int(saving.argmax())
        if saving[pair] <= ledger.gap * abs(ledger.upper) / 10:
            return
        tried[pair] = True
        policy[process.owner[pair]] = pair
        offer_pure(ledger, policy)
