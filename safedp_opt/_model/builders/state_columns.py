"""A state that spans several columns of a table, such as x and y beside next_x and next_y."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.builders.headings import heading_key, names_the_order, possible_role
from safedp_opt._model.builders.numbering import first_rows
from safedp_opt._model.builders.table import BLANK, Table
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.imports import pd

_NUMERAL = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?")


def paired_columns(header: Sequence[object]) -> dict[int, int]:
    """{column: the column with its value after the step}, such as x with next_x, x_next or x'."""
    keys = list(map(heading_key, header))
    position = {key: k for k, key in enumerate(keys)}
    found = {}
    for k, key in enumerate(keys):
        later = (f"next{key}", f"{key}next", f"new{key}", f"{key}'")
        partners = [position[name] for name in later if name in position]
        may_be_state = possible_role(header[k])[0] in (None, "state") and not names_the_order(str(header[k]))
        if key and partners and may_be_state:
            found[k] = partners[0]
    return found


def with_one_state_column(table: Table, named: Sequence[str] | str | None) -> tuple[Table, list[str]]:
    """The table with a tuple for each state, and the headings of the tuple's parts; none for a plain name."""
    partners = paired_columns(table.header)
    state, successor = table.likeliest("state"), table.likeliest("next_state")
    if state is not None and successor is not None:
        partners = dict(sorted((partners | {state: successor}).items()))
    columns = list(partners) if named is None else _named_columns(table, named)
    if not columns or columns == [state]:
        return table, []
    headings = [table.header[k] for k in columns]
    later = [partners[k] for k in columns if k in partners]
    if len(later) < len(columns) and (later or successor is not None):
        lacking = next(table.header[k] for k in columns if k not in partners)
        raise ModelError(
            f"column {quoted(lacking)} is part of the state, but no column gives its value after the step. "
            f"Add one headed {quoted(f'next_{lacking}')}."
        )

    parts = [[k, partners[k]] if later else [k] for k in columns]
    labels = _labels(table, parts).reshape(len(parts[0]), -1)
    others = [k for k in range(len(table.header)) if k not in columns and k not in later]
    joined = replace(
        table,
        header=[*("state", "next_state")[: len(labels)], *(table.header[k] for k in others)],
        columns=[*labels, *(table.columns[k] for k in others)],
        notes=(*table.notes, f"A state is made of the columns {listed(headings)}."),
    )
    return joined, headings


def variables_of(states: Sequence[Hashable], headings: Sequence[str]) -> dict[str, NDArray[Any]]:
    """By state, the values of each state column that holds only numbers."""
    rows = [state if isinstance(state, tuple) else (state,) for state in states]
    rows = [row if len(row) == len(headings) else (np.nan,) * len(headings) for row in rows]
    return {
        heading: np.array(values)
        for heading, values in zip(headings, zip(*rows, strict=True), strict=False)
        if all(isinstance(value, int | float) for value in values)
    }


def _named_columns(table: Table, named: Sequence[str] | str) -> list[int]:
    keys, names = list(map(heading_key, table.header)), [named] if isinstance(named, str) else named
    for name in names:
        if heading_key(name) not in keys:
            raise unknown("state column", name, table.header)
    return list(dict.fromkeys(keys.index(heading_key(name)) for name in names))


def _labels(table: Table, parts: list[list[int]]) -> NDArray[Any]:
    """The state of each row, and then each successor. It is None where all its cells are blank."""
    values, blanks, state = [], [], np.zeros(len(table.row_labels) * len(parts[0]), dtype=np.int64)
    for columns in parts:
        codes, names = table.names(*columns)
        merged, distinct = pd.factorize(np.fromiter(map(_value, names), dtype=object))
        codes = np.append(merged, BLANK).astype(np.int32)[codes]
        values.append((codes, [*distinct.tolist(), None]))
        blanks.append(codes == BLANK)
        state = pd.factorize(state * (len(distinct) + 1) + codes + 1)[0]
    is_blank = np.all(blanks, axis=0)
    for columns, blank in zip(parts, blanks, strict=True):
        for column, cells in zip(columns, (blank & ~is_blank).reshape(len(columns), -1), strict=True):
            table.check_filled(column, np.where(cells, BLANK, 0))
    firsts = first_rows(state)
    rows = zip(*([names[code] for code in codes[firsts].tolist()] for codes, names in values), strict=True)
    labels = np.fromiter((row if len(parts) > 1 else row[0] for row in rows), dtype=object)
    labels[is_blank[firsts]] = None
    return np.asarray(labels[state])


def _value(name: Hashable) -> Hashable:
    """A number is a number, whether it is written 3 or 3.0."""
    if isinstance(name, str) and _NUMERAL.fullmatch(name):
        name = float(name)
    return int(name) if isinstance(name, float) and name.is_integer() else name
