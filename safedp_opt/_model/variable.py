"""A variable of the states, or a part of a policy's memory: what a plot draws and a decision tree tests."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Floats, Ints

_MOST_GAPS = 3  # for each value, that whole numbers may leave and still be drawn to scale


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    codes: Ints
    """By item: which of the `size` values it has, or −1 if none."""
    size: int
    text: Callable[[int], str]
    numbers: Floats | None = None
    """By code, rising; None if the values are names."""
    is_time: bool = False
    downwards: bool = False
    remark: str = ""
    """For its axis."""

    @classmethod
    def of_numbers(cls, title: str, values: NDArray[Any], **kind: Any) -> Variable:
        known = np.isfinite(values)
        numbers = np.unique(values[known]).astype(float)
        if len(numbers) > 1 and (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53:
            stride = np.gcd.reduce(np.diff(numbers).astype(np.int64))
            if np.ptp(numbers) / stride < (_MOST_GAPS + 1) * len(numbers):
                numbers = np.arange(numbers[0], numbers[-1] + 1, stride)
        codes = np.where(known, np.searchsorted(numbers, values), -1)
        return cls(title, codes, len(numbers), lambda code: _digits(numbers[code]), numbers, **kind)

    @classmethod
    def of_names(cls, title: str, codes: Ints, names: Sequence[Hashable]) -> Variable:
        return cls(title, codes, len(names), lambda code: str(names[code]), downwards=True)

    @classmethod
    def of_values(cls, title: str, values: Sequence[Any]) -> Variable:
        codes, distinct = Coded.of(values)
        if all(map(is_number, distinct)):
            return cls.of_numbers(title, np.array(distinct, dtype=float)[codes])
        return cls.of_names(title, codes, distinct)

    def at(self, items: Ints) -> Variable:
        """An item of −1 has no value."""
        return replace(self, codes=np.where(items < 0, -1, self.codes[items]))

    def only(self, kept: Ints) -> Variable:
        """These codes, in this order."""
        renumbered = np.full(self.size + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        return replace(
            self,
            codes=renumbered[self.codes],
            size=len(kept),
            text=lambda code: self.text(int(kept[code])),
            numbers=None if self.numbers is None else self.numbers[kept],
        )

    def in_bins(self, most: int) -> Variable:
        """From the first value that occurs to the last. Neighbours share a code, and go by the first."""
        first, last = self.occurring[[0, -1]]
        width = (last - first) // most + 1
        codes = np.where(self.codes < 0, -1, (self.codes - first) // width)
        return replace(self.only(np.arange(first, last + 1, width)), codes=codes)

    @property
    def occurring(self) -> Ints:
        return np.flatnonzero(np.bincount(self.codes + 1, minlength=self.size + 1)[1:])

    @property
    def caption(self) -> str:
        return f"{self.name} ({self.remark})" if self.remark else self.name

    def valuation(self, code: int) -> str:
        return f"{self.name} = {self.text(code)}" if self.name else self.text(code)


def _digits(number: float) -> str:
    """Just enough of them to give the number back."""
    return repr(float(number) + 0.0).removesuffix(".0")


def is_number(value: object) -> bool:
    is_real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return is_real and abs(value) < 2**63  # type: ignore[arg-type]


def combined(variables: Sequence[Variable]) -> Variable:
    """A name for each combination of their values that occurs."""
    known = np.flatnonzero(np.logical_and.reduce([variable.codes >= 0 for variable in variables]))
    inverse = first = np.zeros(len(known), dtype=np.intp)
    for variable in variables:
        keys = inverse.astype(np.int64) * variable.size + variable.codes[known]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    codes, examples = np.full(len(variables[0].codes), -1), known[first]
    codes[known] = inverse

    def text(code: int) -> str:
        return ", ".join(variable.text(int(variable.codes[examples[code]])) for variable in variables)

    title = ", ".join(variable.name for variable in variables if variable.name)
    return Variable(title, codes, len(examples), text, downwards=True)
