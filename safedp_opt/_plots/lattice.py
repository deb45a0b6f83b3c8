"""A cell for each value of one variable across and one upwards, in a band for each value of any others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.types import Floats, Ints
from safedp_opt._model.variable import Variable, combined
from safedp_opt._plots.canvas import AS_TEXT
from safedp_opt._reports.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_NAMES = 24  # along one side
_MOST_BANDS, _SNAPSHOTS = 6, 4
_MOST_CELLS = 400  # along one side, which is about its pixels
_MOST_RULED = 64
_WIDEST_TICKS = 60  # characters, side by side


def needed(variables: Sequence[Variable]) -> list[Variable]:
    """Without those that follow from the others. Time stays, and so do two variables to make a map of."""
    kept = list(variables)
    time = next((variable for variable in reversed(kept) if variable.is_time), None)
    for variable in reversed(variables) if len(kept) > 2 else ():
        others = [other for other in kept if other is not variable]
        if variable is not time and len(others) >= 2 and combined(others).size == combined(kept).size:
            kept = others
    return [variable if variable is time else replace(variable, is_time=False) for variable in kept]


@dataclass(frozen=True, eq=False)
class Lattice:
    across: Variable
    up: Variable
    band: Variable | None = None

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> Lattice | None:
        """None if they are too many. Time goes across; or if that takes too many bands, a few times do."""
        if len(variables) < 2:
            return None
        by_claim = sorted(variables, key=lambda v: (not v.is_time, v.numbers is None, -v.size))
        band = combined(by_claim[2:]) if by_claim[2:] else None
        if band is not None and band.size > _MOST_BANDS:
            if len(variables) > 3 or not (time := by_claim.pop(0)).is_time:
                return None
            moments = time.occurring
            middles = (np.arange(_SNAPSHOTS) + 0.5) * len(moments) / _SNAPSHOTS
            band = time.only(np.unique(moments[middles.astype(int)]))
        across, up = sorted(
            by_claim[:2], key=lambda v: (not v.is_time, v.numbers is None, v.downwards, variables.index(v))
        )
        bands = 1 if band is None else band.size
        if any(
            v.numbers is None and v.size * count > 1.5 * MOST_NAMES for v, count in ((across, 3), (up, bands))
        ):
            return None
        return cls(across.in_bins(_MOST_CELLS), up.in_bins(_MOST_CELLS // bands), band)

    @classmethod
    def listing(cls, across: Variable, rows: Variable) -> Lattice:
        return cls(across.in_bins(_MOST_CELLS), rows)

    @property
    def _stride(self) -> int:
        """From one band to the next, with a gap between."""
        return self.up.size + max(1, self.up.size // 10)

    @property
    def shape(self) -> tuple[int, int]:
        return self.up.size + self._stride * (
            0 if self.band is None else self.band.size - 1
        ), self.across.size

    def _rows(self, up: NDArray[Any], band: Ints | int) -> NDArray[Any]:
        """From the top."""
        return np.asarray(band * self._stride + (up if self.up.downwards else self.up.size - 1 - up))

    @cached_property
    def cells(self) -> Ints:
        """By item: its cell, counted row by row; −1 if it has none."""
        band = 0 if self.band is None else self.band.codes
        placed = (self.across.codes >= 0) & (self.up.codes >= 0) & (band >= 0)
        return np.where(placed, self._rows(self.up.codes, band) * self.across.size + self.across.codes, -1)

    @property
    def has_gaps(self) -> bool:
        bands = 1 if self.band is None else self.band.size
        return len(np.unique(self.cells[self.cells >= 0])) < self.across.size * self.up.size * bands

    def leaders(self, items: Ints, *claims: Floats) -> Ints:
        """Of these items, one for each cell: that with the greatest claim. The last claim counts first."""
        items = items[self.cells[items] >= 0]
        order = items[np.lexsort((*(claim[items] for claim in claims), self.cells[items]))]
        return np.asarray(order[np.diff(self.cells[order], append=-1) != 0])

    def places(self, items: Ints) -> tuple[Ints, Ints]:
        """x and y."""
        row, column = np.divmod(self.cells[items], self.across.size)
        return column, row

    def paint(self, ax: Axes, items: Ints, colours: Floats, **style: Any) -> Any:
        """`colours` has an amount or an RGBA for each of `items`. The other cells stay blank."""
        image = np.full((*self.shape, *colours.shape[1:]), np.nan if colours.ndim == 1 else 0.0)
        image[self.places(items)[::-1]] = colours
        painted = ax.imshow(image, aspect="auto", interpolation="nearest", **style)
        self._frame(ax)
        return painted

    def _frame(self, ax: Axes) -> None:
        (height, width), bands = self.shape, range(1 if self.band is None else self.band.size)
        if max(height, width) <= _MOST_RULED:
            ax.vlines(np.arange(width - 1) + 0.5, -0.5, height - 0.5, color="white", lw=0.5, zorder=2)
            ax.hlines(np.arange(height - 1) + 0.5, -0.5, width - 0.5, color="white", lw=0.5, zorder=2)
        ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
        places, texts = _ticks(self.across, 10)
        _label(ax.xaxis, self.across, places, texts)
        if sum(map(len, texts)) > _WIDEST_TICKS:
            ax.tick_params(axis="x", labelsize="x-small")
        places, texts = _ticks(self.up, max(3, 12 // len(bands)))
        _label(ax.yaxis, self.up, np.ravel([self._rows(places, band) for band in bands]), texts * len(bands))
        if self.band is not None:
            style = {"size": "small", "va": "center", "transform": ax.get_yaxis_transform(), **AS_TEXT}
            for band in bands:
                top, text = band * self._stride - 0.5, self.band.valuation(band)
                ax.text(1.015, top + self.up.size / 2, text.replace(" = ", " =\n", len(text) > 14), **style)
                for edge in (top, top + self.up.size):
                    ax.axhline(edge, color="black", lw=0.8)


def _ticks(variable: Variable, most: int) -> tuple[Floats, list[str]]:
    """Every name gets one, and numbers that are drawn to scale get round ones."""
    from matplotlib.ticker import MaxNLocator

    numbers, codes = variable.numbers, np.arange(variable.size)
    if numbers is not None and variable.size > most:
        strides = np.diff(numbers)
        if np.allclose(strides, strides[0]):
            locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=bool(strides[0] >= 1))
            marks = np.array(
                [x for x in locator.tick_values(*numbers[[0, -1]]) if numbers[0] <= x <= numbers[-1]]
            )
            return np.interp(marks, numbers, codes), list(map(number, marks))
        codes = codes[:: variable.size // max(2, most - 3) + 1]
    return codes.astype(float), list(map(variable.text, codes.tolist()))


def _label(axis: Axis, variable: Variable, places: Floats, texts: list[str]) -> None:
    size = "medium" if variable.numbers is not None else "small" if len(texts) <= 16 else "x-small"
    axis.set_ticks(places, texts, size=size, **AS_TEXT)
    axis.set_label_text(variable.caption, **AS_TEXT)
