"""Detect infinite maxima, as a model checker defines them.

The maximum of a total is infinite if some policy can collect reward for ever, or can miss the set that ends
the total.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import graph, loops
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._model.errors import ModelError
from safedp_opt._model.question import Goal, Kind, Measure, Question
from safedp_opt._model.request import Request, certainty
from safedp_opt._model.types import Mask

_EARNS = (
    "A total that is limited from below can grow for ever. Its value counts only until the policy settles."
)


def with_escape(before: Question, recurrent: Mask, question: Question, request: Request) -> Question:
    """Attach to `question` the auxiliary question that decides whether its objective is infinite.

    `question` is the result of adding to `before` the action that settles among the `recurrent` pairs.
    """
    _check_signs(before)
    earns = [bool(measure.amounts[recurrent].any()) for measure in before.measures]
    if any(earns[1:]):
        question = replace(question, mdp=replace(question.mdp, notes=(*question.mdp.notes, _EARNS)))
    escape = _question_of_missing(question, request) or (
        _question_of_earning(before, recurrent, question) if earns[0] else None
    )
    if question.deterministic and question.constraints and (any(earns) or _has_limits(escape)):
        raise ModelError(
            "--deterministic is not combined with limits where a total can be infinite, as one here can. "
            "Leave it out, or bound the steps."
        )
    return replace(question, escape=escape)


def _check_signs(question: Question) -> None:
    """Refuse amounts of both signs on a cycle, where a total may tend to either infinity or have no limit."""
    mixed = [m.amounts for m in question.measures if m.amounts.min(initial=0) < 0 < m.amounts.max(initial=0)]
    if not mixed:
        return
    process = whole_process(question.mdp)
    recurrent = loops.end_components(process, np.ones(process.pairs, dtype=bool))[0]
    if (pairs := np.flatnonzero(recurrent & (np.min(mixed, axis=0) < 0))).size:
        raise ModelError(
            f"a reward of both signs can be collected for ever ({question.mdp.pair_name(int(pairs[0]))}), "
            "so its total need not exist. Use R [S], bound the steps, or ask by --minimize or --maximize."
        )


def _has_limits(question: Question | None) -> bool:
    return question is not None and bool(question.constraints)


def _question_of_missing(question: Question, request: Request) -> Question | None:
    """Maximise the probability of missing the objective's set, without the constraint that it be reached."""
    if not request.maximises or (demand := certainty(request.objective)) is None:
        return None
    if any(certainty(requirement.term) == demand for requirement in request.requirements):
        return None
    own = [c for c in question.constraints if c.kind is Kind.ASKED][-1]
    missed, others = own.measure, tuple(c for c in question.constraints if c is not own)
    constant = 0.0 if missed.initial is None else float(question.start @ missed.initial)
    if not (constant or missed.amounts.any()):
        return None
    return replace(
        question, objective=(-missed).without_initial, constraints=others, goal=Goal("", -1, constant)
    )


def _question_of_earning(before: Question, recurrent: Mask, question: Question) -> Question:
    """Maximise the expected steps in the end components that have a reward.

    A policy that reaches one of them can collect that reward as often as it likes.
    """
    process = whole_process(before.mdp)
    earning = graph.reaching(
        process.select(recurrent), process.owner[recurrent & (before.objective.amounts < 0)]
    )
    steps = mask_of(np.flatnonzero(earning), len(question.start))[question.mdp.pair_state]
    return replace(question, objective=Measure(-1.0 * steps), goal=Goal("", -1))
