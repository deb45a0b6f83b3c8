"""The rows of a comparison on an interval model: the iteration, and the robust program on each solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api.intervals import robust_solution
from safedp_opt._api.robust_question import check_fits_intervals, goal_of
from safedp_opt._api.rows import Entry, Fields, Row
from safedp_opt._checks.gap import Status
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.mdp import MDP
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.question import Measure, Question
from safedp_opt._results.comparison import EXACT


def robust_formulations(asked: Asked, solvers: Sequence[str]) -> tuple[Question, list[Entry]]:
    """The question only describes the comparison. The program's rows begin with the iteration's policies."""
    refuse_open_choices(asked)
    check_fits_intervals(asked, Settings())
    nothing, row = Measure(np.zeros(len(asked.mdp.cost))), partial(_row, asked)
    question = Question(
        asked.mdp,
        nothing,
        goal=goal_of(asked.request),
        request=asked.request,
        discounted_risk=asked.discounted_risk,
    )
    return question, [
        Entry("iteration", EXACT, None, "auto", row),
        *(Entry("robust", EXACT, solver, "auto", row) for solver in solvers),
    ]


def _row(asked: Asked, mdp: MDP, question: Question, settings: Settings) -> Row:
    (best, program), sign = (
        robust_solution(mdp, asked, replace(settings, warm_start=True)),
        question.goal.sign,
    )
    own = best.objective if program is None else program.objective and sign * program.objective
    fields: Fields = {name: getattr(best, name) for name in ("cost", "risk", "seconds", "message")}
    fields |= {"status": str(best.status), "objective": own, "value": best.objective, "refined": False}
    fields |= {
        name: getattr(program and program.outcome, name, None)
        for name in ("rows", "columns", "nonzeros", "iterations")
    }
    if best.bound_is_checked:
        fields |= {
            "bound": best.bound,
            "lower_bound": best.lower_bound,
            "under": best.bound and sign * best.bound,
        }
    claim = own and sign * own if best.status is Status.OPTIMAL else None
    return fields | {"above": best.objective and sign * best.objective, "claim": claim}, None
