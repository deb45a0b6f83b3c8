"""Corner to corner on a slippery square with scattered hazards: long paths, local transitions."""

from typing import Any

import numpy as np

from safedp_opt._model.types import sp

_HAZARD_SHARE = 0.05
_TURNS, _TURN_PROBABILITIES = (0, 1, 3), (0.9, 0.05, 0.05)  # quarter turns clockwise


def grid(width: int, seed: int) -> dict[str, Any]:
    """State row × width + column. Actions 0 to 3 go east, south, west and north; walls block a move."""
    size = width * width
    cell = np.arange(size, dtype=np.int32)
    row, column = np.divmod(cell, width)
    near_a_corner = np.minimum(row + column, 2 * (width - 1) - row - column) <= 2
    hazard = (np.random.default_rng(seed).random(size) < _HAZARD_SHARE) & ~near_a_corner
    neighbours = np.column_stack(
        [
            cell + (column < width - 1),
            np.where(row < width - 1, cell + width, cell),
            cell - (column > 0),
            np.where(row > 0, cell - width, cell),
        ]
    )
    successors = neighbours[:, np.add.outer(np.arange(4), _TURNS) % 4].ravel()
    entries = (
        np.tile(_TURN_PROBABILITIES, 4 * size),
        successors,
        np.arange(0, 12 * size + 1, 3, dtype=np.int32),
    )
    return {
        "transitions": sp.csr_array(entries, shape=(4 * size, size)),
        "pair_state": np.repeat(cell, 4),
        "cost": np.ones(4 * size),
        "target": size - 1,
        "forbidden": hazard,
        "start": 0,
        "coordinates": np.column_stack([row, column]),
    }
