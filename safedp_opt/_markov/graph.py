"""Questions settled on the graph alone: reachability, components and certain stopping."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._markov.arrays import distinct, ranges
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

_COMPONENTS: WeakKeyDictionary[Process, Ints] = WeakKeyDictionary()


def digraph(indices: Ints, indptr: Ints, lengths: Floats | None = None) -> Sparse:
    """A square matrix with the 32-bit indices that SciPy's graph routines need."""
    size = len(indptr) - 1
    lengths = np.ones(len(indices)) if lengths is None else lengths
    parts = (lengths, indices.astype(np.int32, copy=False), indptr.astype(np.int32, copy=False))
    return sp.csr_array(parts, shape=(size, size))


def _search(indices: Ints, indptr: Ints, sources: Ints) -> tuple[Ints, Ints]:
    """Breadth-first order from all `sources`, and each node's parent (the node count for a source)."""
    root = len(indptr) - 1
    graph = digraph(
        np.append(indices, sources.astype(indices.dtype)), np.append(indptr, indptr[-1] + len(sources))
    )
    order, parent = csgraph.breadth_first_order(graph, root)
    return order[1:].astype(np.intp), parent


def forward(process: Process, sources: Ints) -> tuple[Ints, Ints]:
    return _search(process.moves.indices, process.moves.indptr[process.first], sources)


def backward(process: Process, sinks: Ints) -> tuple[Ints, Ints]:
    return _search(process.owner[process.incoming.indices], process.incoming.indptr, sinks)


def reachable(process: Process, sources: Ints) -> Mask:
    """The states that some policy can visit from `sources`."""
    return mask_of(forward(process, sources)[0], process.size)


def reaching(process: Process, sinks: Ints) -> Mask:
    """The states from which some policy can visit `sinks`."""
    mask = mask_of(sinks, process.size)
    if mask[process.owner].all() or not mask.any():
        return mask
    return mask_of(backward(process, np.flatnonzero(mask))[0], process.size)


def can_exit(process: Process) -> Mask:
    return reaching(process, process.owner[process.exit > 0])


def components(process: Process) -> Ints:
    """A label for each state's strongly connected component. It is worked out once: do not write to it."""
    if process not in _COMPONENTS:
        graph = digraph(process.moves.indices, process.moves.indptr[process.first])
        if process.pairs != process.size or not np.array_equal(process.owner, np.arange(process.size)):
            graph.indices = graph.indices.copy()
            graph.sum_duplicates()  # SciPy's search assumes that no edge repeats
        _COMPONENTS[process] = csgraph.connected_components(graph, connection="strong")[1]
        _COMPONENTS[process].flags.writeable = False
    return _COMPONENTS[process]


def crossing(process: Process, label: Ints) -> Mask:
    """The pairs that can move to a state with another label."""
    moves = process.moves
    apart = label[moves.indices] != np.repeat(label[process.owner], np.diff(moves.indptr))
    return np.diff(np.cumsum(np.append(False, apart))[moves.indptr]) > 0


def drop_stranding(process: Process, kept: Mask) -> None:
    """Remove from `kept` every pair that can lead to a state with no kept pair, until none does."""
    remaining = np.bincount(process.owner[kept], minlength=process.size)
    stranded = np.flatnonzero((remaining == 0) & (np.diff(process.first) > 0))
    while stranded.size:
        into = process.incoming.indices[ranges(process.incoming.indptr, stranded)]
        pairs = distinct(into[kept[into]])
        kept[pairs] = False
        states, counts = np.unique(process.owner[pairs], return_counts=True)
        remaining[states] -= counts
        stranded = states[remaining[states] == 0]


def surely_stopping(process: Process, allowed: Mask) -> Mask:
    """The `allowed` pairs after which some policy of allowed pairs stops with probability one."""
    kept = allowed.copy()
    while True:
        drop_stranding(process, kept)
        doomed = kept & ~can_exit(process.select(kept))[process.owner]
        if not doomed.any():
            return kept
        kept &= ~doomed
