"""Loops that NumPy cannot express, compiled by Numba once they have enough work to repay that.

A kernel is a plain function of arrays and numbers. It gives the same result to the last digit whether it is
interpreted or compiled. A call passes an estimate of its work before the function's own arguments.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

Result = TypeVar("Result")

WORK_PER_STATE = 10
"""What a kernel does for one state beside its transitions, counted in entries of a matrix."""
_MOST_INTERPRETED = 2_000_000  # entries of a matrix, which take about as long as to load Numba and a kernel


class Kernel(Generic[Result]):
    _work_so_far = 0.0
    """Of all kernels in this process."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self.interpreted = function

    def __call__(self, work: float, *arguments: Any) -> Result:
        """Run the kernel. `work` estimates the entries of a matrix that this call will visit."""
        Kernel._work_so_far += work
        if Kernel._work_so_far > _MOST_INTERPRETED:
            return self.compiled(*arguments)
        # Python indexes a memoryview three times as fast as an array.
        return self.interpreted(*(x.data if isinstance(x, np.ndarray) else x for x in arguments))

    @cached_property
    def compiled(self) -> Callable[..., Result]:
        import numba

        compiled = numba.njit(self.interpreted, nogil=True, error_model="numpy")
        with contextlib.suppress(RuntimeError):  # with no folder to write to, each process compiles anew
            compiled.enable_caching()
        return compiled  # type: ignore[no-any-return]
