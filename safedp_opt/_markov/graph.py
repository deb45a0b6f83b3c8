"""Graph algorithms: reachability, strongly connected components and almost-sure stopping."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.sparse import by_entry, csr, row_sums
from safedp_opt._model.arrays import distinct, ranges
from safedp_opt._model.types import Floats, Ints, Mask, Sparse

_NARROW = 16  # states; for fewer, the calls into NumPy take longer than a plain loop
_COMPONENTS: WeakKeyDictionary[Process, Ints] = WeakKeyDictionary()


def digraph(indices: Ints, indptr: Ints, lengths: Floats | None = None) -> Sparse:
    """A square matrix for SciPy's graph routines."""
    lengths = np.broadcast_to(1.0, len(indices)) if lengths is None else lengths
    return csr(lengths, indices, indptr, len(indptr) - 1)


def _search(indices: Ints, indptr: Ints, sources: Ints) -> tuple[Ints, Ints]:
    """Breadth-first order from all `sources`, and each node's parent (the node count for a source)."""
    root = len(indptr) - 1
    indices = np.concatenate([indices, sources], dtype=np.int32)
    graph = digraph(indices, np.concatenate([indptr, [len(indices)]], dtype=np.int32))
    order, parent = csgraph.breadth_first_order(graph, root)
    return order[1:].astype(np.intp), parent


def forward(process: Process, sources: Ints) -> tuple[Ints, Ints]:
    return _search(process.moves.indices, process.moves.indptr[process.first], sources)


def backward(process: Process, sinks: Ints) -> tuple[Ints, Ints]:
    return _search(process.owner.take(process.incoming.indices), process.incoming.indptr, sinks)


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


def descends(process: Process, rank: Floats) -> bool:
    """Whether each state can exit or move to a lower `rank`, which proves that all can reach an exit."""
    moves = process.moves
    lower = row_sums(moves, rank.take(moves.indices) < by_entry(moves, rank[process.owner]))
    return bool(process.per_state(lower + process.exit).all())


def components(process: Process) -> Ints:
    """Label each state with its strongly connected component. The result is cached and read-only."""
    if process not in _COMPONENTS:
        indices, indptr = process.moves.indices, process.moves.indptr[process.first]
        if (process.owner[1:] == process.owner[:-1]).any():  # SciPy's search assumes that no edge repeats
            edges = csr(np.ones(len(indices), dtype=bool), indices.copy(), indptr, process.size)
            edges.sum_duplicates()
            indices, indptr = edges.indices, edges.indptr
        graph = digraph(indices, indptr)
        _COMPONENTS[process] = csgraph.connected_components(graph, connection="strong")[1]
        _COMPONENTS[process].flags.writeable = False
    return _COMPONENTS[process]


def crossing(process: Process, label: Ints) -> Mask:
    """The pairs that can move to a state with another label."""
    moves = process.moves
    return row_sums(moves, label.take(moves.indices) != by_entry(moves, label[process.owner])) > 0


def drop_stranding(process: Process, kept: Mask) -> None:
    """Remove from `kept` every pair that can lead to a state with no kept pair, until none does."""
    remaining = np.bincount(process.owner[kept], minlength=process.size)
    stranded: Ints = np.flatnonzero((remaining == 0) & (np.diff(process.first) > 0))
    while stranded.size:
        if len(stranded) < _NARROW:
            stranded = _drop_one_by_one(process, kept, remaining, stranded.tolist())
            continue
        into = process.incoming.indices[ranges(process.incoming.indptr, stranded)]
        pairs = distinct(into[kept[into]])
        kept[pairs] = False
        states, counts = np.unique(process.owner[pairs], return_counts=True)
        remaining[states] -= counts
        stranded = states[remaining[states] == 0]


def _drop_one_by_one(process: Process, kept: Mask, remaining: Ints, stranded: list[int]) -> Ints:
    """Go on state by state while few are stranded at once, as along a chain. Return those that are left."""
    offsets, into, owner = process.incoming.indptr.data, process.incoming.indices.data, process.owner.data
    is_kept, counts = kept.data, remaining.data
    while 0 < len(stranded) < _NARROW:
        state = stranded.pop()
        for pair in into[offsets[state] : offsets[state + 1]]:
            if is_kept[pair]:
                is_kept[pair] = False
                counts[owner[pair]] -= 1
                if not counts[owner[pair]]:
                    stranded.append(owner[pair])
    return np.array(stranded, dtype=np.intp)


def surely_stopping(process: Process, allowed: Mask) -> Mask:
    """Return the `allowed` pairs after which some policy of allowed pairs stops with probability one.

    This is the nested fixed point for almost-sure reachability (Prob1E in model checking). It alternately
    removes the pairs that can lead to a state with no pair left, and the states that cannot reach an exit.
    """
    kept = allowed.copy()
    while True:
        drop_stranding(process, kept)
        doomed = kept & ~can_exit(process.select(kept))[process.owner]
        if not doomed.any():
            return kept
        kept &= ~doomed
