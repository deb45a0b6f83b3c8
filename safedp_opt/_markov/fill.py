"""What a factorisation would cost, from the shape of a chain's graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._markov.graph import digraph
from safedp_opt._markov.paths import layer_ends
from safedp_opt._markov.process import Process
from safedp_opt._tuning import SECONDS_PER_CUBED_WIDTH

_HUB = 20  # times the mean number of neighbours
_ITERATING_WINS = 4  # planes stay below 2, and lattices in three dimensions pass it at about 3,000 states


class Shape(NamedTuple):
    """The layers of a search along moves in either direction.

    The widest is about the size of the dense block in the factors, and their number sets that of the
    iterations.
    """

    depth: int
    width: int
    entries: int

    @property
    def fills_in(self) -> bool:
        """Whether iterating is cheaper than factorising."""
        return self.width**3 > _ITERATING_WINS * (30 + self.depth) * self.entries

    @property
    def seconds(self) -> float:
        """To factorise."""
        return SECONDS_PER_CUBED_WIDTH * self.width**3


def shape_of(chain: Process) -> Shape:
    """Hubs, such as a state of repair, are left out: eliminated last, each fills only its own row."""
    moves = chain.moves
    neighbours = np.diff(moves.indptr) + np.bincount(moves.indices, minlength=chain.size)
    if (hubs := neighbours > _HUB * neighbours.mean()).any():
        moves = chain.restrict(np.flatnonzero(~hubs))[0].moves
    graph = digraph(moves.indices, moves.indptr)
    source = 0
    if hubs.any():  # the rest may have fallen apart
        label = csgraph.connected_components(graph, directed=False)[1]
        source = int(np.argmax(label == np.bincount(label).argmax()))
    ends = layer_ends(*csgraph.breadth_first_order(graph, source, directed=False))
    return Shape(len(ends) - 1, int(np.diff(ends).max()), chain.moves.nnz)
