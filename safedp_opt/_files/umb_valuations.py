"""The values of a UMB file's variables, which are packed bit by bit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.umb_archive import Archive, count, damaged, entry, fractions, value_type
from safedp_opt._files.variables import compact
from safedp_opt._model.errors import listed, quoted
from safedp_opt._model.limits import MOST_CELLS, MOST_COLUMNS, check_count

VALUES = "valuations/states/valuations.bin"
_CLASSES = "valuations/states/valuation-to-class.bin"
_MOST_VARIABLES = 100_000
_MOST_BYTES = 4 * MOST_CELLS

Bytes = NDArray[np.uint8]


class _Field(NamedTuple):
    start: int
    """In bits. An optional value follows the bit that says whether it is there."""
    form: str
    bits: int
    offset: int
    optional: bool


def read_variables(archive: Archive, states: int, notes: list[str]) -> dict[str, NDArray[Any]]:
    described = entry(entry(archive.index, "valuations", dict, {}), "states", dict, {})
    classes = [entry(item, "variables", list) for item in entry(described, "classes", list, [])]
    check_count(len(classes), MOST_COLUMNS, "classes of valuations")
    check_count(sum(map(len, classes)), _MOST_VARIABLES, "variables")
    if not classes:
        return {}
    layouts, widths = zip(*map(_layout, classes), strict=True)
    groups = [(layouts[k], members, rows) for k, members, rows in _rows(archive, widths, states)]
    variables: dict[str, NDArray[Any]] = {}
    left_out, room = [], _MOST_BYTES
    for name in dict.fromkeys(name for layout, _, _ in groups for name in layout):
        if room < 0:
            notes.append("The variables' values are too many to keep.")
            return {}
        parts = [_values(rows, layout[name], name) if name in layout else None for layout, _, rows in groups]
        found = [part for part in parts if part is not None]
        if len(found) < len(parts):
            left_out.append(name)
            continue
        variables[name] = np.empty(states, dtype=np.result_type(*{part.dtype for part in found}))
        for (_, members, _), part in zip(groups, found, strict=True):
            variables[name][members] = part
        room -= variables[name].nbytes
    if left_out:
        notes.append(
            f"These variables are left out, as they lack a number or a truth value in some state: "
            f"{listed(left_out)}."
        )
    return variables


def _layout(variables: list[Any]) -> tuple[dict[str, _Field], int]:
    """The fields of one class, and the bytes that they take."""
    fields, start = {}, 0
    for variable in variables:
        start += count(variable, "padding", 2**32, 0)
        if "padding" in variable:
            continue
        name, optional = entry(variable, "name", str), entry(variable, "is-optional", bool, False)
        if name in fields:
            raise damaged(f"index.json lists the variable {quoted(name)} twice")
        field = _Field(start + optional, *value_type(variable), entry(variable, "offset", int, 0), optional)
        fields[name], start = field, field.start + field.bits
    if start % 8:
        raise damaged(f"index.json gives a state's variables {start:,} bits, which are not whole bytes")
    return fields, start // 8


def _rows(archive: Archive, widths: tuple[int, ...], states: int) -> list[tuple[int, Any, Bytes]]:
    """Each class in use, its states, and a row of bytes for each of them."""
    if _CLASSES not in archive.files:
        return [(0, slice(None), archive.array(VALUES, "u1", states * widths[0]).reshape(states, widths[0]))]
    classes = archive.indices(_CLASSES, "<u4", states, len(widths))
    sizes = np.array(widths, dtype=np.int64)[classes]
    data, starts = archive.array(VALUES, "u1", int(sizes.sum())), np.cumsum(sizes) - sizes
    order = np.argsort(classes, kind="stable")
    groups = enumerate(np.split(order, np.cumsum(np.bincount(classes))[:-1]))
    windows = np.lib.stride_tricks.sliding_window_view
    return [(k, members, windows(data, widths[k])[starts[members]]) for k, members in groups if len(members)]


def _values(rows: Bytes, field: _Field, name: str) -> NDArray[Any] | None:
    """None unless every state has a boolean, a float, or an integer that fits 64 bits."""
    start, form, bits, offset, optional = field
    if optional and not _bits(rows, start - 1, 1).all():
        return None
    if form == "rational" and bits and bits % 2 == 0:
        halves = [_words(rows, start, bits // 2, True), _words(rows, start + bits // 2, bits // 2, False)]
        return fractions(np.hstack(halves).view(np.uint8), name)
    if form == "double" and bits == 64:
        return _bits(rows, start, bits).view(np.float64)
    if form not in ("bool", "int", "uint"):
        return None
    words = _words(rows, start, bits, form == "int")
    if form == "bool":
        return np.asarray(words.any(axis=1))
    values = words[:, 0].view(np.int64 if form == "int" else np.uint64)
    if bits > 64 and (words[:, 1:].view(np.int64) != (values[:, None] >> 63 if form == "int" else 0)).any():
        return None
    if not -(2**63) <= int(values.min()) + offset <= int(values.max()) + offset < 2**63:
        return None
    return compact((words[:, 0] + np.uint64(offset % 2**64)).view(np.int64))


def _words(rows: Bytes, start: int, bits: int, signed: bool) -> NDArray[np.uint64]:
    """An integer of any width in each row, as 64-bit words with the least first."""
    words = [_bits(rows, start + k, min(64, bits - k)) for k in range(0, max(bits, 1), 64)]
    if signed and (spare := -bits % 64):
        words[-1] = (words[-1].view(np.int64) << spare >> spare).view(np.uint64)
    return np.column_stack(words) if len(words) > 1 else words[0][:, None]


def _bits(rows: Bytes, start: int, bits: int) -> NDArray[np.uint64]:
    """At most 64 bits of each row."""
    values = np.zeros(len(rows), dtype=np.uint64)
    for byte in range(start // 8, (start + bits + 7) // 8):
        column, shift = rows[:, byte].astype(np.uint64), 8 * byte - start
        values |= column << np.uint64(shift) if shift >= 0 else column >> np.uint64(-shift)
    values &= np.uint64(2**bits - 1)
    return values
