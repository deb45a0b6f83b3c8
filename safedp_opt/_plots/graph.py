"""The states that a small policy reaches, as a graph."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._model.naming import valuations
from safedp_opt._model.types import Floats, Mask
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREEN, GREY, ORANGE, VERMILION, legend_below
from safedp_opt._plots.policy import Behaviour
from safedp_opt._reports.words import name, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NODES, _MOST_EDGES, _MOST_COLUMNS = 12, 26, 6
_BEND = 0.2
_LINE = 13  # characters of a state's variables; a graph of up to four states has room for two such lines
_KINDS = {  # the fill, the border and the outline, which tells them apart without colour too
    "goes on": ("#E3F1FA", BLUE, "round", "o"),
    "randomises": ("#FCEFCF", ORANGE, "round4", "o"),
    "target": ("#D5F0E7", GREEN, "square", "s"),
    "forbidden": ("#F8DECB", VERMILION, "sawtooth", "X"),
}


def fits_graph(behaviour: Behaviour) -> bool:
    states = np.flatnonzero(behaviour.reached)
    return len(states) <= _MOST_NODES and behaviour.moves[states].nnz <= _MOST_EDGES


def draw_graph(behaviour: Behaviour, ax: Axes) -> None:
    mdp, states = behaviour.mdp, np.flatnonzero(behaviour.reached)
    moves = behaviour.moves[states][:, states].toarray()
    places = _layout(moves, mdp.start[states], mdp.is_transient[states], mdp.is_forbidden[states])
    kinds = np.select(
        [mdp.is_target[states], mdp.is_forbidden[states], behaviour.randomises[states]],
        ["target", "forbidden", "randomises"],
        "goes on",
    )
    ax.set(xlim=(-0.14, 1.12), ylim=(-0.02, 1.02))
    ax.set_axis_off()
    ax.set_title(behaviour.title)
    size = 9 if len(states) <= 6 else 7
    boxes, described = [], valuations(mdp, states, _LINE * (2 if len(states) <= 4 else 1))
    for k, state in enumerate(states.tolist()):
        fill, border, outline, _ = _KINDS[kinds[k]]
        box = {"boxstyle": f"{outline},pad=0.5", "fc": fill, "ec": border, "lw": 1.5}
        text = _caption(behaviour, state, described[k], moves[k, k])
        x, y = places[k]
        boxes.append(ax.text(x, y, text, ha="center", va="center", size=size, bbox=box, **AS_TEXT))
    np.fill_diagonal(moves, 0)
    for i, j in np.argwhere(moves > 0).tolist():
        arrow: dict[str, Any] = {
            "arrowstyle": "-|>",
            "connectionstyle": f"arc3,rad={_BEND}",
            "patchA": boxes[i].get_bbox_patch(),
            "patchB": boxes[j].get_bbox_patch(),
            "color": VERMILION if kinds[j] == "forbidden" else GREY,
            "lw": 0.6 + 1.6 * moves[i, j],
        }
        ax.annotate("", tuple(places[j]), tuple(places[i]), arrowprops=arrow, zorder=4)
        backing = {"fc": "white", "ec": "none", "pad": 0.8}
        x, y = _along(places[i], places[j])
        ax.text(x, y, number(moves[i, j], 3), ha="center", va="center", size=size - 1, bbox=backing, zorder=5)
    for kind, (fill, border, _, marker) in _KINDS.items():
        if kind in kinds:
            ax.plot([], [], marker, mfc=fill, mec=border, ms=9, label=kind)
    legend_below(ax, 4, drop=0)


def _caption(behaviour: Behaviour, state: int, valuation: str, stays: float) -> str:
    """The state, and under it its variables and the actions taken there."""
    mdp, row = behaviour.mdp, behaviour.shares[[state]]
    lines = [name(mdp.states[state], 14) + " (start)" * bool(mdp.start_given and mdp.start[state])]
    lines += textwrap.wrap(valuation.replace("...", "…"), _LINE + 1, break_long_words=False)
    for pair, share in zip(row.indices[:3].tolist(), row.data.tolist(), strict=False):
        lines.append(f"▸ {name(mdp.action(pair), 12)}" + f" {number(share, 3)}" * (row.nnz > 1))
    return "\n".join(lines + ["..."] * (row.nnz > 3) + [f"↺ {number(stays, 3)}"] * bool(stays))


def _layout(moves: Floats, start: Floats, goes_on: Mask, forbidden: Mask) -> Floats:
    """Columns by the number of steps from the start, with the ends in the last. A long chain is a ring."""
    from scipy.sparse import csgraph

    sources = np.flatnonzero(start)
    depth = csgraph.dijkstra(moves > 0, indices=sources, unweighted=True, min_only=True)
    depth[~goes_on] = len(moves)
    _, column = np.unique(depth, return_inverse=True)
    last = int(column.max())
    if last >= _MOST_COLUMNS:
        angle = 2 * np.pi * np.argsort(np.lexsort((forbidden, depth))) / len(moves)
        return np.column_stack([0.5 - 0.52 * np.cos(angle), 0.5 + 0.45 * np.sin(angle)])
    places = np.zeros((len(moves), 2))
    for k in range(last + 1):
        members = np.flatnonzero(column == k)
        places[members, 0] = k / last if last else 0.5
        places[members, 1] = 1 - (np.arange(len(members)) + 0.5) / len(members)
        if len(members) == 1 and last > 1:  # a zigzag keeps a chain's long edges off its nodes
            places[members, 1] += 0.25 * (-1) ** k
    return places


def _along(tail: Floats, head: Floats, share: float = 0.45) -> Floats:
    """A point on matplotlib's arc3 curve, short of the middle, where edges tend to cross."""
    across = np.array([1, -1]) * (head - tail)[::-1]
    control = (tail + head) / 2 + _BEND * across
    return np.asarray((1 - share) ** 2 * tail + 2 * share * (1 - share) * control + share**2 * head)
