"""Gauss-Seidel sweeps, compiled. On a triangular system, one sweep is the solution."""

from functools import cached_property

import numpy as np

from safedp_opt._model.types import Floats, Ints, Sparse


class Sweeps:
    """For a square `system` with its diagonal stored. Rows are taken in `order`, by default their own."""

    def __init__(self, system: Sparse, order: Ints | None = None, backwards: bool = False) -> None:
        from pyamg.relaxation import relaxation  # small models never need it

        system.indices = system.indices.astype(np.int32, copy=False)
        system.indptr = system.indptr.astype(np.int32, copy=False)
        self.system, self._order, self._backwards, self._relaxation = system, order, backwards, relaxation

    @cached_property
    def transposed(self) -> "Sweeps":
        return Sweeps(self.system.T.tocsr(), self._order, not self._backwards)

    def run(self, x: Floats, rhs: Floats, count: int = 1) -> Floats:
        """In place."""
        direction, rhs = "backward" if self._backwards else "forward", np.ascontiguousarray(rhs, dtype=float)
        if self._order is None:
            self._relaxation.gauss_seidel(self.system, x, rhs, count, direction)
        else:
            self._relaxation.gauss_seidel_indexed(self.system, x, rhs, self._order, count, direction)
        return x

    def solve(self, rhs: Floats, transposed: bool) -> Floats:
        """Exact if each row refers only to those before it."""
        return (self.transposed if transposed else self).run(np.zeros(len(rhs)), rhs)
