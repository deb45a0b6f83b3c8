"""Whether the limits of an infeasible question could be met by a policy that never stops."""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.parametric.safest import least_risks
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.naming import listed_states
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Ints, Mask
from safedp_opt._reductions import settle
from safedp_opt._tolerances import NOISE


def note_on_running_forever(question: Question, settings: Settings) -> str:
    """Return a sentence, with a leading space, if a policy that never stops meets the limits; otherwise "".

    The question must be known to be infeasible for the policies that stop.
    """
    if not _is_applicable(question):
        return ""
    feasibility = replace(question, objective=Measure(np.zeros(len(question.mdp.cost))), escape=None)
    recurrent = settle.recurrent_pairs(feasibility, may_earn=False)
    stays = _places_to_stay(feasibility, recurrent, settings) if recurrent.any() else None
    if stays is None:
        return ""
    within = "in" if stays.size == 1 else "among"
    where = f", staying for ever {within} {listed_states(question.user_model, stays)}" if stays.size else ""
    remedy = "ask for a --discount or a --horizon"
    if question.relative is not None or question.per_state:
        remedy = "ask for a --discount"
    elif (settle.recurrent_pairs(question, may_earn=False) == recurrent).all():
        remedy = "pass --may-run-forever"
    limits = "bounds" if len(question.constraints) > 1 else "bound"
    counted = "whose totals end" if question.request and question.request.may_run_forever else "that stop"
    return (
        f" That counts only the policies {counted}. One that may never stop does meet the {limits}{where}; "
        f"to allow it, {remedy}."
    )


def _is_applicable(question: Question) -> bool:
    """Whether the test applies.

    It does not if every policy counts as stopping, or if the question no longer records what staying for ever
    adds to each measure.
    """
    if question.run_length or question.user_model.discount < 1:
        return False
    if any(term.text or term.criterion == "average" for term in question.terms):
        return False
    if any(c.offset and c.measure.on_settling is None for c in question.constraints):
        return False
    return question.is_convex or (len(question.constraints) == 1 and question.relative is None)


def _places_to_stay(feasibility: Question, recurrent: Mask, settings: Settings) -> Ints | None:
    """Return states of the user's model in which a feasible policy stays for ever, or None if none does.

    Under a per-state bound only feasibility is tested, and the array is empty.
    """
    settled = settle.apply(feasibility, recurrent)
    if bound := settled.per_state:
        risks = least_risks(settled.mdp, settled.guarded, settings)[settled.guarded]
        return settled.guarded[:0] if (risks <= bound.limit * (1 + NOISE)).all() else None
    best = solve_convex(Search.of(settled.relaxed(), settings.for_side_question("auto"))).ledger.best
    if best is None or settled.memory is None:
        return None
    used, owner = best.probabilities > 0, settled.mdp.pair_state
    visited = graph.reachable(whole_process(settled.mdp).select(used), settled.sources)
    entries = owner[used & visited[owner] & (settled.memory.pair < 0)]
    return np.unique(
        settled.memory.state[np.flatnonzero(_states_after_settling(feasibility, recurrent, entries))]
    )


def _states_after_settling(feasibility: Question, recurrent: Mask, entries: Ints) -> Mask:
    """Return the states reachable from `entries` when each state takes its first recurrent action."""
    pairs = np.flatnonzero(recurrent)
    first = pairs[np.unique(feasibility.mdp.pair_state[pairs], return_index=True)[1]]
    return graph.reachable(whole_process(feasibility.mdp).select(mask_of(first, len(recurrent))), entries)
