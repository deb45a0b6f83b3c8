"""The picture of a front: cost against risk."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.types import Floats
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREY, ORANGE, PALE, Panel, legend_below, notice
from safedp_opt._plots.solution import solution_panels
from safedp_opt._reports.words import counted, name, number
from safedp_opt._results.front import Axis, Front
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import SIGNIFICANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def front_panels(front: Front, chosen: Solution | None) -> list[Panel]:
    """The curve, and beside it the policy at the chosen bound."""
    if front.points.empty:
        return [notice("No front", front.message)]
    policy = solution_panels(chosen) if chosen and chosen._checked else []
    draw = (
        partial(_draw_front, front, chosen)
        if front._axis is None
        else partial(_draw_along, front, front._axis)
    )
    return [draw, *policy]


def _draw_along(front: Front, axis: Axis, ax: Axes) -> None:
    limit, objective = front.points["limit"].to_numpy(), front.points["objective"].to_numpy()
    (left, right), (bottom, top) = _padded(limit), _padded(objective)
    tight, loose = (right, left) if axis.is_lower_limit else (left, right)
    better, worse = (bottom, top) if axis.goal.sign > 0 else (top, bottom)
    curve = np.append(limit, loose), np.append(objective, objective[-1])
    ax.plot(*curve, color=BLUE, label="optimum" if front.error is not None else "best found")
    ax.plot(
        limit,
        objective,
        "o",
        color=BLUE,
        ms=6 if len(limit) <= 30 else 3,
        label=counted(len(limit), "corner"),
    )
    if front.error is not None:
        outline = [tight, tight, limit[0], *curve[0], loose], [better, worse, worse, *curve[1], better]
        ax.fill(*outline, color=PALE, lw=0, zorder=0, label="infeasible")
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_title(f"{name(axis.goal.name)} against {name(axis.name)}", **AS_TEXT)
    ax.set_xlabel(f"{'lower' if axis.is_lower_limit else 'upper'} limit on {name(axis.name)}", **AS_TEXT)
    ax.set_ylabel(name(axis.goal.words, 40), **AS_TEXT)
    ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    legend_below(ax)


def _draw_front(front: Front, chosen: Solution | None, ax: Axes) -> None:
    risk, cost = front.points["risk"].to_numpy(), front.points["cost"].to_numpy()
    bound = chosen.max_risk if chosen else None
    left, right = _padded(np.append(risk, [] if bound is None else [bound]))
    bottom, top = _padded(cost)
    curve = np.append(risk, right), np.append(cost, cost[-1])
    ax.plot(*curve, color=BLUE, label="least cost" if front.error is not None else "best cost found")
    size = 6 if len(risk) <= 30 else 3
    ax.plot(risk, cost, "o", color=BLUE, ms=size, label=counted(len(risk), "pure corner"))
    if front.error is not None:  # otherwise nothing is known of what lies below
        outline = (
            np.append([left, left, risk[0]], [*curve[0], right]),
            np.append([bottom, top, top], [*curve[1], bottom]),
        )
        ax.fill(*outline, color=PALE, lw=0, zorder=0, label="infeasible")
    if chosen and bound is not None:
        ax.axvline(bound, color=GREY, ls=":", label=f"bound {number(bound, 4)}")
        _mark_solution(chosen, bound, (right - left) / 4, ax)
    prefix = "discounted " * (front.mdp.discount < 1)
    ax.set(xlim=(left, right), ylim=(bottom, top), title="Cost against risk")
    ax.set(xlabel=f"bound on the {prefix}risk", ylabel=f"expected {prefix}cost")
    ax.set_xticks([tick for tick in ax.get_xticks() if max(left, 0) <= round(tick, 15) <= min(right, 1)])
    ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    legend_below(ax)


def _mark_solution(chosen: Solution, bound: float, reach: float, ax: Axes) -> None:
    if chosen.cost is None:
        return
    ax.plot(
        bound,
        chosen.cost,
        "D",
        color=ORANGE,
        mec="black",
        ms=8,
        zorder=4,
        label=f"cost {number(chosen.cost, 5)}",
    )
    if chosen.price is not None:
        steps = np.array([-min(reach, bound), reach])
        label = f"price {number(chosen.price, 4)} (the slope)"
        ax.plot(bound + steps, chosen.cost - chosen.price * steps, "--", color=ORANGE, zorder=3, label=label)


def _padded(figures: Floats) -> tuple[float, float]:
    low, high = float(figures.min()), float(figures.max())
    margin = 0.1 * (high - low if high - low > SIGNIFICANT * abs(high) else abs(high) or 1)
    return low - margin, high + margin
