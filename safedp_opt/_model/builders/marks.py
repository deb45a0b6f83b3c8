"""The columns of a table that mark its rows, as `done` does, and those that only look as if they did."""

from typing import NamedTuple

import numpy as np

from safedp_opt._model.builders.headings import possible_role, speaks_of_ending
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Mask


class Ending(NamedTuple):
    rank: int
    heading: str
    rows: Mask


class Marks(NamedTuple):
    ending: Ending | None
    spent: set[int]
    """The columns that hold no amounts."""
    incidental: set[int]
    """Those that are kept as resources, but are no candidates for the cost."""


def read_marks(table: Table, columns: list[int], notes: list[str]) -> Marks:
    endings, spent, incidental = list[Ending](), set[int](), set[int]()
    for k in columns:
        (role, rank), heading = possible_role(table.header[k]), quoted(table.header[k])
        flags = table.flags(k) if role in ("done", "truncated") else None
        if role == "done" and flags is None:
            notes.append(f"Column {heading} ends no run, since it holds more than true and false.")
        elif role == "done" and table.verbatim:
            notes.append(
                f"Column {heading} is a resource and ends no run, since the table is just as safedp writes "
                "one. To end the run there, write true and false in place of 1.0 and 0.0."
            )
        elif role == "done" and flags is not None:
            endings.append(Ending(rank, table.header[k], flags))
            spent.add(k)
        elif role == "outcome" or flags is not None:
            (incidental if table.holds_numbers(k) else spent).add(k)
            if k in spent:
                notes.append(f"Column {heading} is not read, since a resource needs a number in every row.")
            if flags is not None and flags.any():
                notes.append(
                    f"Column {heading} ends no run: a step limit is no part of a model. See --horizon."
                )
        elif speaks_of_ending(table.header[k]) and table.holds_truths(k):
            notes.append(
                f"Column {heading} looks like a flag for the end of a run, but ends none. If it should, "
                "head it 'done', with true in the rows that end the run."
            )
    return Marks(_deciding(table, endings, notes) if endings else None, spent, incidental)


def how_to_keep(heading: str) -> str:
    return f"To keep the column as a resource, head it {quoted(f'resource {heading}')}."


def _deciding(table: Table, endings: list[Ending], notes: list[str]) -> Ending:
    """Beside `terminated`, `done` also counts the runs that a step limit cut short."""
    first, *rest = sorted(endings, key=lambda ending: ending.rank)
    for other in rest:
        differs, both = other.rows != first.rows, f"{quoted(first.heading)} and {quoted(other.heading)}"
        if differs.any() and other.rank == first.rank:
            raise ModelError(
                f"{table.row(int(np.argmax(differs)))}: the columns {both} differ, and each could end "
                "the run. Rename or remove one."
            )
        notes.append(
            f"The columns {both} {'differ' if differs.any() else 'agree'}; only the first ends the run, and "
            f"the second is not read. {how_to_keep(other.heading)}"
        )
    return first
