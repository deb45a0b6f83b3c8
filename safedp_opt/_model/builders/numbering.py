"""Number things in the order in which they first appear."""

import numpy as np

from safedp_opt._model.imports import pd
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Ints


def first_rows(numbers: Ints) -> Ints:
    """The row in which each number first appears, where each new one is the largest so far."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def numbered_pairs(state: Ints, action: Coded) -> tuple[Ints, Ints]:
    """Each row's state-action pair, and each pair's first row."""
    pairs = pd.factorize(state.astype(np.int64) * len(action.names) + action.codes)[0]
    return pairs, first_rows(pairs)
