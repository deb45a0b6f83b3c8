"""Iterative solves of x = b + Jx, for chains whose factors would fill in."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg

from safedp_opt._model.types import Floats

_MOST_STEPS = 700


def fixed_point(jump: Callable[[Floats], Floats], rhs: Floats, tolerance: float) -> Floats | None:
    """BiCGSTAB to a relative `tolerance`, or None if it fails.

    It runs on x = (b + Jb + J²b) + J³x: as many products as before, and a third of the vector work.
    """
    if tolerance >= 1 or not rhs.any():
        return np.zeros(len(rhs))
    unit = np.abs(rhs).max()
    rhs = rhs / unit
    goal = tolerance * float(np.linalg.norm(rhs))
    rhs = rhs + jump(rhs + jump(rhs))
    operator = linalg.LinearOperator(
        (len(rhs), len(rhs)), matvec=lambda x: x - jump(jump(jump(x))), dtype=float
    )
    solution = None
    for _ in range(3):  # a sparse right-hand side often breaks the first attempt down
        solution, failure = linalg.bicgstab(operator, rhs, solution, rtol=0, atol=goal, maxiter=_MOST_STEPS)
        if failure >= 0 or not np.isfinite(solution).all():
            break
    return None if failure or solution is None else solution * unit
