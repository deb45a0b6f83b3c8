"""Random transitions without locality, on which a sparse factorisation fills in."""

from typing import Any

import numpy as np

from safedp_opt._model.types import sp

_ACTIONS, _BRANCHES = 4, 5
_SUCCESS, _HIGHEST_RISK = 0.01, 0.002


def garnet(n: int, seed: int) -> dict[str, Any]:
    """States 0 to n − 1 go on; n is the target and n + 1 is forbidden."""
    rng = np.random.default_rng(seed)
    pairs, width = _ACTIONS * n, _BRANCHES + 2
    probabilities = np.full((pairs, width), _SUCCESS)
    risk = probabilities[:, -1] = _HIGHEST_RISK * rng.random(pairs)
    probabilities[:, :_BRANCHES] = rng.dirichlet(np.ones(_BRANCHES), pairs) * (1 - _SUCCESS - risk)[:, None]
    successors = np.empty((pairs, width), dtype=np.int32)
    successors[:, :_BRANCHES] = rng.integers(0, n, (pairs, _BRANCHES))
    successors[:, _BRANCHES:] = n, n + 1
    entries = (
        probabilities.ravel(),
        successors.ravel(),
        np.arange(0, pairs * width + 1, width, dtype=np.int32),
    )
    return {
        "transitions": sp.csr_array(entries, shape=(pairs, n + 2)),
        "pair_state": np.arange(pairs) // _ACTIONS,
        "cost": 1 + rng.random(pairs),
        "target": n,
        "forbidden": n + 1,
        "start": 0,
    }
