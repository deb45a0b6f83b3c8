"""Constraint generation: solve with a subset of the added rows, and check the policy against them all."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import check_policy
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.types import Floats
from safedp_opt._tuning import AGREEMENT

# Up to this many added rows cost little, so all are included from the start and appear in the report.
_MOST_EAGER_ROWS = 20


def solve_with_lazy_constraints(
    question: Question, run: Callable[[Question], Search], first: Iterable[Constraint] = ()
) -> Search:
    """Add violated rows to a relaxation until its answer is that of `question`, and return its search.

    The first relaxation has the added rows in `first`. A relaxation's bound or infeasibility holds for
    `question` too, and so does its policy if that passes the check against every row.
    """
    everything = {c.name for c in question.constraints if c.kind is Kind.ADDED}
    chosen = everything if len(everything) <= _MOST_EAGER_ROWS else {c.name for c in first}
    while not chosen >= everything:
        kept = tuple(c for c in question.constraints if c.kind is not Kind.ADDED or c.name in chosen)
        search = run(replace(question, constraints=kept))
        ledger, violated = search.ledger, set()
        if (best := ledger.best) is None:
            return search
        if ledger.status is not Status.UNBOUNDED:
            with contextlib.suppress(Inaccurate):
                checked = check_policy(question, best.probabilities)
                if checked and (checked.holds_strictly or (checked.holds and not best.holds_strictly)):
                    return search
            flow = best.visits[question.mdp.pair_state] * best.probabilities
            violated = {c.name for c in binding_constraints(question, flow)} - chosen
        if not search.clock.remaining:
            late = Search(Ledger(question, ledger.gap), search.settings)
            late.record = search.record
            late.adopt(search)
            late.ledger.remark("the time limit was reached")
            return late
        chosen |= violated or everything
    return run(question)


def binding_constraints(question: Question, flow: Floats) -> list[Constraint]:
    """Return the added rows that are violated or nearly tight at `flow`, indexed by the model's pairs."""
    added, sizes = (c for c in question.constraints if c.kind is Kind.ADDED), np.abs(flow)
    return [
        c
        for c in added
        if c.measure.amounts @ flow >= c.limit - AGREEMENT * (np.abs(c.measure.amounts) @ sizes)
    ]
