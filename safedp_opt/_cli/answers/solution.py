"""The answer of `solve` and `safest`."""

from __future__ import annotations

import contextlib

from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._plots.solution import solution_panels
from safedp_opt._reports.solution import asked_rows, solution_page
from safedp_opt._results.solution import Solution

_MOST_ACTION_VALUES = 200_000  # rows, beyond which they would take longer than the rest of the answer


def solution_answer(best: Solution, *, safest: bool = False) -> Answer:
    return Answer(
        lambda: solution_page(best, safest),
        best.to_dict,
        best.notes,
        lambda: solution_tables(best),
        lambda: solution_panels(best),
    )


def solution_tables(best: Solution) -> Tables:
    solved = best._checked is not None
    yield "policy", with_seen_as_text(best.policy) if solved else None
    yield "states", best.states if solved else None
    yield "action-values", _action_values(best) if solved else None
    yield "budgets", best.budgets if best._budgets else None
    yield "constraints", best.constraints if asked_rows(best) else None


def _action_values(best: Solution) -> pd.DataFrame | None:
    question = best._question
    if len(question.mdp.cost) * (question.horizon or 1) <= _MOST_ACTION_VALUES:
        with contextlib.suppress(ModelError):
            return with_seen_as_text(best.action_values)  # type: ignore[no-any-return]
    return None
