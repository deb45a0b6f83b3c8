"""Many added rows: a search prices only those that matter, and its policy is checked against the rest."""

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

_FEW = 20  # so many added rows cost little, and are all reported


def lazily(question: Question, run: Callable[[Question], Search], first: Iterable[Constraint] = ()) -> Search:
    """The search of a relaxation whose answer is that of `question`. It starts with the rows `first`.

    A relaxation's bound and infeasibility carry over. Its policy does if it passes the whole check.
    """
    everything = {c.name for c in question.constraints if c.kind is Kind.ADDED}
    chosen = everything if len(everything) <= _FEW else {c.name for c in first}
    while not chosen >= everything:
        kept = tuple(c for c in question.constraints if c.kind is not Kind.ADDED or c.name in chosen)
        search = run(replace(question, constraints=kept))
        ledger, missed = search.ledger, set()
        if (best := ledger.best) is None:
            return search
        if ledger.status is not Status.UNBOUNDED:
            with contextlib.suppress(Inaccurate):
                whole = check_policy(question, best.probabilities)
                if whole and (whole.holds_strictly or (whole.holds and not best.holds_strictly)):
                    return search
            flow = best.visits[question.mdp.pair_state] * best.probabilities
            missed = {c.name for c in binding(question, flow)} - chosen
        if not search.clock.remaining:
            late = Search(Ledger(question, ledger.gap), search.settings)
            late.record = search.record
            late.adopt(search)
            late.ledger.remark("the time limit was reached")
            return late
        chosen |= missed or everything
    return run(question)


def binding(question: Question, flow: Floats) -> list[Constraint]:
    """The added rows that this flow, by pair of the model, all but fills, or breaks."""
    added, sizes = (c for c in question.constraints if c.kind is Kind.ADDED), np.abs(flow)
    return [
        c
        for c in added
        if c.measure.amounts @ flow >= c.limit - AGREEMENT * (np.abs(c.measure.amounts) @ sizes)
    ]
