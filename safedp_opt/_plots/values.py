"""The picture of the optimum from every start: a map, a bar for each state, or a cloud of points."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.mdp import indexed
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREY, Panel, legend_below, notice
from safedp_opt._plots.maps import Map, has_map
from safedp_opt._reports.words import counted, number, state_names
from safedp_opt._results.values import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 25


def values_panels(values: Values) -> list[Panel]:
    if not values.states["value"].count():
        return [notice("No values", "No state has a cheapest policy within the bounds.")]
    if has_map(indexed(values.mdp)):
        return [partial(_draw_map, values)]
    return [partial(_draw_bars if len(values.states) <= _MOST_BARS else _draw_cloud, values)]


def _title(values: Values) -> str:
    bounds = {"risk": values.max_risk, "q": values.relative}
    limits = "".join(f", {what} ≤ {number(x, 4)}" for what, x in bounds.items() if x is not None)
    return f"Optimum from each start{limits}"


def _cost_label(values: Values) -> str:
    return f"least expected {'discounted ' * (values.mdp.discount < 1)}cost"


def _draw_map(values: Values, ax: Axes) -> None:
    mdp = indexed(values.mdp)
    chart = Map(mdp, ax)
    value = np.full(len(mdp.states), np.nan)
    value[mdp.is_transient] = values.states["value"]
    chart.add_scale(chart.paint(np.isfinite(value), value, cmap="Blues"), _cost_label(values))
    chart.fill(mdp.is_transient & np.isnan(value), GREY, "no policy")
    chart.add_ends()
    ax.set_title(_title(values))
    legend_below(ax)


def _draw_bars(values: Values, ax: Axes) -> None:
    table = values.states
    bars = ax.barh(range(len(table)), table["value"].fillna(0), 0.6, color=BLUE)
    labels = [
        status if np.isnan(value) else number(value, 5)
        for value, status in zip(table["value"], table["status"], strict=True)
    ]
    ax.bar_label(bars, labels, padding=3, size="small")
    mdp = indexed(values.mdp)
    ax.set_yticks(
        range(len(table)), state_names(mdp, np.flatnonzero(mdp.is_transient).tolist(), 22, 22), **AS_TEXT
    )
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.18)
    ax.set(xlabel=_cost_label(values), ylabel="start", title=_title(values))


def _draw_cloud(values: Values, ax: Axes) -> None:
    solved = values.states.dropna(subset="value")
    label = counted(len(solved), "start")
    if missing := len(values.states) - len(solved):
        label += f" ({missing:,} more have no policy)"
    crowded = len(solved) > 1000
    points = solved["least_risk"], solved["value"]
    ax.plot(
        *points, "o", color=BLUE, ms=3 if crowded else 5, mew=0, alpha=0.6, label=label, rasterized=crowded
    )
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel="least risk from the start", ylabel=_cost_label(values), title=_title(values))
    legend_below(ax)
