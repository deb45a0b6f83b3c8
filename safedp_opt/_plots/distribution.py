"""The picture of a total's distribution: the probability of exceeding each amount."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._plots.canvas import AS_TEXT, BLUE, PALE, VERMILION, Panel, legend_below, literal
from safedp_opt._reports.distribution import rounding_remark
from safedp_opt._reports.words import name
from safedp_opt._results.distributions import Shown
from safedp_opt._tuning import UNSHOWN_TAIL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("--", ":", "-.")


def distribution_panel(shown: Shown) -> Panel:
    """The axis of the probabilities is logarithmic, since a tail is too thin to see otherwise."""
    (totals, chances, _), title = shown.distribution, name(shown.total, 40)

    def draw(ax: Axes) -> None:
        is_finite = np.isfinite(totals)
        amounts, above = np.append(0, totals[is_finite]), 1 - np.append(0, chances[is_finite].cumsum())
        last = amounts[min(int(np.count_nonzero(above > UNSHOWN_TAIL)), len(amounts) - 1)]
        end = 1.05 * max([last, *(amount for amount, _ in shown.marks)]) or 1.0
        heights = np.maximum(np.append(above, above[-1]), UNSHOWN_TAIL / 2)
        ax.step(np.append(amounts, max(end, amounts[-1])), heights, where="post", color=BLUE)
        for k, (amount, words) in enumerate(shown.marks):
            ax.axvline(amount, color=VERMILION, linestyle=_STYLES[k % len(_STYLES)], label=literal(words))
        ax.set(yscale="log", xlim=(0, end), ylim=(UNSHOWN_TAIL, 1.5), ylabel="probability of a higher total")
        ax.set_xlabel(f"{title}{rounding_remark(shown)}", **AS_TEXT)
        ax.set_title(f"The tail of {title}", **AS_TEXT)
        ax.grid(color=PALE)
        legend_below(ax)

    return draw
