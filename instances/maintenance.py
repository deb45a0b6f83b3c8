"""Keeping a machine running for a season at least cost, without a breakdown.

Each week the machine may wear by one grade, and a worn machine breaks down more often. Running it
gently loses output, a service takes back two grades, and a replacement makes it new.
"""

from typing import Any

from safedp_opt._model.builders.explore import explored_parts
from safedp_opt.instances.naming import with_names

# cost, the grades of wear removed, the factor on wear and breakdown, hours of the crew
_ACTIONS = {
    "run": (0, 0, 1.0, 0),
    "run gently": (2, 0, 0.4, 0),
    "service": (8, 2, 1.0, 6),
    "replace": (25, None, 1.0, 16),
}
_RUNNING_COST, _HIRE_COST = 1, 3  # a week
_WEAR_CHANCE, _WORST_BREAKDOWN = 0.3, 0.05


def maintenance(weeks: int, grades: int) -> dict[str, Any]:
    def after(week: int, wear: int) -> str | tuple[int, int]:
        return "season over" if week == weeks else (week + 1, min(wear, grades))

    def actions(state: tuple[int, int]) -> dict[str, Any]:
        week, found = state
        choices = {}
        for name, (cost, removed, load, hours) in _ACTIONS.items():
            if found == 0 and removed != 0:
                continue
            wear = 0 if removed is None else max(found - removed, 0)
            breakdown = load * _WORST_BREAKDOWN * (wear / grades) ** 3
            worsens = load * _WEAR_CHANCE
            choices[name] = {
                # After a breakdown a machine is hired, or breaking down would be a cheap way out.
                "cost": cost + _RUNNING_COST + breakdown * _HIRE_COST * (weeks + 1 - week),
                "next": [
                    ("breakdown", breakdown),
                    (after(week, wear), (1 - breakdown) * (1 - worsens)),
                    (after(week, wear + 1), (1 - breakdown) * worsens),
                ],
                "resources": {"crew_hours": hours},
            }
        return choices

    parts = explored_parts((1, 0), actions, target="season over", forbidden="breakdown")
    return with_names(parts, lambda week, wear: f"week {week} wear {wear}")
