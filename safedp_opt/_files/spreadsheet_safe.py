"""CSV in which a spreadsheet runs no formula, and from which any text comes back exactly.

Text that starts like a formula gets an apostrophe in front. Text that is empty or has space at an end,
which the readers trim, goes between two. Both rules look past apostrophes already there, so they can
be undone, and all other text is written as it is.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd

_FORMULA = re.compile(r"(?![+-][0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?\Z)[=+\-@＝＋－＠]")
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


def escape(text: str) -> str:
    if _UNWRITABLE.search(text):
        raise ModelError(f"{quoted(text)} holds a character that a CSV file cannot. Rename it.")
    core = text.strip("'")
    if not core or core != core.strip():
        return f"'{text}'"
    return f"'{text}" if _FORMULA.match(core) else text


def unescape(cell: str) -> str | None:
    """The text that a cell stands for; None if it is blank."""
    text = cell.strip()
    if not text.startswith("'"):
        return text or None
    core = text.strip("'")
    if not core or core != core.strip():
        return text[1:-1] if len(text) > 1 and text.endswith("'") else text
    return text[1:] if _FORMULA.match(core) else text


def write_cells(frame: pd.DataFrame, path: Path) -> None:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [escape(str(name)) for name in frame.columns]
    columns = [_escaped(column) for _, column in frame.items()]
    plain = "".join(header).isascii() and all(is_ascii for _, is_ascii in columns)
    safe = pd.DataFrame({k: cells for k, (cells, _) in enumerate(columns)})
    # Excel takes a file for UTF-8 only with the mark. With CRLF, a cell holding either is quoted.
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        safe.to_csv(file, header=header, index=False, lineterminator="\r\n")


def _escaped(column: pd.Series[Any]) -> tuple[Any, bool]:
    """The cells to write, and whether they are all ASCII."""
    if column.dtype.kind in "biuf" and not (column == -math.inf).any():  # -inf would start a formula
        return column.array, True
    if isinstance(column.dtype, pd.CategoricalDtype):
        names, is_ascii = _escaped(pd.Series(column.cat.categories.to_flat_index()))
        return pd.array([*names, ""], dtype=object)[column.cat.codes.to_numpy()], is_ascii
    texts = ["" if gap else escape(str(cell)) for cell, gap in zip(column, column.isna(), strict=True)]
    return pd.array(texts, dtype=object), all(map(str.isascii, texts))
