"""A policy as a coloured map: a cell for each situation, and a colour for each action."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._model.types import Floats, Ints
from safedp_opt._model.variable import Variable, combined
from safedp_opt._plots import canvas
from safedp_opt._plots.choices import Choices
from safedp_opt._plots.lattice import MOST_NAMES, Lattice
from safedp_opt._reports.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (
    *(canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PURPLE),
    *(canvas.VERMILION, "#332288", "#F0E442", canvas.SKY),
    *("#8C510A", "#999933", "#882255", "#44AA99", "#222222", "#AA4499"),
)
_MOST_NUMBERS = 8  # of actions that are numbers, before a scale takes the place of their colours
_OTHER = "#888888"
_FAINT = 0.25  # the opacity where the policy never is
_MOST_RINGS, _MOST_SPLIT = 24, 5000
_ROOMY = (10, 3)  # the most rows and columns at which a cell can hold words


def listing(choices: Choices, across: Variable, others: Sequence[Variable]) -> Lattice:
    """A row for each combination of the `others`. Of many: the most varied, and the busiest."""
    rows = combined(others)
    if rows.size <= MOST_NAMES:
        return Lattice.listing(across, rows)
    known = np.flatnonzero(rows.codes >= 0)
    codes, weights = rows.codes[known], choices.weights[known]
    pooled = choices.pooled(known, codes, rows.size)
    busy = np.bincount(codes, weights, rows.size).astype(float)
    varied = busy - pooled.max(axis=1).toarray().ravel()
    mixed = np.bincount(codes, weights * choices.randomises[known], rows.size).astype(float)
    picks = [
        _greatest(mixed, MOST_NAMES // 4),
        _greatest(varied, MOST_NAMES // 2),
        _greatest(busy, MOST_NAMES),
    ]
    kept = np.array([*dict.fromkeys(np.concatenate(picks).tolist())][:MOST_NAMES])
    when = np.bincount(codes, weights * across.codes[known], rows.size)[kept] / busy[kept]
    remark = f"{len(kept)} of {rows.size:,}"
    return Lattice.listing(across, replace(rows.only(kept[np.argsort(when, kind="stable")]), remark=remark))


def _greatest(amounts: Floats, count: int) -> Ints:
    first = np.argsort(-amounts, kind="stable")[:count]
    return first[amounts[first] > 0]


def draw_action_map(choices: Choices, lattice: Lattice, title: str, ax: Axes) -> None:
    visited, everything = choices.visits > 0, np.arange(len(choices.state))
    shown = lattice.leaders(everything, choices.weights, 1.0 * (choices.randomises & visited))
    palette, scale = _palette(choices, shown, ax)
    colours = palette[choices.likeliest[shown]]
    colours[:, 3] = np.where(visited[shown], 1, _FAINT)
    lattice.paint(ax, shown, colours)
    if scale is not None:
        canvas.add_scale(ax, scale, "action")
    _add_mixtures(choices, lattice, shown[(choices.randomises & visited)[shown]], palette, ax)
    if (np.array(lattice.shape) <= _ROOMY).all():
        _add_words(choices, lattice, shown, ax)
    _add_ends(choices, lattice, shown, ax)
    if not visited[shown].all():
        ax.plot([], [], "s", color=canvas.GREY, alpha=_FAINT, mew=0, ms=9, label="pale: never visited")
    if lattice.has_gaps:
        ax.plot(
            [],
            [],
            "s",
            mfc="white",
            mec=canvas.GREY,
            mew=0.5,
            ms=9,
            label="cannot occur" if choices.memory else "no such state",
        )
    ax.set_title(title, **canvas.AS_TEXT)
    canvas.legend_below(ax, 4)


def _palette(choices: Choices, shown: Ints, ax: Axes) -> tuple[Floats, Any]:
    """An RGBA for each choice, with its key. Many numbers get a scale. Of many names, the rare are grey."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize, to_rgba

    used, amounts = choices.used, choices.amounts
    if len(used) > _MOST_NUMBERS and amounts is not None:
        scale = ScalarMappable(Normalize(amounts[used].min(), amounts[used].max()), "viridis")
        return np.asarray(scale.to_rgba(amounts)), scale
    uses = choices.weights @ choices.shares
    named = used[np.sort(np.argsort(-uses[used], kind="stable")[: len(_COLOURS)])]
    present = set(choices.shares[shown].indices.tolist())
    palette = np.tile(to_rgba(_OTHER), (len(uses), 1))
    for choice, colour in zip(named.tolist(), _COLOURS, strict=False):
        palette[choice] = to_rgba(colour)
        if choice in present:
            ax.plot([], [], "s", color=colour, ms=9, label=canvas.literal(choices.text(choice)))
    if others := len(present - set(named.tolist())):
        ax.plot([], [], "s", color=_OTHER, ms=9, label=f"{others:,} more")
    return palette, None


