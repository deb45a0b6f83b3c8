"""The states in which a large policy spends its cost or adds to another measure, and its actions there."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._model.types import Floats
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREEN, ORANGE, legend_below, literal
from safedp_opt._plots.policy import Behaviour
from safedp_opt._reports.facts import risk_name
from safedp_opt._reports.words import action_label, name, state_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, ORANGE, GREEN)
MOST_MEASURES = len(_COLOURS)
_LEADERS = 16  # shared among the measures


def draw_contributions(behaviour: Behaviour, measures: Mapping[str, Floats], ax: Axes) -> None:
    """`measures` holds the question's own, by state. The risk is added, and without any, the cost."""
    mdp = behaviour.mdp
    visits = np.where(behaviour.visited & np.isfinite(behaviour.visits), behaviour.visits, 0)
    cost, risk = visits * (behaviour.shares @ np.column_stack([mdp.cost, mdp.step_risk])).T
    amounts = dict(measures or {"cost": cost})
    if "reach(forbidden)" not in measures:
        amounts[risk_name(mdp.discount < 1)] = risk  # the visits are discounted with the model
    shares = {what: _shares(x) for what, x in amounts.items() if x.any()}
    shares = dict(list(shares.items())[:MOST_MEASURES])
    if not shares and visits.any():
        shares = {"visits": 100 * visits / visits.sum()}
    count = max(len(shares), 2)
    states = np.array([*dict.fromkeys(s for x in shares.values() for s in _leaders(x, count))], dtype=int)
    rows, height = np.arange(len(states)), 0.8 / count
    for k, (what, share) in enumerate(shares.items()):
        label = f"{name(what, 24, shares)} (these states: {np.abs(share[states]).sum():.3g}%)"
        offset = (k - (len(shares) - 1) / 2) * height
        bars = ax.barh(rows + offset, share[states], height, color=_COLOURS[k], label=literal(label))
        ax.bar_label(bars, [f"{x:.3g}" if x else "" for x in share[states]], padding=2, size="x-small")
    names = zip(state_names(mdp, states.tolist(), 20, 22), states.tolist(), strict=True)
    ax.set_yticks(
        rows, [f"{text} ▸ {_actions(behaviour, state)}" for text, state in names], size="small", **AS_TEXT
    )
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.1, y=0.02)
    is_mixed = any((share < 0).any() for share in shares.values())
    whole = (
        "gross total (%); negative if against the net total"
        if is_mixed
        else "total that arises in the state (%)"
    )
    ax.set_xlabel(f"share of the {whole}")
    ax.set_title(behaviour.title, **AS_TEXT)
    ax.set_ylabel(f"state ▸ action ({len(states)} of {np.count_nonzero(behaviour.visited):,} visited)")
    legend_below(ax, 1 if measures else 2)


def _shares(amounts: Floats) -> Floats:
    """In percent, and positive where they have the sign of their total."""
    return np.asarray(100 * amounts / np.copysign(np.abs(amounts).sum(), amounts.sum()))


def _actions(behaviour: Behaviour, state: int) -> str:
    row = behaviour.shares[[state]]
    first = np.argsort(-row.data, kind="stable")[:2].tolist()
    texts = [
        action_label(behaviour.mdp, behaviour.mdp.action(row.indices[k]), 14)
        + (f" ({row.data[k]:.2g})" if row.nnz > 1 else "")
        for k in first
    ]
    return ", ".join(texts + (["..."] if row.nnz > 2 else []))


def _leaders(shares: Floats, measures: int) -> list[int]:
    first = np.argsort(-np.abs(shares), kind="stable")[: _LEADERS // measures]
    return [int(state) for state in first if shares[state]]
