"""Tables as delimited text: CSV and TSV."""

from __future__ import annotations

import csv
import io
import itertools
import re
import shlex
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from safedp_opt._clock import report_stage
from safedp_opt._files import sheet, writing
from safedp_opt._files.options import Options
from safedp_opt._files.own_table import COLUMNS, is_unedited
from safedp_opt._files.spreadsheet_safe import write_cells
from safedp_opt._files.text import read_text
from safedp_opt._model.builders.amounts import may_be_resource, setting_of
from safedp_opt._model.builders.cells import looks_numeric
from safedp_opt._model.builders.headings import (
    heading_key,
    names_a_period,
    possible_role,
    role_of,
    speaks_of_ending,
)
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_CELLS, MOST_COLUMNS, check_count
from safedp_opt._model.mdp import MDP
from safedp_opt._model.spelling import twins
from safedp_opt._model.types import Floats

_SEPARATORS = [",", ";", "\t", "|"]
_MOST_OPTIONS = 100  # more would be of no use on a command line
_SAMPLE = 2**17  # the csv module's limit on one cell


class _Watched(io.BytesIO):
    """Bytes that report how many of them have been read."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._size = len(data)

    def read1(self, size: int | None = -1) -> bytes:
        report_stage("reading", self.tell(), self._size)
        return super().read1(size)


def read(path: Path, options: Options) -> MDP:
    return sheet.model_from(read_cells(path), options)


def read_cells(path: Path) -> Table:
    text, notes = read_text(path)
    separator = max(_SEPARATORS, key=partial(_header_score, text))
    rows = _first_rows(text, separator)
    score, position = sheet.find_header(row for row, _ in rows)
    if not score:
        raise sheet.no_header()
    rows = rows[position:]
    header, offset = rows[0]
    width = max(len(row) for row, _ in rows)
    check_count(width, MOST_COLUMNS, "columns")
    # Short rows are padded, so a small file with a wide header could fill the memory.
    if width * max(text.count("\n"), text.count("\r")) > min(MOST_CELLS, 10**7 + 4 * len(text)):
        raise ModelError("the table has too many cells. Delete its empty rows and unused columns.")
    is_whole = len(text) <= _SAMPLE and len(rows) < 2 * sheet.HEADER_ROWS
    verbatim = len(rows) > 1 and not position
    verbatim = verbatim and is_unedited(text[: rows[1][1]], [row for row, _ in rows[1:]], is_whole)
    data = _Watched(text[offset:].encode())
    del text
    table = sheet.table_below(_columns(data, separator, width, position), position + 1)
    _check_no_spill(table, len(header), separator)
    return replace(table, comma_likely=separator == ";", verbatim=verbatim, notes=notes)


def _header_score(text: str, separator: str) -> int:
    """The separator is the one that splits some row into known headings.

    A general detector looks for rows of equal length, and is misled by titles and by names such as (0, 1).
    """
    return sheet.find_header(row for row, _ in _first_rows(text, separator))[0]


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


def _check_no_spill(table: Table, width: int, separator: str) -> None:
    """A cell past the header, or a number past its last name, shows that a separator split a cell."""
    named = max((k + 1 for k, heading in enumerate(table.header) if heading), default=0)
    for k in range(named if separator == "," else width, len(table.columns)):
        for position in np.flatnonzero(table.columns[k] != "").tolist():
            cell = table.columns[k][position]
            if cell.strip() and (k >= width or looks_numeric(cell)):
                raise ModelError(
                    f"{table.row(position)} has more cells than the header: {quoted(cell)} is left over. "
                    "Put quotes round a cell that holds the separator, such as a decimal comma."
                )


def write(mdp: Indexed, path: Path) -> list[str]:
    if not len(mdp.cost):
        raise ModelError("the model has no transitions, so its table would be empty. Write it as JSON.")
    states, actions, notes = writing.names_as_text(mdp)
    if alike := twins(states) or twins(actions.names) or twins(mdp.resources):
        raise ModelError(f"{alike} would be one name once the table is edited. Rename one, or write JSON.")
    outcomes = (None if mdp.intervals else mdp.own_outcomes) or mdp.transition_amounts
    pair = outcomes.moves.pairs
    state_names = pd.Index(states, dtype=object)
    cells = (
        pd.Categorical.from_codes(mdp.pair_state[pair], state_names),
        pd.Categorical.from_codes(actions.codes[pair], pd.Index(list(actions.names), dtype=object)),
        pd.Categorical.from_codes(outcomes.moves.successors, state_names),
        outcomes.moves.probabilities,
        outcomes.cost,
    )
    columns = dict(zip(COLUMNS, cells, strict=True))
    if mdp.intervals is not None:
        # They come before the cost, so that the table is not taken for one with such resources.
        columns |= {"lower": mdp.intervals.lower, "upper": mdp.intervals.upper}
        columns["cost"] = columns.pop("cost")
    if mdp.cost_fault:
        del columns["cost"]
        if not mdp.resources or {"cost", "reward"} & set(map(role_of, mdp.resources)):
            notes.append("The model has no cost, but reading this table may supply one; JSON keeps it so.")
    for name, amounts in outcomes.resources.items():
        heading = name
        if _is_reserved(name, amounts):
            heading = f"resource {name}".strip()
            while heading in columns or heading in mdp.resources:
                heading += "_"
            notes.append(f"Resource {quoted(name)} is headed {quoted(heading)}, since its name is reserved.")
        columns[heading] = amounts
    write_cells(_with_loops(pd.DataFrame(columns), mdp, states), path)
    return notes + _left_out(mdp, states)


def _is_reserved(name: str, amounts: Floats) -> bool:
    """Whether the reader could take a column under this heading for something other than a resource."""
    if possible_role(name)[0] in (
        "done",
        "truncated",
        "outcome",
        "episode",
        "lower",
        "upper",
    ) or not may_be_resource(name):
        return True
    looks_like_a_flag = speaks_of_ending(name) and np.isin(amounts, (0, 1)).all()
    if looks_like_a_flag or setting_of(name) or names_a_period(name):
        return True
    return heading_key(name) in map(heading_key, COLUMNS)


def _with_loops(table: pd.DataFrame, mdp: Indexed, states: list[str]) -> pd.DataFrame:
    """A stopping state that no transition enters gets a free self-loop, so that an option can name it."""
    in_table = mdp.is_running.copy()
    in_table[mdp.transitions.indices] = True
    if in_table.all():
        return table
    names = [states[i] for i in np.flatnonzero(~in_table)]
    loops = {"state": names, "action": "stay", "next_state": names, "probability": 1.0}
    loops |= {"lower": 1.0, "upper": 1.0} if mdp.intervals else {}
    return pd.concat([table, pd.DataFrame(dict.fromkeys(table.columns, 0.0) | loops)], ignore_index=True)


def _left_out(mdp: Indexed, states: list[str]) -> list[str]:
    """What the table cannot hold, and the options that bring it back."""
    notes = []
    # --set needs a member, and it trims the name and ends it at the first equals sign.
    lost = [name for name, mask in mdp.sets.items() if not mask.any() or "=" in name or name != name.strip()]
    if lost:
        notes.append(f"No option can give the sets {listed(lost)}; JSON holds them.")
    options = list(itertools.islice(_options(mdp, states, lost), _MOST_OPTIONS + 1))
    if options:
        lack = "A table holds no target, forbidden set, start, discount, named sets or terminal costs."
        if len(options) > _MOST_OPTIONS:
            notes.append(f"{lack} Give them again when reading it, or write JSON, which holds them.")
        else:
            notes.append(f"{lack} Read it with: {shlex.join(itertools.chain(*options))}")
    if means := mdp.only_means:
        notes.append(f"Ask for no tail of {listed(means)}: a table cannot say that they are only means.")
    return notes + writing.coordinates_lost(mdp)


def _options(mdp: Indexed, states: list[str], lost_sets: list[str]) -> Iterator[tuple[str, ...]]:
    for role, members in (("target", mdp.is_target), ("forbidden", mdp.is_forbidden)):
        yield from ((f"--{role}", states[i]) for i in np.flatnonzero(members))
    if mdp.uniform_start:
        yield ("--uniform-start",)
    starts = np.flatnonzero(mdp.start).tolist() if mdp.start_given and not mdp.uniform_start else []
    for i in starts:
        is_weighted = len(starts) > 1 or "=" in states[i]
        yield "--start", f"{states[i]}={mdp.start[i]}" if is_weighted else states[i]
    if mdp.discount != 1:
        yield "--discount", str(mdp.discount)
    for name, members in mdp.sets.items():
        if name not in lost_sets:
            yield from (("--set", f"{name}={states[i]}") for i in np.flatnonzero(members))
    for i in np.flatnonzero(mdp.terminal_cost).tolist():
        yield "--terminal-cost", f"{states[i]}={mdp.terminal_cost[i]}"
