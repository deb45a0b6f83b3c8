"""Where panels are drawn: on the user's axes, in a pyplot window or notebook, or straight into a file."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safedp_opt._files.atomic import atomic_path
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
GREY, PALE = "#555555", "#E4E4E4"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For whatever holds a user's label, so that $x$ is not typeset."""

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


def legend_below(ax: Axes, columns: int = 3, *, drop: float = 36) -> None:
    """Put the legend `drop` points under the axes, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    if ax.get_legend_handles_labels()[0]:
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
