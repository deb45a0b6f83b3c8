"""The values of a model checker's variables, state by state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def compact(values: NDArray[np.int64]) -> NDArray[Any]:
    """The values in the smallest signed type that holds them."""
    low, high = int(values.min()), int(values.max())
    return values.astype(np.min_scalar_type(min(low, -1 - high, -1)))
