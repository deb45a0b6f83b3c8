"""What a factorisation would cost, from the shape of a chain's graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._markov.graph import digraph
from safedp_opt._markov.paths import layer_ends
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Ints
from safedp_opt._tuning import SECONDS_PER_CUBED_WIDTH, SECONDS_PER_ENTRY

_HUB = 5  # times the mean number of neighbours
_FEW_LAYERS = 25
_CALLS = 20_000  # entries that take an iteration as long as its calls do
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
        return self.width**3 > _ITERATING_WINS * (30 + self.depth) * (self.entries + _CALLS)

    @property
    def is_mixed(self) -> bool:
        """Whether a few moves lead nearly anywhere."""
        return self.depth <= _FEW_LAYERS

    @property
    def seconds(self) -> float:
        """To factorise."""
        return SECONDS_PER_CUBED_WIDTH * self.width**3 + SECONDS_PER_ENTRY * self.entries


def shape_of(chain: Process, members: Ints) -> Shape:
    """Of the strong component with these `members`, which is nearly all of the chain.

    Hubs, such as a state of repair, are left out of the search. Eliminated last, each adds only itself.
    """
    moves, source = chain.moves, int(members[0])
    neighbours = np.diff(moves.indptr) + np.bincount(moves.indices, minlength=chain.size)
    if (hubs := neighbours > _HUB * neighbours.mean()).any():  # the rest may fall apart
        moves = chain.restrict(np.flatnonzero(~hubs))[0].moves
        label = csgraph.connected_components(digraph(moves.indices, moves.indptr), directed=False)[1]
        source = int(np.argmax(label == np.bincount(label).argmax()))
    for directed in (True, False):  # the first is quicker, and tells a well-mixed chain
        found = csgraph.breadth_first_order(digraph(moves.indices, moves.indptr), source, directed)
        ends = layer_ends(*found)
        shape = Shape(len(ends) - 1, int(np.diff(ends).max() + hubs.sum()), chain.moves.nnz)
        if shape.fills_in and shape.is_mixed:
            break
    return shape
