"""The picture of a sweep: the objective against the limit that is swept."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from safedp_opt._plots import canvas
from safedp_opt._reports.facts import risk_name
from safedp_opt._reports.words import name, number
from safedp_opt._sweep.plan import Plan
from safedp_opt._sweep.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.VERMILION, canvas.PURPLE, canvas.SKY)
_MARKERS = "os^Dv"  # five against six colours: thirty different pairs
_MOST_NAMED = 12
_SIDES = {"<=": "upper limit on", ">=": "lower limit on", "==": "required value of"}

Curves = dict[tuple[str, tuple[float | None, ...]], dict[float, tuple[float, bool]]]
"""By model with the other limits, then by limit: the best of any method and solver, and if one proved it."""


class _Words(NamedTuple):
    title: str
    across: str
    up: str
    others: list[str]
    """What each of a curve's other limits is on."""
    chances: tuple[bool, bool]
    """Whether there are probabilities across, and up."""


def sweep_panels(plan: Plan, rows: Sequence[Row]) -> list[canvas.Panel]:
    grid = plan.grid
    # A row's limits by position: those of its constraints, the risk bound, and any margin.
    limits = [(*(r.limit for r in job.requirements), job.max_risk, *job.margin.values()) for job in plan.jobs]
    varying = [k for k, values in enumerate(zip(*limits, strict=True)) if len(set(values)) > 1]
    if plan.jobs[0].margin and (not varying or varying[-1] == len(limits[0]) - 1):
        varying = [len(limits[0]) - 1, *varying[:-1]]
    across, *others = varying or [0]
    best = max if grid and grid.request.maximises else min
    curves: Curves = defaultdict(dict)
    for row, own in zip(rows, limits, strict=True):
        limit, value = own[across], row.objective if grid else row.cost
        curve = curves[row.model, tuple(own[k] for k in others)]  # even if empty, to keep the table's order
        if limit is not None and value is not None:
            so_far, proven = curve.get(limit, (value, False))
            curve[limit] = best(so_far, value), proven or row.status == "optimal"
    curves = {key: curve for key, curve in curves.items() if curve}
    if not curves:
        return [canvas.notice("No values" if grid else "No costs", "No job of this sweep found a policy.")]
    return [partial(_draw, curves, _words(plan, across, others))]


def _words(plan: Plan, across: int, others: list[int]) -> _Words:
    risk = risk_name(plan.jobs[0].options["discounted_risk"])
    if across > len(plan.jobs[0].requirements):
        limited = [*(f"{name(term)} {sense}" for term, sense, _ in plan.jobs[0].requirements), f"{risk} <="]
        case, (kind,) = "best" if plan.jobs[0].options.get("best_case") else "worst", plan.jobs[0].margin
        up = (
            replace(plan.grid.goal, name=name(plan.grid.goal.name, 36)).words
            if plan.grid
            else "expected cost"
        )
        return _Words(
            f"The {case} case against the margin",
            kind.replace("_", " "),
            up,
            [limited[k] for k in others],
            (False, False),
        )
    if plan.grid is None:
        return _Words("Cost against the bound", f"bound on the {risk}", "expected cost", [], (True, False))
    asked, goal = plan.grid.request.requirements, plan.grid.goal
    limited = [*(f"{name(term)} {sense}" for term, sense, _ in asked), f"{risk} <="]
    axes = [*(f"{_SIDES[sense]} {name(term, 40)}" for term, sense, _ in asked), f"bound on the {risk}"]
    up = replace(goal, name=name(goal.name, 36)).words
    is_probability = across == len(asked) or asked[across].term.criterion == "reach"
    chances = is_probability, plan.grid.request.objective.criterion == "reach"
    return _Words("The objective against the limit", axes[across], up, [limited[k] for k in others], chances)


def _draw(curves: Curves, words: _Words, ax: Axes) -> None:
    one_model = len({model for model, _ in curves}) == 1

    def label_of(model: str, limits: tuple[float | None, ...]) -> str:
        held = [f"{on} {number(x, 6)}" for on, x in zip(words.others, limits, strict=True) if x is not None]
        return canvas.literal(
            ", ".join(
                held if held and one_model else [name(model, 36, (other for other, *_ in curves)), *held]
            )
        )

    labels = [label_of(*key) for key in itertools.islice(curves, _MOST_NAMED)]
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for k, (curve, (colour, marker)) in enumerate(zip(curves.values(), styles, strict=False)):
        bounds = sorted(curve)
        # Dotted, since nothing was solved between the marks.
        label = labels[k] if k < _MOST_NAMED else None
        ax.plot(bounds, [curve[p][0] for p in bounds], ":", color=colour, marker=marker, ms=5, label=label)
    unproven = [(p, cost) for curve in curves.values() for p, (cost, proven) in curve.items() if not proven]
    if unproven:
        ax.plot(*zip(*unproven, strict=True), "o", ms=11, mfc="none", mec="black", label="not proven optimal")
    kind = "curves" if words.others else "models"
    unnamed = f" ({_MOST_NAMED} of {len(curves):,} {kind} named)" if len(curves) > _MOST_NAMED else ""
    ax.set_title(f"{words.title}{unnamed}")
    ax.set_xlabel(words.across, **canvas.AS_TEXT)
    ax.set_ylabel(words.up, **canvas.AS_TEXT)
    ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    if words.chances[0]:
        ax.set_xlim(canvas.within_unit(ax.get_xlim()))
    if words.chances[1]:
        ax.set_ylim(canvas.within_unit(ax.get_ylim()))
    for line in ax.lines:
        line.set_clip_on(False)
    canvas.legend_below(ax, columns=2)
