"""Sums and differences that keep the digits of the user's numbers.

SciPy and BLAS add in sequence, and 100,000 equal terms then lose four digits. NumPy adds pairwise.
"""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.types import Floats, Ints, Sparse

SHORT_ROW = 128  # terms, whose sum in sequence is still right but for `ROUNDING`


class Pairwise:
    """A matrix whose product with a vector adds each long row pairwise."""

    def __init__(self, rows: Sparse) -> None:
        self._rows, self._long = rows, ((rows.indptr[1:] - rows.indptr[:-1]) > SHORT_ROW).nonzero()[0]
        self._part = rows[self._long] if 0 < len(self._long) < rows.shape[0] else rows

    def __matmul__(self, vector: NDArray[Any]) -> Floats:
        sums: Floats = self._rows @ vector.astype(float, copy=False)
        if self._long.size:
            terms = self._part.data * vector[self._part.indices]
            sums[self._long] = np.add.reduceat(terms, self._part.indptr[:-1])
        return sums


def dot(weights: Floats, amounts: Floats) -> float:
    return float((weights * amounts).sum())


def by_group(group: Ints, terms: Floats) -> Floats:
    """The sum of each. The groups are numbered from zero, and none is empty."""
    counts = np.bincount(group)
    return np.add.reduceat(terms[np.argsort(group, kind="stable")], counts.cumsum() - counts)


def complement(whole: float, part: float) -> float:
    """In decimals, so that 1 − 0.999999 keeps all its digits."""
    return float(Decimal(repr(whole)) - Decimal(repr(float(part)))) + 0.0 if whole else 0.0 - part