def _add_words(choices: Choices, lattice: Lattice, shown: Ints, ax: Axes) -> None:
    backing = {"boxstyle": "round,pad=0.2", "fc": "white", "alpha": 0.85, "lw": 0}
    for x, y, situation in zip(*lattice.places(shown), shown.tolist(), strict=True):
        row = choices.shares[[situation]]
        parts = zip(row.indices[:2].tolist(), row.data.tolist(), strict=False)
        lines = [
            choices.text(choice) + (f" {number(share, 3)}" if row.nnz > 1 else "") for choice, share in parts
        ]
        text = "\n".join(reversed(lines)) + (" ..." if row.nnz > 2 else "")
        ax.text(x, y, text, ha="center", va="center", size="small", bbox=backing, **canvas.AS_TEXT)


def _add_ends(choices: Choices, lattice: Lattice, shown: Ints, ax: Axes) -> None:
    """The lattice may go on past the situations, with the states that stop."""
    ends = np.arange(len(choices.state), len(lattice.cells))
    free = ends[~np.isin(lattice.cells[ends], lattice.cells[shown])]
    forbidden, size = choices.mdp.is_forbidden[~choices.mdp.is_running], min(14, 200 / max(lattice.shape))
    for label, marker, fails in (("forbidden", "X", True), ("target", "*", False)):
        if (members := lattice.leaders(free[forbidden[free - len(choices.state)] == fails])).size:
            ax.plot(*lattice.places(members), marker, color="black", mew=0, ms=size, label=label)


def _add_mixtures(choices: Choices, lattice: Lattice, mixed: Ints, palette: Floats, ax: Axes) -> None:
    """A cell is split among its actions by their probabilities. A few such cells are ringed as well."""
    from matplotlib.collections import PolyCollection

    if not mixed.size:
        return
    mixed = mixed[np.argsort(-choices.weights[mixed], kind="stable")[:_MOST_SPLIT]]
    (x, y), parts = lattice.places(mixed), choices.shares[mixed].tocoo()
    cell = parts.coords[0]
    low = y[cell] + 0.5 - (np.cumsum(parts.data) - cell)
    left, high = x[cell] - 0.5, low + parts.data
    corners = np.array([[left, low], [left + 1, low], [left + 1, high], [left, high]]).transpose(2, 0, 1)
    ax.add_collection(PolyCollection(list(corners), facecolors=palette[parts.coords[1]], lw=0), autolim=False)
    if (np.array(lattice.shape) <= _ROOMY).all():
        return
    if len(mixed) <= _MOST_RINGS:
        ax.plot(x, y, "o", mfc="none", mec="black", mew=1.5, ms=15, clip_on=False, label="randomises")
    else:
        ax.plot(
            [],
            [],
            "s",
            fillstyle="top",
            color=canvas.GREY,
            mfcalt=canvas.PALE,
            ms=9,
            label="split: randomises",
        )
