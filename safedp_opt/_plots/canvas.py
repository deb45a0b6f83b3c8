"""Where panels are drawn: on the user's axes, in a pyplot window or notebook, or straight into a file."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._files.atomic import atomic_path
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
GREY, PALE = "#555555", "#E4E4E4"
WALL = "#3A3A3A"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For whatever holds a user's label, so that $x$ is not typeset."""

_UNSEEN = "\u200b"
_WIDEST_LEGEND = 78  # characters
_FORMATS = (".png", ".svg", ".pdf")
_WIDTH, _HEIGHT = 6.0, 5.0  # inches, of one panel


def check_format(path: str) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ModelError(f"cannot write {path}: a plot's suffix must be one of {', '.join(_FORMATS)}.")
    require("matplotlib", "plot", "a plot")


def show(panels: Sequence[Panel], ax: Axes | None) -> Axes:
    """Draw the first panel on `ax`, or all of them on a new pyplot figure. Returns the first one's axes."""
    if ax is None:
        return _fill(require("matplotlib.pyplot", "plot", "a plot").figure, panels)[0]
    panels[0](ax)
    return ax


def save(panels: Sequence[Panel], path: str) -> None:
    """A figure made without pyplot needs no display, and leaves the backend alone."""
    figure: Any = _fill(require("matplotlib.figure", "plot", "a plot").Figure, panels)[0].figure
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(temporary, dpi=120)


def _fill(new_figure: Callable[..., Any], panels: Sequence[Panel]) -> list[Axes]:
    figure = new_figure(figsize=(_WIDTH * len(panels), _HEIGHT), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08, w_pad=0.1)
    axes = list(figure.subplots(1, len(panels), squeeze=False)[0])
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax)
    return axes


def notice(title: str, message: str) -> Panel:
    """The panel of a result that has nothing to draw."""

    def draw(ax: Axes) -> None:
        ax.set_axis_off()
        ax.set_title(title)
        ax.text(
            0.5, 0.5, textwrap.fill(message, 56), ha="center", va="center", transform=ax.transAxes, **AS_TEXT
        )

    return draw


def add_scale(ax: Axes, painted: Any, label: str, **style: Any) -> None:
    """A colour bar on the right, clear of any captions there."""
    bar = ax.inset_axes((1.2 if ax.texts else 1.03, 0, 0.04, 1))
    ax.figure.colorbar(painted, cax=bar, label=label, **style)


def literal(label: str) -> str:
    """For a legend, which would leave out a label that starts with _."""
    return _UNSEEN * label.startswith("_") + label


def legend_below(ax: Axes, columns: int = 3, *, drop: float = 36) -> None:
    """Put the legend `drop` points under the axes, where it hides nothing, in one row or up to `columns`."""
    from matplotlib.transforms import offset_copy

    if labels := ax.get_legend_handles_labels()[1]:
        columns = len(labels) if _width(labels, len(labels)) <= _WIDEST_LEGEND else columns
        while columns > 1 and _width(labels, columns) > _WIDEST_LEGEND:
            columns -= 1
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))  # rows of like length
        under = offset_copy(ax.transAxes, ax.get_figure(), y=-drop, units="points")  # type: ignore[arg-type]
        legend = ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under,
            ncols=columns,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handletextpad=0.4,
        )
        for line in legend.get_lines():
            line.set_markersize(min(line.get_markersize(), 10))
        for text in legend.get_texts():
            text.set(text=text.get_text().removeprefix(_UNSEEN), **AS_TEXT)


def _width(labels: list[str], columns: int) -> int:
    """In characters, of which a mark and its spaces take six."""
    parts = np.array_split([len(label) + 6 for label in labels], columns)
    return sum(int(part.max(initial=0)) for part in parts)


def within_unit(limits: tuple[float, float]) -> tuple[float, float]:
    """For an axis of probabilities."""
    return max(limits[0], 0.0), min(limits[1], 1.0)
