"""The picture of the optimum from every start: a map, a bar for each state, or a cloud of points."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.mdp import indexed
from safedp_opt._model.variable import Variable
from safedp_opt._plots.arrows import has_arrow_map
from safedp_opt._plots.axes import state_axes
from safedp_opt._plots.canvas import AS_TEXT, BLUE, Panel, add_scale, legend_below, notice, within_unit
from safedp_opt._plots.lattice import Lattice, needed
from safedp_opt._plots.maps import Map
from safedp_opt._reports.facts import risk_name
from safedp_opt._reports.words import counted, number, state_names
from safedp_opt._results.values import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW, _MOST_BARS = 8, 25  # states
_SCALE, _NO_POLICY = "GnBu", "#B0B0B0"


def values_panels(values: Values) -> list[Panel]:
    if not values.states["value"].count():
        return [notice("No values", "No state has a cheapest policy within the bounds.")]
    mdp = indexed(values.mdp)
    if has_arrow_map(mdp):
        return [partial(_draw_map, values)]
    variables = needed([variable.at(np.flatnonzero(mdp.is_running)) for variable in state_axes(mdp)])
    if len(values.states) > _FEW and (lattice := Lattice.of(variables)):
        return [partial(_draw_lattice, values, lattice)]
    if len(values.states) <= _MOST_BARS:
        return [partial(_draw_bars, values)]
    is_ordered = len(variables) == 1 and variables[0].numbers is not None
    return [partial(_draw_cloud, values, variables[0] if is_ordered else None)]


def _title(values: Values) -> str:
    bounds = {risk_name(values._discounted_risk): values.max_risk, "q": values.relative}
    limits = "".join(f", {what} ≤ {number(x, 4)}" for what, x in bounds.items() if x is not None)
    return f"Optimum from each start{limits}"


def _cost_label(values: Values) -> str:
    return f"least expected {'discounted ' * (values.mdp.discount < 1)}cost"


def _draw_map(values: Values, ax: Axes) -> None:
    mdp = indexed(values.mdp)
    chart = Map(mdp, ax)
    value = np.full(len(mdp.states), np.nan)
    value[mdp.is_running] = values.states["value"]
    add_scale(ax, chart.paint(np.isfinite(value), value, cmap=_SCALE), _cost_label(values))
    chart.fill(mdp.is_running & np.isnan(value), _NO_POLICY, "no policy")
    chart.add_ends()
    ax.set_title(_title(values))
    legend_below(ax, 4)


def _draw_lattice(values: Values, lattice: Lattice, ax: Axes) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    value = values.states["value"].to_numpy(dtype=float)
    shown = lattice.leaders(np.arange(len(value)), np.nan_to_num(value, nan=np.inf))
    # A cell without a policy is painted as too high, since one without a state is NaN already.
    low, high = np.nanmin(value), np.nanmax(value)
    scale = {
        "cmap": colormaps["viridis"].with_extremes(over=_NO_POLICY),
        "norm": Normalize(low, high + (low == high)),
    }
    painted = lattice.paint(ax, shown, np.nan_to_num(value[shown], nan=2 * high - low + 2), **scale)
    add_scale(ax, painted, _cost_label(values))
    if np.isnan(value[shown]).any():
        ax.plot([], [], "s", color=_NO_POLICY, label="no policy")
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
        range(len(table)), state_names(mdp, np.flatnonzero(mdp.is_running).tolist(), 22, 22), **AS_TEXT
    )
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.18)
    ax.set(xlabel=_cost_label(values), ylabel="start", title=_title(values))


def _draw_cloud(values: Values, variable: Variable | None, ax: Axes) -> None:
    """Against the states' one variable, or else the least risk, or else in order."""
    solved = values.states.dropna(subset="value")
    label = counted(len(solved), "start")
    if missing := len(values.states) - len(solved):
        label += f" ({missing:,} more have no policy)"
    crowded = len(solved) > 1000
    least_risk = f"least {risk_name(values._discounted_risk)} from the start"
    if variable is not None and variable.numbers is not None and _follows(values, variable):
        across, numbers = variable.name, np.append(variable.numbers, np.nan)
        points = numbers[variable.codes], values.states["value"].to_numpy()
    elif solved["least_risk"].nunique() > 1:
        across, points = least_risk, (solved["least_risk"].to_numpy(), solved["value"].to_numpy())
    else:
        across, points = "starts, cheapest first", (np.arange(len(solved)) + 1, np.sort(solved["value"]))
    ax.plot(
        *points, "o", color=BLUE, ms=3 if crowded else 5, mew=0, alpha=0.6, label=label, rasterized=crowded
    )
    ax.locator_params(axis="x", nbins=6)
    if across is least_risk:
        ax.set_xlim(within_unit(ax.get_xlim()))
        ax.lines[-1].set_clip_on(False)
    ax.set_xlabel(across, **AS_TEXT)
    ax.set(ylabel=_cost_label(values), title=_title(values))
    legend_below(ax)


def _follows(values: Values, variable: Variable) -> bool:
    """Whether neighbours have like values, as they do not where the numbers are mere names."""
    value = values.states["value"].iloc[np.argsort(variable.codes)].dropna()
    return len(value) > 2 and bool(value.diff().std() <= value.std())
