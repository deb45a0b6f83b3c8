"""Tables in Excel workbooks."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._files import sheet
from safedp_opt._files.options import Options
from safedp_opt._files.text import check_expansion, read_bytes
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.imports import require
from safedp_opt._model.limits import MOST_COLUMNS, check_count
from safedp_opt._model.mdp import MDP

SUFFIXES = (".xlsx", ".xlsm")
_LARGEST_WORKBOOK = 2**29  # bytes of XML; a full sheet of five columns has about half as many
_MOST_ROWS = 2**20  # Excel's own limit
_MOST_CELLS = 20_000_000


def read(path: Path, options: Options) -> MDP:
    return sheet.model_from(read_cells(path), options)


def read_cells(path: Path, policy: bool = False) -> Table:
    openpyxl = require("openpyxl", "excel", "reading a workbook")
    data = read_bytes(path)
    if not data:
        raise ModelError("the file is empty.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_expansion(len(data), sum(part.file_size for part in archive.infolist()), _LARGEST_WORKBOOK)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, not values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            page, header_row, notes = _choose_sheet(book.worksheets, policy)
            rows = list(itertools.islice(_rows(page), header_row, None))
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise ModelError(
            f"this is not a readable workbook ({error}). Save it as .xlsx without a password, or as CSV."
        ) from error
    check_count(len(rows) * len(rows[0]), _MOST_CELLS, "cells")
    cells = itertools.islice(itertools.zip_longest(*rows, fillvalue=""), len(rows[0]))
    table = sheet.table_below([np.array(column, dtype=object) for column in cells], header_row + 1)
    return replace(table, notes=notes)


def _choose_sheet(pages: list[Any], policy: bool) -> tuple[Any, int, tuple[str, ...]]:
    """The sheet with the best header, that header's position, and a note if there was a choice."""
    found = []
    for page in pages:
        top = list(itertools.islice(_rows(page), sheet.HEADER_ROWS))
        score, position = sheet.find_header(top)
        if score >= 2:
            is_model = "next_state" in sheet.roles_in(top[position])
            found.append(((is_model != policy, min(score, 4), page.sheet_state == "visible"), page, position))
    if not found:
        raise sheet.no_header()
    best = max(rank for rank, _, _ in found)
    (page, position), *others = [(page, position) for rank, page, position in found if rank == best]
    titles = listed(other.title for other, _ in others)
    if others and policy:
        raise ModelError(f"the sheets {quoted(page.title)}, {titles} each hold a policy. Keep only one.")
    return page, position, (f"Sheet {quoted(page.title)} was read, and not {titles}.",) if others else ()


def _rows(page: Any) -> Iterator[list[Any]]:
    page.reset_dimensions()  # the size that a sheet claims is often wrong
    cells = 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row)
        check_count(number, _MOST_ROWS, "rows")
        check_count(cells, _MOST_CELLS, "cells")
        values = [_value(cell) for cell in row]
        while values and values[-1] == "":
            values.pop()
        check_count(len(values), MOST_COLUMNS, "columns")
        yield values


def _value(cell: object) -> object:
    """Numbers stay numbers, so that none is in doubt; a date or a truth value becomes text."""
    if cell is None:
        return ""
    return cell if type(cell) in (int, float) else str(cell)
