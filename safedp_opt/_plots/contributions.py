"""The states in which a large policy spends its cost and takes its risk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.types import Floats
from safedp_opt._plots.canvas import AS_TEXT, BLUE, ORANGE, legend_below
from safedp_opt._plots.policy import Behaviour
from safedp_opt._plots.words import state_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEADERS = 8  # by cost, and as many by risk


def draw_contributions(behaviour: Behaviour, ax: Axes) -> None:
    """A state's contribution is its visits times the cost, or the risk, of one step from it."""
    mdp = behaviour.mdp
    visits = np.where(behaviour.visited & np.isfinite(behaviour.visits), behaviour.visits, 0)
    amounts = visits * (behaviour.shares @ np.column_stack([mdp.cost, mdp.step_risk])).T
    totals = np.abs(amounts).sum(axis=1, keepdims=True)
    cost, risk = 100 * amounts / np.where(totals > 0, totals, 1)
    states = np.array(list(dict.fromkeys([*_leaders(cost), *_leaders(risk)])), dtype=int)
    rows = np.arange(len(states))
    for share, offset, colour, what in ((cost, -0.2, BLUE, "cost"), (risk, 0.2, ORANGE, "risk")):
        if share.any():
            label = f"{what} (these states: {np.abs(share[states]).sum():.3g}%)"
            bars = ax.barh(rows + offset, share[states], 0.4, color=colour, label=label)
            ax.bar_label(bars, [f"{x:.3g}" if x else "" for x in share[states]], padding=2, size="x-small")
    ax.set_yticks(rows, state_names(mdp, states.tolist(), 22, 26), size="small", **AS_TEXT)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.1, y=0.02)
    ax.set(xlabel="share of the total that arises in the state (%)", title=behaviour.title)
    ax.set_ylabel(f"leading states, of {np.count_nonzero(behaviour.visited):,} visited")
    legend_below(ax, 2)


def _leaders(shares: Floats) -> list[int]:
    first = np.argsort(-np.abs(shares), kind="stable")[:_LEADERS]
    return [int(state) for state in first if shares[state]]
