"""Reduce relative safety to an unconstrained MDP.

The distributions π over a state's actions with Σ π (K − qL) ≤ 0 form a polytope. Its vertices (corners) are
the single actions that meet the bound, and the mixtures of one action above it and one below it that meet it
exactly. The policies of the MDP with those vertices as its actions are exactly the relatively safe policies
of the model.
"""

import numpy as np

from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ranges
from safedp_opt._model.errors import ModelError
from safedp_opt._model.types import Floats, Ints, Sparse, sp

_MOST_CORNERS = 50_000_000


def corners(process: Process, excess: Floats) -> tuple[Ints, Sparse]:
    """Return the state of each vertex, and a (vertices, pairs) matrix of their mixing probabilities."""
    single = np.flatnonzero(excess <= 0)
    below = np.flatnonzero(excess < 0)
    above = np.flatnonzero(excess > 0)
    offsets = np.searchsorted(process.owner[below], np.arange(process.size + 1))
    partners = np.diff(offsets)[process.owner[above]]
    if partners.sum() > _MOST_CORNERS:
        raise ModelError(
            f"relative safety needs {partners.sum():,} mixtures of two actions on this model, over the "
            f"limit of {_MOST_CORNERS:,}. Remove dominated actions, or add --deterministic."
        )
    risky, safe = np.repeat(above, partners), below[ranges(offsets, process.owner[above])]
    span = excess[risky] - excess[safe]
    owner = process.owner[np.concatenate([single, risky])]
    order = np.argsort(owner, kind="stable")
    row = np.empty(len(order), dtype=np.int32)
    row[order] = np.arange(len(order))
    mixed = row[len(single) :]
    shares = np.concatenate([np.ones(len(single)), -excess[safe] / span, excess[risky] / span])
    entries = (np.concatenate([row, mixed]), np.concatenate([single, risky, safe]).astype(np.int32))
    return owner[order], sp.csr_array((shares, entries), shape=(len(order), process.pairs))
