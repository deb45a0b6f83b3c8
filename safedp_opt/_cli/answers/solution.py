"""The answer of `solve` and `safest`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from safedp_opt._cli.answers.distributions import with_distributions
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._plots.solution import solution_panels
from safedp_opt._reports.solution import asked_rows, solution_page
from safedp_opt._results.solution import Solution

_MOST_ACTION_VALUES = 200_000  # rows, beyond which they would take longer than the rest of the answer


class ActionValues(NamedTuple):
    table: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    """Why a policy has no table."""


def solution_answer(best: Solution, *, safest: bool = False, distributions: Sequence[str] = ()) -> Answer:
    worth = action_values_of(best)
    answer = Answer(
        lambda: solution_page(best, safest, distributions),
        best.to_dict,
        best.notes,
        lambda: solution_tables(best, worth()),
        lambda: solution_panels(best, distributions),
        lambda: worth().notes,
    )
    return answer if best._checked is None else with_distributions(answer, best, distributions)


def solution_tables(best: Solution, worth: ActionValues) -> Tables:
    solved = best._checked is not None
    yield "policy", with_seen_as_text(best.policy) if solved else None
    yield (
        "tree",
        best.tree.assign(actions=[leaf.action_words() for leaf in best._tree.leaves]) if best._tree else None,
    )
    yield "states", best.states if solved else None
    yield "action-values", worth.table
    yield "budgets", best.budgets if best._budgets else None
    yield "constraints", best.constraints if asked_rows(best) else None
    is_worst = best._worst is not None and not best._asked.best_case
    yield "critical-transitions", best.critical_transitions() if is_worst else None
    yield "shortage", best.shortage if best._guarantee and best._guarantee.needs else None


def action_values_of(best: Solution | None) -> Callable[[], ActionValues]:
    """Worked out once, and only if they are wanted."""
    return functools.cache(lambda: _action_values(best))


def _action_values(best: Solution | None) -> ActionValues:
    if best is None or best._checked is None or best._guarantee is not None or best._worst is not None:
        return ActionValues()
    rows = len(best._question.mdp.cost) * (best._question.horizon or 1)
    why = (
        f"it could have {rows:,} rows, and the limit is {_MOST_ACTION_VALUES:,}. "
        "In Python, Solution.action_values has no limit."
    )
    if rows <= _MOST_ACTION_VALUES:
        try:
            return ActionValues(with_seen_as_text(best.action_values))
        except ModelError as error:
            why = str(error)
    return ActionValues(notes=(f"action-values.csv is not written: {why}",))
