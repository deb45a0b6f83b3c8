"""Tables as delimited text: CSV and TSV."""

from __future__ import annotations

import csv
import io
import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from safedp_opt._files import sheet
from safedp_opt._files.options import Options
from safedp_opt._files.text import read_text
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.limits import MOST_COLUMNS, MOST_TRANSITIONS, check_count
from safedp_opt._model.mdp import MDP
from safedp_opt._model.table import Table

_SEPARATORS = ",;\t|"
_SAMPLE = 2**17  # the csv module's limit on one cell


def read(path: Path, options: Options) -> MDP:
    return sheet.model_from(read_cells(path), options)


def read_cells(path: Path) -> Table:
    text, notes = read_text(path)
    samples = {separator: _first_rows(text, separator) for separator in _SEPARATORS}
    headers = {mark: sheet.find_header(row for row, _ in rows) for mark, rows in samples.items()}
    separator = max(headers, key=lambda mark: headers[mark][0])
    score, position = headers[separator]
    if score < 2:
        raise sheet.no_header()
    rows = samples[separator][position:]
    header, offset = rows[0]
    width = max(len(row) for row, _ in rows)
    check_count(width, MOST_COLUMNS, "columns")
    # Short rows are padded, so a small file with a wide header could fill the memory.
    if width * max(text.count("\n"), text.count("\r")) > min(MOST_TRANSITIONS, 10**7 + 4 * len(text)):
        raise ModelError("the table has too many cells. Delete its empty rows and unused columns.")
    data = io.BytesIO(text[offset:].encode())
    del text
    table = sheet.table_below(_columns(data, separator, width, position), position + 1)
    sheet.check_no_spill(table, len(header))
    return replace(table, comma_likely=separator == ";", notes=notes)


def _first_rows(text: str, separator: str) -> list[tuple[list[str], int]]:
    """The first rows, each with the offset at which it starts."""
    sample = io.StringIO(text[:_SAMPLE], newline="")
    reader = csv.reader(iter(sample.readline, ""), delimiter=separator, skipinitialspace=True)
    rows, offset = [], 0
    for row in itertools.islice(reader, 2 * sheet.HEADER_ROWS):
        rows.append((row[: MOST_COLUMNS + 1], offset))
        offset = sample.tell()
    return rows


def _columns(data: io.BytesIO, separator: str, width: int, rows_above: int) -> list[np.ndarray]:
    try:
        frame = pd.read_csv(
            data,
            sep=separator,
            header=None,
            names=list(range(width)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise ModelError(
                f"row {rows_above + int(found[1])} has more cells than the header. "
                "Put quotes round a cell that holds the separator, such as a decimal comma."
            ) from error
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            row = rows_above + int(found[1]) + 1
            raise ModelError(f"row {row} opens a quote that never closes. Close or remove it.") from error
        raise ModelError(f"this is not a readable table ({str(error).strip()}). Save it again.") from error
    return [frame[k].to_numpy() for k in range(width)]
