"""The columns of a table that mark its rows, as `done` does, and those that only look as if they did."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safedp_opt._model.builders.flags import truth_of
from safedp_opt._model.builders.headings import flag_that_goes_on, possible_role, speaks_of_ending
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.types import Mask


class Ending(NamedTuple):
    rank: int
    heading: str
    rows: Mask

    @property
    def is_termination(self) -> bool:
        """Unlike `terminated`, `done` may also be true where a step limit cut the run short."""
        return "terminat" in self.heading.lower()


class Marks(NamedTuple):
    ending: Ending | None
    spent: set[int]
    """The columns that hold no amounts."""
    incidental: set[int]
    """Those that are kept as resources, but are no candidates for the cost."""


def read_marks(table: Table, columns: list[int], goes_on: Mask, notes: list[str]) -> Marks:
    """`goes_on` marks the rows that lead to neither a target nor a forbidden state."""
    look_alikes = []
    endings, spent, incidental = list[Ending](), set[int](), set[int]()
    for k in columns:
        (role, rank), heading = possible_role(table.header[k]), quoted(table.header[k])
        flags = table.flags(k) if role in ("done", "truncated") else None
        if role == "done" and flags is None:
            if not table.is_numeric(k) and table.rows(goes_on).sample(k):
                raise ModelError(
                    f"column {heading} holds {listed(table.sample(k), 3)}. To end runs, write true and false "
                    "in it. If it ends none, head it 'note'."
                )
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
            look_alikes.append(k)
    ending = _deciding(table, endings, notes) if endings else None
    for k in look_alikes:
        if not table.verbatim:
            _check_ends_nothing(table.rows(goes_on if ending is None else goes_on & ~ending.rows), k)
        notes.append(
            f"Column {quoted(table.header[k])} looks like a flag for the end of a run, but ends none."
        )
    return Marks(ending, spent, incidental)


def _check_ends_nothing(going_on: Table, column: int) -> None:
    """A flag such as `finished` is harmless only if it would end none of the rows after which runs go on."""
    heading = going_on.header[column]
    codes, cells = going_on.distinct(column)
    ends = np.array([truth_of(cell) is (not flag_that_goes_on(heading)) for cell in cells], dtype=bool)[codes]
    if ends.any():
        raise ModelError(
            f"{going_on.row(int(ends.argmax()))}: column {quoted(heading)} may say that the run ends here. "
            f"If so, head it 'done', with true in the rows that end the run. {how_to_keep(heading)}"
        )


def check_not_truncated(table: Table, ending: Ending) -> None:
    for heading, flags in _truncations(table):
        if not ending.is_termination and (flags & ending.rows).any():
            raise ModelError(
                f"{table.row(int(np.argmax(flags & ending.rows)))}: both {quoted(ending.heading)} and "
                f"{quoted(heading)} are true, so only a step limit may have ended the run. Add a column "
                "'terminated' that is true where the model itself ends it."
            )


def truncated_rows(table: Table) -> Mask:
    none = np.zeros(len(table.row_labels), dtype=bool)
    return np.asarray(np.any([none, *(flags for _, flags in _truncations(table))], axis=0))


def _truncations(table: Table) -> Iterator[tuple[str, Mask]]:
    for k, heading in enumerate(table.header):
        if possible_role(heading)[0] == "truncated" and (flags := table.flags(k)) is not None:
            yield heading, flags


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
