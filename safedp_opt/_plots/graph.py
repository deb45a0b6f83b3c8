"""The states that a small policy reaches, as a graph."""

from __future__ import annotations

import textwrap
import warnings
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from safedp_opt._model.naming import valuations
from safedp_opt._model.types import Floats, Ints
from safedp_opt._plots.canvas import AS_TEXT, BLUE, GREEN, GREY, ORANGE, VERMILION, Panel, legend_below
from safedp_opt._plots.policy import Behaviour
from safedp_opt._plots.routing import Drawing, drawing
from safedp_opt._reports.words import action_label, number, state_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NODES, _MOST_EDGES = 12, 26
_PAD = 0.5  # round a node's text, in letters
_HEAD = np.array([[0, 0], [-7, 2.6], [-7, -2.6]])  # of an arrow that points right
_LEAST_VIEW = np.array([330, 150])  # points, or a graph of one node would fill the page
_LINE = 13  # characters of a state's variables; a graph of up to four states has room for two such lines
_KINDS = {  # the fill, the border and the outline, which tells them apart without colour too
    "goes on": ("#E3F1FA", BLUE, "round", "o"),
    "randomises": ("#FCEFCF", ORANGE, "round4", "o"),
    "target": ("#D5F0E7", GREEN, "square", "s"),
    "forbidden": ("#F8DECB", VERMILION, "sawtooth", "X"),
}


class _Graph(NamedTuple):
    captions: list[str]
    kinds: list[str]
    edges: Ints
    chances: Floats
    size: float
    """Of the letters."""


def graph_panels(behaviour: Behaviour) -> list[Panel]:
    """None at all if the graph is too large, or too dense for its edges to keep clear of its labels."""
    from scipy.sparse import csgraph

    mdp, states = behaviour.mdp, np.flatnonzero(behaviour.reached)
    if len(states) > _MOST_NODES or behaviour.moves[states].nnz > _MOST_EDGES:
        return []
    moves = behaviour.moves[states][:, states].toarray()
    described = valuations(mdp, states, _LINE * (2 if len(states) <= 4 else 1))
    captions = [
        _caption(behaviour, state, described[k], moves[k, k]) for k, state in enumerate(states.tolist())
    ]
    np.fill_diagonal(moves, 0)
    kinds = np.select(
        [mdp.is_target[states], mdp.is_forbidden[states], behaviour.randomises[states]],
        ["target", "forbidden", "randomises"],
        "goes on",
    )
    graph = _Graph(
        captions, kinds.tolist(), np.argwhere(moves), moves[moves > 0], 9 if len(states) <= 6 else 8
    )
    depth = csgraph.dijkstra(
        moves > 0, indices=np.flatnonzero(mdp.start[states]), unweighted=True, min_only=True
    )
    depth[~mdp.is_running[states]] = len(states)
    nodes = _half_sizes(captions, graph.size) + (_PAD + 0.15) * graph.size
    labels = _half_sizes([number(chance, 3) for chance in graph.chances], graph.size - 1)
    drawn = drawing(graph.edges, depth, nodes, labels)
    return [] if drawn is None else [partial(_draw, graph, drawn, behaviour.title)]


def _half_sizes(texts: list[str], size: float) -> Floats:
    """A little too large, since a renderer rounds each letter to its pixels."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    measure = partial(
        text_to_path.get_text_width_height_descent, prop=FontProperties(size=size), ismath=False
    )
    with warnings.catch_warnings(action="ignore"):  # drawing says if the font lacks a letter
        widths = [max(measure(line)[0] for line in text.split("\n")) for text in texts]
    heights = [size * (text.count("\n") + 1) for text in texts]
    return np.asarray(np.column_stack([widths, heights]) * [1.05, 1.2] / 2)


def _draw(graph: _Graph, drawn: Drawing, title: str, ax: Axes) -> None:
    from safedp_opt._plots.scaled_text import ScaledText

    for caption, kind, (x, y, *_) in zip(graph.captions, graph.kinds, drawn.nodes, strict=True):
        fill, border, outline, _ = _KINDS[kind]
        box = {"boxstyle": f"{outline},pad={_PAD}", "fc": fill, "ec": border, "lw": 1.5}
        ax.add_artist(ScaledText(x, y, caption, size=graph.size, bbox=box, clip_on=False, **AS_TEXT))
    for k, (curve, chance) in enumerate(zip(drawn.curves, graph.chances.tolist(), strict=True)):
        colour = VERMILION if graph.kinds[graph.edges[k, 1]] == "forbidden" else GREY
        shaft = curve[np.hypot(*(curve - curve[-1]).T) > 5]
        dx, dy = (curve[-1] - shaft[-1]) / np.hypot(*(curve[-1] - shaft[-1]))
        ax.plot(*shaft.T, color=colour, lw=0.6 + 1.4 * chance, solid_capstyle="butt")
        ax.fill(*(curve[-1] + _HEAD @ [[dx, dy], [-dy, dx]]).T, color=colour, lw=0)
        x, y, *_ = drawn.labels[k]
        ax.add_artist(ScaledText(x, y, number(chance, 3), size=graph.size - 1, color=colour, clip_on=False))
    boxes = np.vstack([drawn.nodes, drawn.labels])
    points = np.vstack([boxes[:, :2] - boxes[:, 2:], boxes[:, :2] + boxes[:, 2:], *drawn.curves])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    half = np.maximum(np.ptp(points, axis=0) + 12, _LEAST_VIEW) / 2
    (left, bottom), (right, top) = middle - half, middle + half
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    ax.set_title(title, **AS_TEXT)
    for kind, (fill, border, _, marker) in _KINDS.items():
        if kind in graph.kinds:
            ax.plot([], [], marker, mfc=fill, mec=border, ms=9, label=kind)
    legend_below(ax, 4, drop=0)


def _caption(behaviour: Behaviour, state: int, valuation: str, stays: float) -> str:
    """The state, and under it its variables and the actions taken there."""
    mdp, row = behaviour.mdp, behaviour.shares[[state]]
    lines = [
        state_label(mdp, mdp.states[state], 14) + (" (start)" if mdp.start_given and mdp.start[state] else "")
    ]
    lines += textwrap.wrap(valuation.replace("...", "…"), _LINE + 1, break_long_words=False)
    for pair, share in zip(row.indices[:3].tolist(), row.data.tolist(), strict=False):
        lines.append(
            f"▸ {action_label(mdp, mdp.action(pair), 12)}" + (f" {number(share, 3)}" if row.nnz > 1 else "")
        )
    return "\n".join(lines + (["..."] if row.nnz > 3 else []) + ([f"↺ {number(stays, 3)}"] if stays else []))
