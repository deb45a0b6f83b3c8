"""The kernels of modified policy iteration: Gauss-Seidel sweeps over the states in their own order.

A matrix comes as its three CSR arrays, with self-loops divided out. `costs` and `values` have two columns,
one for each measure.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._markov.kernels import Kernel
from safedp_opt._model.types import Floats, Ints, Sparse


def arrays_of(matrix: Sparse) -> tuple[NDArray[Any], NDArray[Any], Floats]:
    """The indices are unsigned, since Numba tests each signed one for being negative."""
    offsets, successors = (x.view(f"u{x.itemsize}") for x in (matrix.indptr, matrix.indices))
    return offsets, successors, matrix.data


@Kernel
def improve(
    offsets: Ints,
    successors: Ints,
    chances: Floats,
    first: Ints,
    costs: Floats,
    weights: Floats,
    policy: Ints,
    values: Floats,
    noise: float,
) -> float:
    """Give each state the pair of least weighted value, and its values. Return the largest weighted change.

    A state keeps its pair unless another is better by a relative `noise`.
    """
    largest = 0.0
    for state in range(len(policy)):
        held, least, value, other = policy[state], np.inf, 0.0, 0.0
        for k in range(first[state], first[state + 1]):
            own, own_other = costs[k, 0], costs[k, 1]
            for entry in range(offsets[k], offsets[k + 1]):
                own += chances[entry] * values[successors[entry], 0]
                own_other += chances[entry] * values[successors[entry], 1]
            score = weights[0] * own + weights[1] * own_other
            if k == held:
                score -= noise * abs(score)
            if score < least:
                least, value, other, policy[state] = score, own, own_other, k
        change = weights[0] * (value - values[state, 0]) + weights[1] * (other - values[state, 1])
        values[state, 0], values[state, 1], largest = value, other, max(largest, abs(change))
    return largest


@Kernel
def evaluate(
    offsets: Ints, successors: Ints, chances: Floats, costs: Floats, values: Floats, sweeps: int
) -> tuple[float, float]:
    """Sweep V ← c + QV on a chain. Return the largest change of each measure in the last sweep."""
    largest = other_largest = 0.0
    for _ in range(sweeps):
        largest = other_largest = 0.0
        for state in range(len(offsets) - 1):
            value, other = costs[state, 0], costs[state, 1]
            for entry in range(offsets[state], offsets[state + 1]):
                value += chances[entry] * values[successors[entry], 0]
                other += chances[entry] * values[successors[entry], 1]
            largest = max(largest, abs(value - values[state, 0]))
            other_largest = max(other_largest, abs(other - values[state, 1]))
            values[state, 0], values[state, 1] = value, other
    return largest, other_largest


@Kernel
def push(
    offsets: Ints, successors: Ints, chances: Floats, waiting: Floats, arrived: Floats, least: float
) -> bool:
    """Move each `waiting` probability above `least` to `arrived`, and on to its successors' `waiting`.

    The sweep goes backwards, which is with the drift. Returns whether anything was moved.
    """
    has_moved = False
    for state in range(len(waiting) - 1, -1, -1):
        flow = waiting[state]
        if flow > least:
            arrived[state] += flow
            waiting[state], has_moved = 0.0, True
            for entry in range(offsets[state], offsets[state + 1]):
                waiting[successors[entry]] += chances[entry] * flow
    return has_moved
