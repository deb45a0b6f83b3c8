"""Text that keeps its size in the data's units. This module imports matplotlib, so import it on use."""

from typing import Any

from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text


class ScaledText(Text):
    """What was laid out not to touch then stays apart, on axes of any size."""

    def __init__(self, x: float, y: float, text: str, *, size: float, **style: Any) -> None:
        super().__init__(x, y, text, size=size, ha="center", va="center", in_layout=False, **style)
        self._size_in_data = size

    def draw(self, renderer: RendererBase) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        size = self._size_in_data * (right - left) / float(renderer.points_to_pixels(1))  # type: ignore[arg-type]
        if size != self.get_fontsize():
            self.set_fontsize(size)
        super().draw(renderer)
