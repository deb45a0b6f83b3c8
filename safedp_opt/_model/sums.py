"""Sums and differences that keep the digits of the user's numbers.

SciPy and BLAS add in sequence, and 100,000 equal terms then lose four digits. NumPy adds pairwise.
"""

import math
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.types import Floats, Ints, Sparse, sp

SHORT_ROW = 128  # terms, whose sum in sequence is still right but for `ROUNDING`
_PIECE = 32
_MOST_STEPS = 10**6  # with more, 1 − 1/n fits many a discount by accident


class Pairwise:
    """A matrix for products with a vector. Long rows are cut into pieces, whose sums are added pairwise."""

    def __init__(self, rows: Sparse) -> None:
        lengths = rows.indptr[1:] - rows.indptr[:-1]
        self._pieces = rows
        self._firsts: Ints | None = None
        if lengths.max(initial=0) > SHORT_ROW:
            counts = np.maximum(-(-lengths // _PIECE), 1)
            self._firsts = firsts = counts.cumsum() - counts
            starts = (rows.indptr[:-1] - _PIECE * firsts).repeat(counts) + _PIECE * np.arange(counts.sum())
            offsets = np.append(starts, rows.indptr[-1]).astype(rows.indptr.dtype)
            self._pieces = sp.csr_array((rows.data, rows.indices, offsets), (len(starts), rows.shape[1]))

    def __matmul__(self, vector: NDArray[Any]) -> Floats:
        sums: Floats = self._pieces @ vector.astype(float, copy=False)
        return sums if self._firsts is None else np.add.reduceat(sums, self._firsts)


def dot(weights: Floats, amounts: Floats) -> float:
    return float((weights * amounts).sum())


def by_group(group: Ints, terms: Floats) -> Floats:
    """The sum of each. The groups are numbered from zero, and none is empty."""
    counts = np.bincount(group)
    return np.add.reduceat(terms[np.argsort(group, kind="stable")], counts.cumsum() - counts)


def complement(whole: float, part: float) -> float:
    """In decimals, so that 1 − 0.999999 keeps all its digits."""
    return float(Decimal(repr(whole)) - Decimal(repr(float(part)))) + 0.0 if whole else 0.0 - part


def stopping_chance(discount: float) -> float:
    """1 − discount, as it was most likely written: a power of two, 1/n, or a decimal of up to 15 digits."""
    own = 1 - float(discount)
    if not own or math.frexp(own)[0] == 0.5:
        return own
    if (steps := round(1 / own)) <= _MOST_STEPS and 1 - 1 / steps == discount:
        return 1 / steps
    return complement(1, discount) if float(f"{discount:.15g}") == discount else own
