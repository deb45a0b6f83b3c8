"""Long names, shortened so that they stay distinct."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

_TOKEN = re.compile(r"\w+(?:\.\d+)?|\S")
_WIDEST_DIFFERENCE = 16


def cut(text: str, width: int) -> str:
    """A long text loses its middle, since names often differ only at the end."""
    half = (width - 3) // 2
    return text if len(text) <= width else f"{text[: width - 3 - half]}...{text[-half:]}"


class Shortener:
    """Among some texts. Those that would be cut alike keep what tells them apart, even past the width."""

    def __init__(self, texts: Iterable[str], width: int) -> None:
        self._width = width
        self._alike: dict[str, dict[str, None]] = defaultdict(dict)
        self._known: dict[str, str] = {}
        for text in texts:
            if len(text) > width:
                self._alike[cut(text, width)][text] = None

    def __call__(self, text: str) -> str:
        short = cut(text, self._width)
        if text not in self._known and len(rivals := list(self._alike.get(short, ()))) > 1:
            at = self._width - (self._width - 3) // 2
            for rival, mark in zip(rivals, _differences(rivals), strict=True):
                marked = f"{short[:at]}{mark}...{short[at:]}" if mark else short
                self._known[rival] = min(rival, marked, key=len)
        return self._known.get(text, short)


def _differences(texts: Sequence[str]) -> list[str]:
    """The words in which each differs from the others; failing that, its number among them."""
    words = [_TOKEN.findall(text) for text in texts]
    backwards = zip(*map(reversed, words), strict=False)
    ending = len(list(itertools.takewhile(lambda column: len(set(column)) == 1, backwards)))
    columns = itertools.zip_longest(*(own[: len(own) - ending] for own in words), fillvalue="")
    varying = [column for column in columns if len(set(column)) > 1]
    marks = [cut(" ".join(filter(None, own)), _WIDEST_DIFFERENCE) for own in zip(*varying, strict=True)]
    return marks if len(set(marks)) == len(texts) else [f"#{k + 1}" for k in range(len(texts))]
