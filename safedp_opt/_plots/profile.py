"""A policy along one variable: the action against it, over the visits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.types import Floats, Ints
from safedp_opt._model.variable import Variable
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREY, ORANGE, PALE, legend_below
from safedp_opt._plots.choices import Choices
from safedp_opt._reports.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_ACTIONS = 16
_MOST_DOTS, _MOST_FIGURES, _MOST_BARS = 80, 12, 2000


def has_profile(choices: Choices, variable: Variable) -> bool:
    has_room = len(choices.used) <= _MOST_NAMED_ACTIONS or choices.amounts is not None
    return variable.numbers is not None and has_room


def is_scale(choices: Choices, variable: Variable) -> bool:
    """Not if its numbers are mere names, which shows in a choice that turns at every other one.

    Many actions that are numbers are sizes, such as stakes. Where several are as good, those may turn too.
    """
    if choices.amounts is not None and len(choices.mdp.actions.names) > _MOST_NAMED_ACTIONS:
        return True
    heights = _heights(choices)[choices.likeliest[_in_order(choices, variable)]]
    moves = np.diff(heights)
    turns = int(np.count_nonzero(np.diff(np.sign(moves[moves != 0]))))
    return variable.is_time or turns <= max(12, len(heights) / 5)


def _in_order(choices: Choices, variable: Variable) -> Ints:
    """The busiest situation at each value."""
    order = np.lexsort((-choices.weights, variable.codes))
    return order[np.diff(variable.codes[order], prepend=-1) > 0]


def _heights(choices: Choices) -> Floats:
    """By choice."""
    if choices.amounts is not None:
        return choices.amounts
    heights = np.zeros(choices.shares.shape[1])
    heights[choices.used] = np.arange(len(choices.used))
    return heights


def draw_profile(
    choices: Choices, variable: Variable, is_joined: bool, title: str, visits: str, ax: Axes
) -> None:
    """A line joins the values only if `is_joined`, since it suggests that they have an order."""
    assert variable.numbers is not None
    order, heights = _in_order(choices, variable), _heights(choices)
    x, y = variable.numbers[variable.codes[order]], heights[choices.likeliest[order]]
    visited, mixed = choices.visits[order] > 0, choices.randomises[order]
    _add_visits(x, choices.visits[order], is_joined, visits, ax)
    # Inside a run of like situations there is nothing to see.
    changes = (np.diff(y) != 0) | np.diff(visited)
    ends = np.append(True, changes) | np.append(changes, True)
    if is_joined:
        ax.plot(x[ends], y[ends], color=BLUE, lw=1, ls=":", drawstyle="steps-mid")
        ax.plot(x[ends], np.where(visited, y, np.nan)[ends], color=BLUE, lw=2, drawstyle="steps-mid")
    is_sampled = np.arange(len(x)) % (1 + len(x) // _MOST_BARS) == 0
    dots = ~mixed & (ends | (len(x) <= _MOST_DOTS) | (is_sampled & (not is_joined)))
    size = 6 if dots.sum() <= _MOST_DOTS / 2 else 3
    for which, face, label in ((visited, BLUE, "action"), (~visited, "white", "never visited")):
        if (dots & which).any():
            ax.plot(x[dots & which], y[dots & which], "o", color=BLUE, mfc=face, ms=size, label=label)
    _add_mixtures(choices, order[mixed], x[mixed], heights, ax)

    if choices.amounts is None or len(choices.used) <= 8:
        ax.set_yticks(heights[choices.used], [choices.text(c) for c in choices.used.tolist()], **AS_TEXT)
    else:
        ax.locator_params(axis="y", integer=True)
    ax.margins(y=0.12)
    ax.locator_params(axis="x", integer=bool((x == np.round(x)).all()))
    passed = np.cumsum(choices.weights[order])
    if x[0] >= 0 and len(x) > 200 and passed[len(x) // 20] > 0.99 * passed[-1]:  # all happens near the start
        ax.set_xscale("symlog", linthresh=10 * (x[1] - x[0]) + x[0])
        ax.set_xlim(x[0] - (x[1] - x[0]), 1.2 * x[-1])
        ax.xaxis.set_major_formatter("{x:,.8g}")
    ax.set_xlabel(variable.caption, **AS_TEXT)
    ax.set_ylabel("action")
    ax.set_title(title, **AS_TEXT)
    legend_below(ax, 4)


def _add_visits(x: Floats, visits: Floats, is_joined: bool, label: str, ax: Axes) -> None:
    """Behind the actions, on a scale of their own."""
    if not np.isfinite(visits).all() or not visits.any():
        return
    behind, half = ax.twinx(), np.diff(x).min() / 2 if len(x) > 1 else 0.5
    if is_joined or len(x) > _MOST_DOTS:
        kept = np.arange(len(x))
        if len(x) > _MOST_BARS:
            kept = np.unique(np.geomspace(1, len(x), _MOST_BARS).astype(int) - 1)
        edges = np.append(x[kept] - half, x[-1] + half)
        behind.stairs(np.maximum.reduceat(visits, kept), edges, fill=True, color=PALE)
    else:
        behind.bar(x, visits, 1.4 * half, color=PALE)
    behind.set_ylabel(label, color=GREY)
    behind.tick_params(axis="y", colors=GREY)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.plot([], [], "s", color=PALE, ms=9, label=label)


def _add_mixtures(choices: Choices, mixed: Ints, x: Floats, heights: Floats, ax: Axes) -> None:
    """A dot for each action, with an area by its probability."""
    if not mixed.size:
        return
    parts = choices.shares[mixed].tocoo()
    across, up = x[parts.coords[0]], heights[parts.coords[1]]
    area = 110 if len(mixed) <= _MOST_DOTS / 2 else 30
    ax.scatter(across, up, 6 + area * parts.data, ORANGE, ec="black", lw=0.6, zorder=3, label="randomises")
    for k in range(parts.nnz if parts.nnz <= _MOST_FIGURES else 0):
        text, point = number(parts.data[k], 3), (across[k], up[k])
        backing = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": ORANGE, "lw": 0.6}
        ax.annotate(text, point, (6, -13), textcoords="offset points", size="small", bbox=backing)
