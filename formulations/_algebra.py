"""Sparse arrays as Pyomo expressions, built the fast way, and Pyomo values as arrays."""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from safedp_opt._model.types import Floats, Sparse, sp

Duals = dict[Any, float]


Reading = tuple[Floats | None, Floats | None, Floats | None]
"""What a solved LP says: the flow, the potential and the prices. A solver without duals leaves some out."""


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The garbage collector would triple the time to build a large model."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def building(name: str) -> Iterator[Any]:
    with collector_paused():
        yield pyo.ConcreteModel(name=name)


def rows_of(matrix: Any, *variables: Any) -> Callable[[int], Any]:
    """i ↦ Σ_j matrix[i, j] · variables[j], with the variables of several components side by side."""
    rows = sp.csr_array(matrix)
    columns = [variable for component in variables for variable in component.values()]
    offsets, indices, entries = rows.indptr.tolist(), rows.indices.tolist(), rows.data.tolist()

    def row(i: int) -> Any:
        span = slice(offsets[i], offsets[i + 1])
        terms = [columns[j] for j in indices[span]]
        # Pyomo rejects a constraint without variables, so an empty row gets one with a zero coefficient.
        return LinearExpression(linear_coefs=entries[span] or [0.0], linear_vars=terms or columns[:1])

    return row


def beside(*blocks: Any) -> Sparse:
    return sp.csr_array(sp.hstack(list(blocks)))


def dot(coefficients: Floats, variables: Any) -> Any:
    return rows_of(sp.csr_array(coefficients[None]), variables)(0) if len(coefficients) else 0.0


def values_of(variables: Iterable[Any]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def duals_of(constraints: Iterable[Any], duals: Duals) -> Floats:
    return np.array([duals.get(constraint, 0.0) for constraint in constraints], dtype=float)
