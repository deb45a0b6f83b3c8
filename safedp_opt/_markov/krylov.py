"""Iterative solves of x = b + Jx, for chains whose factors would fill in."""

from itertools import pairwise

import numpy as np
from scipy.sparse import linalg

from safedp_opt._markov.arrays import row_block
from safedp_opt._model.types import Floats, Sparse

_BLOCKS = 8
_SMALLEST_BLOCK = 2000  # rows
_MOST_STEPS = 700


class Krylov:
    """BiCGSTAB on the fixed point of two block Gauss-Seidel sweeps.

    A sweep costs one product with J and gains more. Taking two per step halves the vector work.
    """

    def __init__(self, jumps: Sparse, backwards: bool) -> None:
        self.jumps = jumps
        size = jumps.shape[0]
        count = min(max(size // _SMALLEST_BLOCK, 1), _BLOCKS)
        edges = np.linspace(0, size, count + 1).astype(int).tolist()
        self._blocks = [(slice(low, high), row_block(jumps, low, high)) for low, high in pairwise(edges)]
        if backwards:
            self._blocks.reverse()

    def _sweep_twice(self, x: Floats, rhs: Floats | None = None) -> Floats:
        """In place."""
        for rows, block in self._blocks * 2:
            x[rows] = block @ x if rhs is None else block @ x + rhs[rows]
        return x

    def solve(self, rhs: Floats, tolerance: float, scale: Floats | float = 1.0) -> Floats | None:
        """To a relative `tolerance`, with each entry measured against `scale`; None if that fails."""
        size = len(rhs)
        if tolerance >= 1 or not rhs.any():
            return np.zeros(size)
        unit = np.abs(rhs / scale).max()

        def product(x: Floats) -> Floats:
            swept = self._sweep_twice(x * scale)
            swept /= scale
            return np.subtract(x, swept, out=swept)

        operator = linalg.LinearOperator((size, size), matvec=product, dtype=float)
        goal = tolerance * float(np.linalg.norm(rhs / scale / unit))
        swept = self._sweep_twice(np.zeros(size), rhs / unit) / scale
        found = None
        for _ in range(3):  # a sparse right-hand side often breaks the first attempt down
            found, failure = linalg.bicgstab(operator, swept, found, rtol=0, atol=goal, maxiter=_MOST_STEPS)
            if failure >= 0 or not np.isfinite(found).all():
                break
        return None if failure or found is None else found * (unit * scale)
