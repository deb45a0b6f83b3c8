"""Good pure policies, found before any MILP is built."""

import itertools
from dataclasses import replace

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.green import Green
from safedp_opt._methods.lp.convex import solve_convex
from safedp_opt._methods.lp.rounding import pure_neighbours
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Question
from safedp_opt._tuning import SMALL_STEP

_MOST_SWITCHES = 20


def find_incumbent(search: Search, relaxation: Search, guard: Guard | None) -> None:
    problem, ledger, mixed = search.problem, search.ledger, relaxation.ledger.best
    neighbours = pure_neighbours(problem, mixed.probabilities) if mixed else [problem.stopping_policy]
    for policy in neighbours:
        search.offer_pure(policy)
    if guard is not None and not ledger.settled:
        search.offer_pure(guard.safest.policy)
        for safe in itertools.islice(guard.cautious_policies(), 2):
            search.offer_pure(safe)
            for policy in neighbours[:2]:
                search.offer_pure(guard.made_safe(policy, safe))
    for share in (SMALL_STEP, 0.01, 0.1, 0.5):
        if ledger.best is None:
            inner = solve_convex(search.aside(_tightened(relaxation.question, share))).ledger.best
            for policy in pure_neighbours(problem, inner.probabilities) if inner else ():
                search.offer_pure(policy)
    _use_up_room(search)


def _tightened(question: Question, share: float) -> Question:
    """With several limits, no rounding of the LP's optimum need meet all; one from further inside may."""
    inside = (replace(c, limit=c.limit - share * abs(question.room(c)[0])) for c in question.constraints)
    return replace(question, constraints=tuple(inside))


def _use_up_room(search: Search) -> None:
    """Switch one state at a time, to the action that saves most among those that seem to fit the limits."""
    ledger, problem, process = search.ledger, search.problem, search.problem.process
    tried = np.zeros(process.pairs, dtype=bool)
    for _ in range(_MOST_SWITCHES):
        search.clock.check()
        if ledger.best is None or ledger.settled:
            return
        policy = process.argmin(-problem.fitting(ledger.best.probabilities))
        if not graph.can_exit(process.select(policy)).all():
            return
        green = Green(process.select(policy))
        visits = green.visits(problem.start)
        advantages = [row + process.drift(green.apply(row[policy]))[0] for row in problem.amounts]
        change = visits[process.owner] * np.array(advantages)
        room = problem.limits - problem.usage[:, policy] @ visits
        saving = np.where((change[1:] <= room[:, None]).all(axis=0) & ~tried, -change[0], 0)
        pair = int(saving.argmax())
        if saving[pair] <= ledger.gap * abs(ledger.upper) / 10:
            return
        tried[pair] = True
        policy[process.owner[pair]] = pair
        search.offer_pure(policy)
