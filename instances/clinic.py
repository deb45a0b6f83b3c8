"""A yearly choice of blood thinner: it prevents strokes and causes bleeds. All figures are invented.

The patient's risk of a stroke rises by grades. Either event may be survived; it then lowers the quality of
life, and is likelier to come again. A state holds that history, so the sets `stroke` and `bleed` are never
left. The cost is in thousands, and `qaly` counts quality-adjusted life years. Death is the forbidden set.
"""

from typing import Any, NamedTuple

from safedp_opt._model.builders.explore import explored_parts
from safedp_opt.instances.naming import with_names


class _Treatment(NamedTuple):
    stroke: float
    """A factor on the untreated risk."""
    bleed: float
    """The chance in a year."""
    quality: float
    cost: float


_TREATMENTS = {
    "none": _Treatment(1.0, 0.004, 1.0, 0.1),
    "low dose": _Treatment(0.6, 0.012, 0.995, 0.6),
    "full dose": _Treatment(0.3, 0.028, 0.99, 1.0),
    "monitored": _Treatment(0.28, 0.014, 0.92, 3.0),  # the full dose, with weekly visits
}
_GRADES = ("low", "raised", "high")
_STROKE = (0.015, 0.04, 0.08)  # in a year, untreated, by grade
_WORSENS, _OTHER_DEATH, _RECURRENCE = 0.15, 0.015, 2.0
_FATAL_STROKE, _FATAL_BLEED = 0.2, 0.12
_QUALITY, _AFTER_STROKE, _AFTER_BLEED = 0.9, 0.65, 0.9
_STROKE_COST, _BLEED_COST, _CARE_COST = 30.0, 10.0, 6.0
_DEAD = -1  # in place of the year

_State = tuple[int, int, bool, bool]
"""The year, the grade, and whether there has been a stroke and a bleed."""


def clinic(years: int) -> dict[str, Any]:
    def alive(year: int, grade: int, stroke: bool, bleed: bool) -> _State:
        return year, min(grade, len(_GRADES) - 1) if year < years else 0, stroke, bleed

    def actions(state: _State) -> dict[str, Any]:
        year, grade, had_stroke, had_bleed = state
        quality = _QUALITY * _AFTER_STROKE**had_stroke * _AFTER_BLEED**had_bleed
        choices = {}
        for name, treatment in _TREATMENTS.items():
            stroke = _STROKE[grade] * treatment.stroke * _RECURRENCE**had_stroke
            bleed = treatment.bleed * _RECURRENCE**had_bleed
            events = (
                (stroke, _FATAL_STROKE, (True, had_bleed)),
                (bleed, _FATAL_BLEED, (had_stroke, True)),
                (1 - stroke - bleed, _OTHER_DEATH, (had_stroke, had_bleed)),
            )
            outcomes = []
            for chance, fatal, history in events:
                outcomes += [
                    ((_DEAD, 0, *history), chance * fatal),
                    (alive(year + 1, grade, *history), chance * (1 - fatal) * (1 - _WORSENS)),
                    (alive(year + 1, grade + 1, *history), chance * (1 - fatal) * _WORSENS),
                ]
            choices[name] = {
                "cost": treatment.cost
                + stroke * _STROKE_COST
                + bleed * _BLEED_COST
                + had_stroke * _CARE_COST,
                "next": outcomes,
                "resources": {"qaly": quality * treatment.quality},
            }
        return choices

    def text(year: int, grade: int, stroke: bool, bleed: bool) -> str:
        stage = {_DEAD: "dead", years: "alive"}.get(year, f"year {year} {_GRADES[grade]}")
        history = " and ".join(["stroke"] * stroke + ["bleed"] * bleed)
        return f"{stage} after {history}" if history else stage

    parts = explored_parts(
        (0, 0, False, False),
        actions,
        target=lambda state: state[0] == years,
        forbidden=lambda state: state[0] == _DEAD,
        sets={"stroke": lambda state: state[2], "bleed": lambda state: state[3]},
    )
    return with_names(parts, text)
