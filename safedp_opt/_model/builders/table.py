"""A table of cells from a DataFrame or a file, read column by column as names or as numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.builders import cells
from safedp_opt._model.builders.flags import truth_of
from safedp_opt._model.builders.headings import is_in_percent, possible_role, role_of, suggestion
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.labels import Coded
from safedp_opt._model.numbers import plain_floats
from safedp_opt._model.types import Floats, Ints, Mask

BLANK = -1
_NAME_ROLES = ("state", "action", "next_state")
_SAMPLE_ROWS = 2_000  # decide the decimal mark; any later cell in doubt is still refused
_WITH_A_UNIT = re.compile(
    r"[A-Z]{3} [+-]?[0-9][0-9.,]*|[+-]?[$€£¥₹]?[0-9][0-9.,]* ?(?:°|/)?[^\W\d_]{1,12}(?:/[^\W\d_]{1,12})?\.?"
)
_DURATION = re.compile(r"(?:[0-9]+ days?,? )?[0-9]+:[0-9:.]+|(?:[0-9]+ ?[a-z]{1,7} ?){2,3}")


@dataclass(frozen=True, eq=False)
class Table:
    header: Sequence[str]
    columns: Sequence[NDArray[Any]]
    row_labels: NDArray[Any]
    """What the user calls each row: its number in a spreadsheet, or its index in a DataFrame."""
    clean_name: Callable[[Any], Hashable | None] = lambda cell: cell
    """From a cell to the name it stands for; None if it is blank."""
    comma_likely: bool = False
    """Semicolons between cells are a sign of decimal commas."""
    verbatim: bool = False
    """Whether each spelling is a name of its own and no column ends the run, as in a table that we wrote."""
    notes: tuple[str, ...] = ()

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Table:
        if not isinstance(frame, pd.DataFrame):
            raise ModelError(f"the table is a {type(frame).__name__}. It must be a pandas DataFrame.")
        labels = frame.index.to_numpy()
        if any(possible_role(name)[0] and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        elif frame.index.nlevels == 1 and set(map(str, labels[:_SAMPLE_ROWS])) & set(map(str, frame.columns)):
            frame = frame.rename_axis("").reset_index(allow_duplicates=True)  # a matrix by state
        frame_columns = (column for _, column in frame.items())
        columns = [c.to_numpy(dtype=None if c.dtype.kind in "iuf" else object) for c in frame_columns]
        table = cls([str(name) for name in frame.columns], columns, labels)
        return table.rows(frame.notna().any(axis=1).to_numpy())

    def rows(self, keep: Mask) -> Table:
        if keep.all():
            return self
        return replace(self, columns=[c[keep] for c in self.columns], row_labels=self.row_labels[keep])

    def in_order(self, rows: Ints) -> Table:
        if (np.diff(rows) > 0).all():
            return self
        return replace(self, columns=[c[rows] for c in self.columns], row_labels=self.row_labels[rows])

    def with_column(self, heading: str, cells: NDArray[Any], note: str) -> Table:
        header, columns = [*self.header, heading], [*self.columns, cells]
        return replace(self, header=header, columns=columns, notes=(*self.notes, note))

    def without(self, columns: Collection[int | None]) -> Table:
        kept = [k for k in range(len(self.header)) if k not in columns]
        return replace(self, header=[self.header[k] for k in kept], columns=[self.columns[k] for k in kept])

    def followed_by(self, other: Table) -> Table:
        """With the rows of another part of the same table below its own."""
        columns = [np.concatenate(parts) for parts in zip(self.columns, other.columns, strict=True)]
        return replace(self, columns=columns, row_labels=np.concatenate([self.row_labels, other.row_labels]))

    def with_zeros(self, columns: Collection[int]) -> Table:
        """With 0 in the blank cells of these columns."""
        filled = list(self.columns)
        for k in columns:
            codes, distinct = self.distinct(k)
            filled[k] = np.where(np.array(list(map(is_blank, distinct)), dtype=bool)[codes], 0, filled[k])
        return replace(self, columns=filled)

    def row(self, position: int) -> str:
        return f"row {self.row_labels[position]}"

    def find(self, role: str) -> int | None:
        """The column that has one of the role's usual headings."""
        return self.likeliest(role) if role in map(role_of, self.header) else None

    def likeliest(self, role: str) -> int | None:
        """As `find`; failing that, the column that another program would head so."""
        found = self._candidates(role)
        if len(found) > 1:
            names = listed(self.header[k] for k in found)
            raise ModelError(f"the columns {names} could each be the {role}. Rename or remove all but one.")
        return found[0] if found else None

    def _candidates(self, role: str) -> list[int]:
        ranks = {k: rank for k, (has, rank) in enumerate(map(possible_role, self.header)) if has == role}
        return [k for k in ranks if ranks[k] == min(ranks.values())]

    def require(self, role: str) -> int:
        found = self.likeliest(role)
        if found is None:
            raise ModelError(
                f"there is no {role!r} column; the columns are {listed(self.header)}."
                f"{suggestion(role, self.header)} Add one, or rename one to {role!r}."
            )
        return found

    def names(self, *columns: int) -> Coded:
        """The names in the columns, one column after the other, numbered as they first appear, or BLANK."""
        parts = [self.columns[k] for k in columns]
        alike = len({part.dtype for part in parts}) == 1
        try:
            raw, distinct = pd.factorize(np.concatenate(parts, dtype=None if alike else object))
        except TypeError as error:
            raise ModelError("state and action names must be hashable: use tuples, not lists.") from error
        labels = list(map(self.clean_name, distinct.tolist()))
        if not alike and parts[0].dtype.kind in "iu":  # pandas reads 1 as "1" in a column with "home"
            as_text = {str(label): label for label in labels if isinstance(label, int)}
            labels = [as_text.get(label, label) if isinstance(label, str) else label for label in labels]
        named = Coded.of(label for label in labels if label is not None)
        named = named if self.verbatim else named.respelt()
        codes = np.full(len(labels) + 1, BLANK, dtype=np.int32)
        codes[np.flatnonzero([label is not None for label in labels])] = named.codes
        return Coded(codes[raw], named.names)

    def filled_names(self, column: int) -> Coded:
        names = self.names(column)
        self.check_filled(column, names.codes)
        return names

    def check_filled(self, column: int, codes: Ints) -> None:
        if (codes == BLANK).any():
            raise ModelError(
                f"{self.row(int(np.argmax(codes == BLANK)))}: the {quoted(self.header[column])} cell is "
                "blank. Fill it in on every row, or delete the row."
            )

    def numbers(self, column: int) -> Floats:
        values = self.columns[column]
        if values.dtype.kind in "iuf" and np.isfinite(values).all():
            return values.astype(float)
        texts = values.tolist()
        numbers = plain_floats(texts) if set(map(type, texts)) == {str} else None
        if numbers is not None and (
            self._style.decimal_mark == "."
            or not any(map(cells.may_be_thousands, set(values[abs(numbers) >= 1])))
        ):
            return numbers
        codes, distinct = self.distinct(column)
        self._check_one_currency(column, distinct)
        numbers = np.empty(len(distinct))
        for k, cell in enumerate(distinct):
            try:
                if is_blank(cell):
                    raise ModelError(" is blank. Fill it in on every row; write 0 if that is meant.")
                numbers[k] = self._style.parse(cell, "")
            except ModelError as error:
                where = self.row(int(np.argmax(codes == k)))
                raise ModelError(f"{where}: the {quoted(self.header[column])} cell{error}") from None
        return numbers[codes]

    def amounts(self, column: int) -> Floats:
        """Under a heading such as "loss (%)" the unit is the percent, so both 10 and 10% are 10."""
        if not is_in_percent(self.header[column]) or self.columns[column].dtype.kind in "iuf":
            return self.numbers(column)
        columns = list(self.columns)
        columns[column] = np.frompyfunc(cells.without_percent_sign, 1, 1)(columns[column])
        return replace(self, columns=columns).numbers(column)

    def legible_amounts(self, column: int) -> Floats:
        """For rows that need not be filled in: a cell that holds no number counts as zero."""
        amounts, filled = np.zeros(len(self.row_labels)), self.nonzero(column)
        amounts[filled] = self.rows(filled).amounts(column)
        return amounts

    def probabilities(self, column: int) -> Floats:
        """Under a heading with a % sign, 20 is 20%. A wrong guess cannot pass the check of the sums."""
        numbers = self.numbers(column)
        in_percent = is_in_percent(self.header[column]) and numbers.max(initial=0) > 1
        return numbers / 100 if in_percent else numbers

    def flags(self, column: int) -> Mask | None:
        """None if it holds amounts or text. A blank is false only where no cell says so."""
        codes, distinct = self.distinct(column)
        truths, blanks = list(map(truth_of, distinct)), list(map(is_blank, distinct))
        odd = [k for k, truth in enumerate(truths) if truth is None and not blanks[k]]
        if odd and (set(truths) == {None} or all(map(cells.looks_numeric, self.sample(column)))):
            return None
        if odd := odd or [k for k, blank in enumerate(blanks) if blank and False in truths]:
            cell = "blank" if blanks[odd[0]] else quoted(distinct[odd[0]])
            raise ModelError(
                f"{self.row(int(np.argmax(codes == odd[0])))}: the {quoted(self.header[column])} cell is "
                f"{cell}. Write true or false; if the column ends no run, head it 'note'."
            )
        return np.array(list(map(bool, truths)), dtype=bool)[codes]

    def true_cells(self, column: int) -> Mask:
        """No cell is an error."""
        codes, distinct = self.distinct(column)
        return np.array([truth_of(cell) is True for cell in distinct], dtype=bool)[codes]

    def holds_truths(self, column: int) -> bool:
        filled = self.sample(column)
        return bool(filled) and None not in map(truth_of, filled)

    def holds_numbers(self, column: int) -> bool:
        """In every cell."""
        try:
            self.numbers(column)
        except ModelError:
            return False
        return True

    def nonzero(self, column: int) -> Mask:
        """The cells that hold a number other than zero. No cell is an error."""
        values = self.columns[column]
        if values.dtype.kind in "iuf":
            return np.asarray(np.abs(values) > 0)
        codes, distinct = pd.factorize(np.array(list(map(str, values)), dtype=object))
        return np.array(list(map(cells.is_nonzero, distinct)), dtype=bool)[codes]

    def is_numeric(self, column: int) -> bool:
        """Are at least half of the first filled cells numbers? A slip in one must not hide a column."""
        filled = self.sample(column)
        return bool(filled) and 2 * sum(map(cells.looks_numeric, filled)) >= len(filled)

    def cell_with_a_unit(self, column: int) -> Any:
        """One such as 90 min, if numbers with or without units are half of the column; otherwise None."""
        filled = self.sample(column)
        with_units = [cell for cell in filled if _WITH_A_UNIT.fullmatch(str(cell).strip())]
        amounts = len(with_units) + sum(map(cells.looks_numeric, filled))
        return with_units[0] if with_units and 2 * amounts >= len(filled) else None

    def cell_like_an_amount(self, column: int) -> Any:
        """The first number, number with a unit or duration among the text; None if there is none."""
        for cell in self.sample(column):
            text = str(cell).strip()
            if cells.looks_numeric(cell) or _WITH_A_UNIT.fullmatch(text) or _DURATION.fullmatch(text):
                return cell
        return None

    def sample(self, column: int) -> list[Any]:
        """The first distinct cells that are filled."""
        try:
            return [cell for cell in self.distinct(column)[1][:_SAMPLE_ROWS] if not is_blank(cell)]
        except ModelError:
            return []

    def distinct(self, column: int) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's position among the column's distinct cells, and those cells."""
        try:
            codes, distinct = pd.factorize(self.columns[column], use_na_sentinel=False)
        except TypeError as error:
            raise ModelError(f"column {quoted(self.header[column])} must hold one number a row.") from error
        return codes, distinct.tolist()

    def _check_one_currency(self, column: int, distinct: list[Any]) -> None:
        if len(signs := cells.currencies(distinct)) > 1:
            raise ModelError(f"column {quoted(self.header[column])} mixes {listed(signs)}. Use one currency.")

    @cached_property
    def _style(self) -> cells.NumberStyle:
        names = {k for role in _NAME_ROLES for k in self._candidates(role)}
        marks = cells.decimal_marks(
            cell
            for k, column in enumerate(self.columns)
            if k not in names and role_of(self.header[k]) not in _NAME_ROLES
            for cell in column[:: 1 + len(column) // _SAMPLE_ROWS].tolist()
        )
        if len(marks) == 1:
            return cells.NumberStyle(marks.pop())
        return cells.NumberStyle(None if marks or self.comma_likely else ".")


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True
