"""The evidence that needs no optimisation, since it follows from signs or from the graph."""

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.ledger import Ledger
from safedp_opt._markov import graph
from safedp_opt._methods.search import Search
from safedp_opt._reductions.totals import total_problem
from safedp_opt._tolerances import ROUNDING, SIGNIFICANT


def decide_trivially(search: Search) -> bool:
    """Returns True if there is nothing left to solve.

    A limit below zero on a measure that never falls is refuted by the potential zero.
    """
    ledger, question = search.ledger, search.question
    one_limit = np.eye(len(question.measures))[1:]
    if question.horizon is not None:
        for row in np.flatnonzero(question.right_hand_sides <= 0):
            ledger.offer_dual(Dual(one_limit[row], ()))
        return ledger.is_decided
    for row in np.flatnonzero(question.right_hand_sides < 0):
        if ledger.scope.least_amount(question.measures[1 + row]) == 0 or question.relative is not None:
            ledger.offer_dual(Dual(one_limit[row], (np.zeros(len(question.start)),)))
    if not ledger.is_decided and not ledger.scope.states.size:  # every run has stopped at the start
        problem = total_problem(ledger.scope)
        ledger.offer_policy(problem.invert_pure(problem.stopping_policy))
    return ledger.is_decided or not ledger.scope.states.size


def offer_probability_one_bound(ledger: Ledger) -> None:
    """Bound a probability by a potential that is constant on a set of states and zero elsewhere.

    When maximising, it proves that the probability is at most one. When minimising, it proves that the
    probability is one, up to a tolerance, in the states from which no policy can miss the goal.
    """
    question = ledger.question
    if ledger.is_decided or not question.goal.is_probability or not question.is_total:
        return
    process, chance = ledger.scope.process.select(ledger.scope.usable), question.objective.amounts
    chance = np.abs(chance[ledger.scope.usable])
    level = graph.reaching(process, process.owner[chance > 0])
    if question.goal.sign > 0:
        misses = process.exit + process.moves @ ~level > chance * (1 + ROUNDING)
        level = level & ~graph.reaching(process, process.owner[misses & level[process.owner]])
    potential = level * (question.goal.sign - SIGNIFICANT)
    ledger.offer_dual(Dual(np.eye(len(question.measures))[0], (potential,)))
