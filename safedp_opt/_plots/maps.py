"""Maps of models whose states have coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._plots.canvas import GREEN, VERMILION, WALL, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 2000


def has_map(mdp: Indexed) -> bool:
    return mdp.coordinates is not None and bool(
        mdp.coordinates.shape[1] == 2 and np.isfinite(mdp.coordinates[mdp.is_running]).all(axis=1).any()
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
        self.cell_size = 290 / self.side  # in points, roughly
        ax.set(xlabel="column", ylabel="row", aspect="equal")
        ax.locator_params(integer=self.tiled)
        if self.tiled:
            self._add_walls()
        else:
            ax.yaxis.set_inverted(True)

    def _add_walls(self) -> None:
        """The cells that no state covers show the background."""
        self.ax.set_facecolor(WALL)
        if len(np.unique(self._cells(np.flatnonzero(self.placed)) @ [self.shape[1], 1])) < np.prod(
            self.shape
        ):
            self.ax.plot([], [], "s", color=WALL, label="wall, or no state")
        self.fill(self.placed, "white")

    def _cells(self, states: Ints) -> Ints:
        return np.asarray(self.points[states] - self.corner).astype(np.intp)

    def paint(self, which: Mask, amounts: Floats, **style: Any) -> Any:
        """Colour states by an amount. Where several share a place, the greatest is seen."""
        states = np.flatnonzero(which & self.placed)
        states = states[np.argsort(amounts[states], kind="stable")]
        if not self.tiled:
            row, column = self.points[states].T
            return self.ax.scatter(column, row, c=amounts[states], s=min(self.cell_size, 20) ** 2, **style)
        image = np.full(self.shape, np.nan)
        image[tuple(self._cells(states).T)] = amounts[states]
        (top, left), (bottom, right) = self.corner - 0.5, self.corner - 0.5 + self.shape
        self.ax.set(xlim=(left, right), ylim=(bottom, top))
        return self.ax.imshow(image, extent=(left, right, bottom, top), interpolation="nearest", **style)

    def fill(self, which: Mask, colour: str, label: str = "", **style: Any) -> None:
        from matplotlib.colors import ListedColormap

        if (which & self.placed).any():
            self.paint(which, np.zeros(len(which)), cmap=ListedColormap([colour]), **style)
            if label:
                self.ax.plot([], [], "s", color=colour, label=label, **style)

    def outline(self, which: Mask, colour: str, label: str) -> None:
        """Hatch a set that the run goes on from, so that its cells still show what happens there."""
        from matplotlib.collections import PolyCollection

        middles = self.points[which & self.placed][:, None, ::-1]
        if not self.tiled or len(middles) > _MOST_MARKS:
            self.mark(which, "s", literal(label), mfc="none", mec=colour)
            self.fill(which & (len(middles) > _MOST_MARKS), colour, literal(label), alpha=0.4)
        elif len(middles):
            squares = middles + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
            style: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "hatch": "////", "lw": 1}
            self.ax.add_collection(PolyCollection(list(squares), zorder=2, **style), autolim=False)
            self.ax.fill([], [], label=literal(label), **style)

    def mark(self, which: Mask, marker: str, label: str, **style: Any) -> None:
        row, column = self.points[which & self.placed].T
        if 0 < len(row) <= _MOST_MARKS:
            size = float(np.clip(0.85 * self.cell_size, 11, 40)) if len(row) < 20 else min(self.cell_size, 10)
            self.ax.plot(column, row, marker, ls="", ms=size, label=label, clip_on=False, zorder=2.5, **style)

    def add_ends(self) -> None:
        # Hazards of a pixel or less would hide all else.
        self.fill(self.mdp.is_forbidden, VERMILION, "forbidden", alpha=1 if self.side < 150 else 0.4)
        self.mark(self.mdp.is_target, "*", "target", color=GREEN, mec="black", mew=0.6)
