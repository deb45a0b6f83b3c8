"""The picture of a sweep: each model's cost against the bound."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from safedp_opt._plots import canvas
from safedp_opt._plots.words import name
from safedp_opt._sweep.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.VERMILION, canvas.PURPLE, canvas.SKY)
_MARKERS = "os^Dv"  # five against six colours: thirty different pairs
_MOST_NAMED = 12

Curves = dict[str, dict[float, tuple[float, bool]]]
"""By model and bound: the least cost of any method and solver, and whether one proved its optimum."""


def sweep_panels(rows: Sequence[Row]) -> list[canvas.Panel]:
    curves: Curves = defaultdict(dict)
    for row in rows:
        if row.max_risk is not None and row.cost is not None:
            cost, proven = curves[row.model].get(row.max_risk, (row.cost, False))
            curves[row.model][row.max_risk] = min(cost, row.cost), proven or row.status == "optimal"
    if not curves:
        return [canvas.notice("No costs", "No job of this sweep found a policy.")]
    return [partial(_draw, curves)]


def _draw(curves: Curves, ax: Axes) -> None:
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for k, ((model, curve), (colour, marker)) in enumerate(zip(curves.items(), styles, strict=False)):
        bounds = sorted(curve)
        # Dotted, since nothing was solved between the marks. A label that starts with _ would be left out.
        label = f"\u200b{name(model, 36)}" if k < _MOST_NAMED else None
        ax.plot(bounds, [curve[p][0] for p in bounds], ":", color=colour, marker=marker, ms=5, label=label)
    unproven = [(p, cost) for curve in curves.values() for p, (cost, proven) in curve.items() if not proven]
    if unproven:
        ax.plot(*zip(*unproven, strict=True), "o", ms=11, mfc="none", mec="black", label="not proven optimal")
    unnamed = f" ({_MOST_NAMED} of {len(curves):,} models named)" if len(curves) > _MOST_NAMED else ""
    ax.set(title=f"Cost against the bound{unnamed}", xlabel="bound on the risk", ylabel="expected cost")
    ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    canvas.legend_below(ax, columns=2)
    legend = ax.get_legend()
    for text in legend.get_texts() if legend else ():
        text.set(text=text.get_text().removeprefix("\u200b"), **canvas.AS_TEXT)
