"""Maps of models whose states have coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._plots.canvas import GREEN, ORANGE, PURPLE, VERMILION, legend_below
from safedp_opt._plots.policy import Behaviour
from safedp_opt._tuning import ROUGH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARROWS = 32  # along one side
_MOST_MARKS, _SAMPLED_PAIRS = 2000, 5001
_DECADES = 3  # of visits that the colours tell apart


def has_map(mdp: Indexed) -> bool:
    return mdp.coordinates is not None and bool(
        np.isfinite(mdp.coordinates[mdp.is_transient]).all(axis=1).any()
    )


class Map:
    """Whole coordinates that fill their rectangle fairly well are drawn as cells, and others as dots."""

    def __init__(self, mdp: Indexed, ax: Axes) -> None:
        assert mdp.coordinates is not None
        self.mdp, self.ax, self.points = mdp, ax, mdp.coordinates
        self.placed: Mask = np.asarray(np.isfinite(self.points).all(axis=1))
        points = self.points[self.placed]
        self.corner = points.min(axis=0)
        span = points.max(axis=0) - self.corner
        self.tiled = bool((points == np.round(points)).all() and (span + 1).prod() <= 16 * len(points))
        self.spacing = 1.0 if self.tiled else float(span.max() / np.sqrt(len(points))) or 1.0
        self.side = float(span.max()) / self.spacing + 1
        self.shape = tuple((span + 1).astype(int).tolist()) if self.tiled else ()
        self.cell_size = 240 / self.side  # in points, roughly
        ax.set(xlabel="column", ylabel="row", aspect="equal")
        ax.locator_params(integer=self.tiled)
        if not self.tiled:
            ax.yaxis.set_inverted(True)

    def paint(self, which: Mask, amounts: Floats, **style: Any) -> Any:
        """Colour states by an amount. Where several share a place, the greatest is seen."""
        states = np.flatnonzero(which & self.placed)
        states = states[np.argsort(amounts[states], kind="stable")]
        if not self.tiled:
            row, column = self.points[states].T
            return self.ax.scatter(column, row, c=amounts[states], s=min(self.cell_size, 20) ** 2, **style)
        image = np.full(self.shape, np.nan)
        image[tuple((self.points[states] - self.corner).astype(int).T)] = amounts[states]
        (top, left), (bottom, right) = self.corner - 0.5, self.corner - 0.5 + self.shape
        self.ax.set(xlim=(left, right), ylim=(bottom, top))
        return self.ax.imshow(image, extent=(left, right, bottom, top), interpolation="nearest", **style)

    def fill(self, which: Mask, colour: str, label: str, **style: Any) -> None:
        from matplotlib.colors import ListedColormap

        if (which & self.placed).any():
            self.paint(which, np.zeros(len(which)), cmap=ListedColormap([colour]), **style)
            self.ax.plot([], [], "s", color=colour, label=label, **style)

    def mark(self, which: Mask, marker: str, label: str, **style: Any) -> None:
        row, column = self.points[which & self.placed].T
        if 0 < len(row) <= _MOST_MARKS:
            size = float(np.clip(0.8 * self.cell_size, 11, 40)) if len(row) < 20 else min(self.cell_size, 10)
            self.ax.plot(column, row, marker, ls="", ms=size, label=label, clip_on=False, zorder=4, **style)

    def add_ends(self) -> None:
        # Hazards of a pixel or less would hide all else.
        self.fill(self.mdp.is_forbidden, VERMILION, "forbidden", alpha=1 if self.side < 150 else 0.4)
        self.mark(self.mdp.is_target, "*", "target", color=GREEN, mec="black", mew=0.6)

    def add_scale(self, painted: Any, label: str, **style: Any) -> None:
        self.ax.figure.colorbar(painted, cax=self.ax.inset_axes((1.03, 0, 0.04, 1)), label=label, **style)


def draw_policy_map(behaviour: Behaviour, ax: Axes) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm

    mdp, chart = behaviour.mdp, Map(behaviour.mdp, ax)
    endless = np.isinf(behaviour.visits)
    finite = behaviour.visited & ~endless
    most = float(behaviour.visits[finite].max()) if finite.any() else 1.0
    least = most / 10**_DECADES
    light_blues = ListedColormap(colormaps["Blues"](np.linspace(0, 0.72, 64)))  # black arrows stay legible
    visits = np.clip(np.nan_to_num(behaviour.visits), least, most)
    painted = chart.paint(mdp.is_transient, visits, cmap=light_blues, norm=LogNorm(least, most))
    chart.add_scale(painted, "expected visits", extend="min")
    chart.fill(endless, PURPLE, "stays for ever")
    chart.add_ends()
    _add_arrows(behaviour, chart)
    if np.count_nonzero(mdp.start) < 20 and mdp.start_given:
        chart.mark(mdp.start > 0, "s", "start", mfc="none", mec="black", mew=1.5)
    chart.mark(behaviour.randomises, "o", "randomises", mfc="none", mec=ORANGE, mew=2.5)
    ax.set_title(behaviour.title)
    legend_below(ax, 4)


def _add_arrows(behaviour: Behaviour, chart: Map) -> None:
    """An arrow for each action in use, along its heading. A large map gets one state per block."""
    block = max(1, int(np.ceil(chart.side / _MOST_ARROWS)))
    chosen = behaviour.shares[_arrow_states(behaviour, chart, block)].tocoo()
    pairs, shares = chosen.col, chosen.data
    origin = chart.points[behaviour.mdp.pair_state[pairs]]
    step = _headings(chart, pairs)
    length = np.hypot(*step.T)
    moving = length > ROUGH * chart.spacing
    if not moving.any():
        return
    reach = 0.45 if chart.side < 10 else 0.7
    arrow = reach * block * chart.spacing * step[moving] / length[moving, None]
    # The arrows of a mixture fan out from the centre; a lone one lies across it.
    tail = origin[moving] - arrow * np.where(shares[moving] < 1, 0, 0.5)[:, None]
    visits = behaviour.visits[behaviour.mdp.pair_state[pairs[moving]]]
    usual = visits >= visits[np.isfinite(visits)].max(initial=0) / 10**_DECADES
    chart.ax.quiver(
        *tail.T[::-1],
        *arrow.T[::-1],
        color=np.where(usual, "#000000", "#AAAAAA" if block == 1 else "#CCCCCC").tolist(),
        angles="xy",
        scale_units="xy",
        scale=1,
        units="xy",
        width=min(0.07 * block, 0.007 * chart.side) * chart.spacing,
        headwidth=4.5,
        headlength=4.5,
        headaxislength=4,
        zorder=3,
    )


def _headings(chart: Map, pairs: Ints) -> Floats:
    """Where each action aims: its usual step across the map if it has one, since walls bend the local one."""
    codes = chart.mdp.actions.codes
    sample = np.unique(np.linspace(0, len(codes) - 1, _SAMPLED_PAIRS).astype(int))
    sample = sample[chart.placed[chart.mdp.pair_state[sample]]]
    sampled, headings = _expected_steps(chart, sample), _expected_steps(chart, pairs)
    for code in np.intersect1d(codes[pairs], codes[sample]).tolist():
        steps = sampled[codes[sample] == code]
        usual = np.median(steps, axis=0)
        if (
            np.hypot(*usual) > ROUGH * chart.spacing
            and np.mean(steps @ usual < -ROUGH * (usual @ usual)) < 0.1
        ):
            headings[codes[pairs] == code] = usual
    return headings


def _expected_steps(chart: Map, pairs: Ints) -> Floats:
    rows, origin = chart.mdp.transitions[pairs], chart.points[chart.mdp.pair_state[pairs]]
    arrival = rows @ np.where(chart.placed[:, None], chart.points, 0)
    return np.asarray(arrival - (rows @ chart.placed)[:, None] * origin)


def _arrow_states(behaviour: Behaviour, chart: Map, block: int) -> Ints:
    states = np.flatnonzero(behaviour.mdp.is_transient & chart.placed)
    if not chart.tiled and block == 1:
        return states
    place = (chart.points[states] - chart.corner) / (block * chart.spacing)
    cell = np.floor(place)
    # Near the middle of its block, so that arrows keep clear of each other.
    off_centre = np.round(np.abs(place - cell - (block - 1) / (2 * block)).sum(axis=1), 6)
    order = np.lexsort((-behaviour.visits[states], off_centre))
    _, first = np.unique((cell @ [_MOST_ARROWS + 2, 1])[order], return_index=True)
    return states[order[first]]
