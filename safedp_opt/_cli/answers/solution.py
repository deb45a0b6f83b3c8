"""The answer of `solve` and `safest`."""

from __future__ import annotations

from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._plots.solution import solution_panels
from safedp_opt._reports.solution import asked_rows, solution_page
from safedp_opt._results.solution import Solution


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
    yield "budgets", best.budgets if best._budgets else None
    yield "constraints", best.constraints if asked_rows(best) else None
