"""Sparse matrices from arrays that are known to fit.

SciPy's constructors check their arguments, which on a few thousand entries takes ten times as long as a
product. A solve makes hundreds of matrices.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._markov.arrays import ranges_and_ends
from safedp_opt._model.sums import Pairwise
from safedp_opt._model.types import Floats, Ints, Sparse, sp

_FEW_ENTRIES = 8000
_ONE = np.ones(1)
_MOST_INT32 = 2**31 - 1
_BLANK = vars(sp.csr_array((1, 1)))
_IS_KNOWN = _BLANK.keys() == {"_shape", "maxprint", "data", "indices", "indptr"}
"""Whether this release of SciPy keeps nothing else in a matrix. If it does, it must make its own."""


def _assembled(kind: Any, data: NDArray[Any], indices: Ints, indptr: Ints, shape: tuple[int, int]) -> Any:
    index = np.int32 if max(len(data), *shape) <= _MOST_INT32 else np.int64
    indices, indptr = indices.astype(index, copy=False), indptr.astype(index, copy=False)
    if not _IS_KNOWN:
        return kind((data, indices, indptr), shape)
    matrix = object.__new__(kind)
    vars(matrix).update(_BLANK, _shape=shape, data=data, indices=indices, indptr=indptr)
    return matrix


def csr(data: NDArray[Any], indices: Ints, indptr: Ints, columns: int) -> Sparse:
    """It shares the arrays. Its indices have 32 bits where that suffices."""
    matrix: Sparse = _assembled(sp.csr_array, data, indices, indptr, (len(indptr) - 1, int(columns)))
    return matrix


def with_data(matrix: Sparse, data: NDArray[Any]) -> Sparse:
    """Other entries in the same places, whose indices are shared."""
    return csr(data, matrix.indices, matrix.indptr, matrix.shape[1])


def flipped(matrix: Sparse) -> "sp.csc_array[Any]":
    """`matrix.T`, which shares its arrays."""
    columns: sp.csc_array[Any] = _assembled(
        sp.csc_array, matrix.data, matrix.indices, matrix.indptr, matrix.shape[::-1]
    )
    return columns


def transposed(matrix: Sparse) -> Sparse:
    """`matrix.T`, stored by rows."""
    columns = matrix.tocsc()
    return csr(columns.data, columns.indices, columns.indptr, matrix.shape[0])


def by_entry(matrix: Sparse, by_row: NDArray[Any]) -> NDArray[Any]:
    """That of each entry's row."""
    return by_row.repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def row_sums(matrix: Sparse, data: NDArray[Any]) -> Floats:
    """Of other entries in the same places. Moved to one column, they need no long vector of ones."""
    column = csr(data.astype(float, copy=False), np.zeros(len(data), np.int32), matrix.indptr, 1)
    return Pairwise(column) @ _ONE


def row_block(matrix: Sparse, low: int, high: int) -> Sparse:
    """Rows low:high, which share its entries."""
    entries = slice(matrix.indptr[low], matrix.indptr[high])
    offsets = matrix.indptr[low : high + 1] - entries.start
    return csr(matrix.data[entries], matrix.indices[entries], offsets, matrix.shape[1])


def rows_of(matrix: Sparse, rows: Ints) -> Sparse:
    """`matrix[rows]`. SciPy's takes longer to read its argument than to copy a few thousand entries."""
    if len(rows) * len(matrix.data) > _FEW_ENTRIES * matrix.shape[0]:
        return matrix[rows]
    entries, ends = ranges_and_ends(matrix.indptr, rows)
    return csr(matrix.data[entries], matrix.indices[entries], ends, matrix.shape[1])
