"""The answer of `front`, with the solution at a chosen bound if there is one."""

from __future__ import annotations

from typing import Any

from safedp_opt._cli.answers.solution import ActionValues, action_values_of, solution_tables
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._plots.front import front_panels
from safedp_opt._reports.front import front_page
from safedp_opt._results.front import Front
from safedp_opt._results.solution import Solution


def front_answer(front: Front, chosen: Solution | None) -> Answer:
    notes = tuple(dict.fromkeys((*front.notes, *(chosen.notes if chosen else ()))))

    worth = action_values_of(chosen)

    def content() -> dict[str, Any]:
        return {**front.to_dict(), "notes": list(notes), **({"solution": chosen.to_dict()} if chosen else {})}

    return Answer(
        lambda: front_page(front, chosen),
        content,
        notes,
        lambda: _tables(front, chosen, worth()),
        lambda: front_panels(front, chosen),
        lambda: worth().notes,
    )


def _tables(front: Front, chosen: Solution | None, worth: ActionValues) -> Tables:
    yield "points", front.points.rename_axis("corner")
    for corner in range(len(front.points)):
        yield f"corner-{corner}", with_seen_as_text(front.policy(corner))
    if chosen:
        yield from solution_tables(chosen, worth)
