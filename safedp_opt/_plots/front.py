"""The picture of a front: the objective against a limit, by default cost against risk."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from safedp_opt._model.types import Floats
from safedp_opt._plots import canvas
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREY, ORANGE, PALE, Panel
from safedp_opt._plots.solution import solution_panels
from safedp_opt._reports.words import counted, name, number
from safedp_opt._results.front import Axis, Front
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import SIGNIFICANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Span = tuple[float, float]

_DWARFS = 4  # times the range of the other corners, from which an end of the curve flattens them
_WALL = 0.02  # the share of an axis within which the curve runs along the other


class _Mark(NamedTuple):
    """The solution at a chosen limit."""

    limit: float
    objective: float | None
    price: float | None


class _Curve(NamedTuple):
    """From the tightest limit on."""

    limit: Floats
    objective: Floats
    axis: Axis
    is_plain: bool
    """Whether it is cost against risk."""
    is_proven: bool

    def view(self, corners: slice, mark: _Mark | None) -> tuple[Span, Span]:
        limits, objectives = self.limit[corners], self.objective[corners]
        if mark is not None:
            limits = np.append(limits, mark.limit)
            objectives = np.append(objectives, [] if mark.objective is None else mark.objective)
        return _padded(limits, self.axis.is_probability), _padded(objectives, self.axis.goal.is_probability)


def front_panels(front: Front, chosen: Solution | None) -> list[Panel]:
    """The curve, and beside it the policy at the chosen limit."""
    if front.points.empty:
        return [canvas.notice("No front", front.message)]
    policy = solution_panels(chosen)[:1] if chosen and chosen._checked else []
    return [partial(_draw, front, chosen), *policy]


def _draw(front: Front, chosen: Solution | None, ax: Axes) -> None:
    axis, is_plain = front._axis or Axis(), front._axis is None
    limit, objective = front.points[["risk", "cost"] if is_plain else ["limit", "objective"]].to_numpy().T
    curve, mark = _Curve(limit, objective, axis, is_plain, front.error is not None), _mark(axis, chosen)
    view, whole = curve.view(_bulk(limit, objective), mark), curve.view(slice(None), mark)
    _trace(curve, view, 6 if len(limit) <= 30 else 3, ax)
    if mark is not None:
        _add_mark(curve, mark, view[0], ax)
    if view != whole:
        _add_overview(curve, view, whole, ax)
    if is_plain:
        prefix = "discounted " if front.mdp.discount < 1 else ""
        ax.set(
            title="Cost against risk", xlabel=f"bound on the {prefix}risk", ylabel=f"expected {prefix}cost"
        )
    else:
        ax.set_title(f"{name(axis.goal.name)} against {name(axis.name)}", **AS_TEXT)
        ax.set_xlabel(f"{'lower' if axis.is_lower_limit else 'upper'} limit on {name(axis.name)}", **AS_TEXT)
        ax.set_ylabel(name(axis.goal.words, 40), **AS_TEXT)
    canvas.legend_below(ax)


def _mark(axis: Axis, chosen: Solution | None) -> _Mark | None:
    """The limit that `Front.at` adds comes before any other on that measure."""
    rows = [row for row in chosen._constraints if row.constraint == axis.name] if chosen else []
    return _Mark(rows[0].limit, chosen.objective, rows[0].price) if chosen and rows else None


def _bulk(limit: Floats, objective: Floats) -> slice:
    """The corners but for an end that would flatten them: the tight one upwards, the loose one sideways."""
    first = _extreme(limit, objective)
    return slice(first, len(limit) - _extreme(objective[first:][::-1], limit[first:][::-1]))


def _extreme(along: Floats, steep: Floats) -> int:
    """How many of the first corners dwarf the others in `steep`: a few far off, or a wall of them."""
    rest, few = np.abs(steep - steep[-1]), max(1, len(steep) // 10)
    wall = int(np.count_nonzero(np.abs(along - along[0]) <= _WALL * np.ptp(along))) - 1
    if 0 < wall < len(steep) - 3 and rest[0] > _DWARFS * rest[wall]:
        return wall
    for count in range(min(few, len(steep) - 2), 0, -1):
        factor = _DWARFS if len(steep) - count > 2 else _DWARFS**2  # one straight piece has little to show
        if rest[count - 1] > (1 + factor) * rest[count] > 0:
            return count
    return 0


def _padded(figures: Floats, is_probability: bool) -> Span:
    """No margin takes an axis to figures that cannot occur."""
    low, high = float(figures.min()), float(figures.max())
    margin = 0.08 * (high - low if high - low > SIGNIFICANT * abs(high) else abs(high) or 1)
    span = low - margin if low < 0 else max(low - margin, 0), high + margin
    return canvas.within_unit(span) if is_probability else span


def _trace(curve: _Curve, view: tuple[Span, Span], dot: float, ax: Axes) -> None:
    limit, objective, axis = curve.limit, curve.objective, curve.axis
    (left, right), (bottom, top) = np.sort(np.hstack([view, curve.view(slice(None), None)]))[:, [0, -1]]
    tight, loose = (right, left) if axis.is_lower_limit else (left, right)
    better, worse = (bottom, top) if axis.goal.sign > 0 else (top, bottom)
    line = np.append(limit, loose), np.append(objective, objective[-1])
    found = ("least cost", "best cost found") if curve.is_plain else ("optimum", "best found")
    ax.plot(*line, color=BLUE, label=found[not curve.is_proven])
    # A corner on the frame is drawn whole, so those beyond it must be left out.
    (x0, x1), (y0, y1), hair = *view, SIGNIFICANT * np.abs(view).max(axis=1)
    seen = (np.abs(limit - limit.clip(x0, x1)) <= hair[0]) & (
        np.abs(objective - objective.clip(y0, y1)) <= hair[1]
    )
    corners = counted(len(limit), "pure corner" if curve.is_plain else "corner")
    label = corners if seen.all() else f"{seen.sum():,} of {corners}"
    ax.plot(limit[seen], objective[seen], "o", color=BLUE, ms=dot, clip_on=False, zorder=3, label=label)
    if curve.is_proven:  # otherwise nothing is known of what lies beyond
        outline = [tight, tight, limit[0], *line[0], loose], [better, worse, worse, *line[1], better]
        ax.fill(*outline, color=PALE, lw=0, zorder=0, label="infeasible")
    ax.set(xlim=view[0], ylim=view[1])
    ax.locator_params(axis="x", nbins=7)
    ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))


def _add_mark(curve: _Curve, mark: _Mark, across: Span, ax: Axes) -> None:
    ax.axvline(mark.limit, color=GREY, ls=":", label=f"bound {number(mark.limit, 4)}")
    if mark.objective is None:
        return
    label = canvas.literal(f"{name(curve.axis.goal.name, 16)} {number(mark.objective, 5)}")
    ax.plot(
        mark.limit, mark.objective, "D", color=ORANGE, mec="black", ms=8, zorder=4, clip_on=False, label=label
    )
    if mark.price is not None:
        steps = np.array([-1, 1]) * (across[1] - across[0]) / 4
        slope = mark.price * curve.axis.goal.sign * (1 if curve.axis.is_lower_limit else -1)
        label = f"price {number(mark.price, 4)} (the slope)"
        ax.plot(mark.limit + steps, mark.objective + slope * steps, "--", color=ORANGE, zorder=3, label=label)


def _add_overview(curve: _Curve, view: tuple[Span, Span], whole: tuple[Span, Span], ax: Axes) -> None:
    """The whole curve, small, in the corner that a convex one leaves empty."""
    x, y = 0.13 if curve.axis.is_lower_limit else 0.6, 0.57 if curve.axis.goal.sign > 0 else 0.1
    inset = ax.inset_axes((x, y, 0.36, 0.34))
    _trace(curve, whole, 2.5, inset)
    (left, right), (bottom, top) = view
    inset.fill(
        [left, right, right, left], [bottom, bottom, top, top], fill=False, ec="black", lw=0.7, zorder=4
    )
    inset.set_title("the whole front", size="small", pad=3)
    inset.tick_params(labelsize="x-small")
    inset.locator_params(nbins=4)
    for offset in (inset.xaxis.get_offset_text(), inset.yaxis.get_offset_text()):
        offset.set_fontsize("x-small")
