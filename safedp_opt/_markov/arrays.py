"""Small array kernels that the searches share."""

import numpy as np

from safedp_opt._model.types import Floats, Sparse, sp


def row_block(matrix: Sparse, low: int, high: int) -> Sparse:
    """Rows low:high, at a fraction of the cost of slicing."""
    entries = slice(matrix.indptr[low], matrix.indptr[high])
    parts = (matrix.data[entries], matrix.indices[entries], matrix.indptr[low : high + 1] - entries.start)
    return sp.csr_array(parts, shape=(high - low, matrix.shape[1]))


def ratio(total: Floats | float, each: Floats) -> Floats:
    """`total / each`; infinite where `each` is not positive."""
    result = np.full(len(each), np.inf)
    with np.errstate(over="ignore"):
        np.divide(total, each, out=result, where=each > 0)
    return result
