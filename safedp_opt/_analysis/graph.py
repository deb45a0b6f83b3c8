"""Questions settled on the graph alone: reachability, certain stopping and end components."""

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._analysis.process import Process, mask_of, ranges
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

_LONGEST_EDGE = 1e30


def _graph(indices: Ints, indptr: Ints, weights: Floats | None = None) -> Sparse:
    """A square matrix with the 32-bit indices that SciPy's graph routines need."""
    size = len(indptr) - 1
    weights = np.ones(len(indices)) if weights is None else weights
    parts = (weights, indices.astype(np.int32, copy=False), indptr.astype(np.int32, copy=False))
    return sp.csr_array(parts, shape=(size, size))


def _search(indices: Ints, indptr: Ints, sources: Ints) -> tuple[Ints, Ints]:
    """Breadth-first order from all `sources`, and each node's parent (the node count for a source)."""
    root = len(indptr) - 1
    graph = _graph(
        np.append(indices, sources.astype(indices.dtype)), np.append(indptr, indptr[-1] + len(sources))
    )
    order, parent = csgraph.breadth_first_order(graph, root)
    return order[1:].astype(np.intp), parent


def _forward(process: Process, sources: Ints) -> tuple[Ints, Ints]:
    return _search(process.moves.indices, process.moves.indptr[process.first], sources)


def _backward(process: Process, sinks: Ints) -> tuple[Ints, Ints]:
    return _search(process.owner[process.incoming.indices], process.incoming.indptr, sinks)


def _layer_ends(order: Ints, parent: Ints) -> Ints:
    """Where each layer of a breadth-first order ends."""
    position = np.full(len(parent), -1)
    position[order] = np.arange(len(order))
    parents = position[parent[order]]  # never decreases along the order
    ends = [0]
    while ends[-1] < len(order):
        ends.append(int(parents.searchsorted(ends[-1])))
    return np.array(ends)


def reachable(process: Process, sources: Ints) -> Mask:
    """The states that some policy can visit from `sources`."""
    return mask_of(_forward(process, sources)[0], process.size)


def reaching(process: Process, sinks: Ints) -> Mask:
    """The states from which some policy can visit `sinks`."""
    mask = mask_of(sinks, process.size)
    return (
        mask
        if mask.all() or not mask.any()
        else mask_of(_backward(process, np.flatnonzero(mask))[0], process.size)
    )


def can_exit(process: Process) -> Mask:
    return reaching(process, process.owner[process.exit > 0])


def exit_order(process: Process) -> Ints:
    """The states that can exit, nearest to an exit first."""
    return _backward(process, np.unique(process.owner[process.exit > 0]))[0]


def depth(process: Process, source: int) -> tuple[int, int]:
    """How many layers a search from `source` has, and how many states the widest holds."""
    ends = _layer_ends(*_forward(process, np.array([source])))
    return len(ends) - 1, int(np.diff(ends).max())


def layers(process: Process, goals: Mask) -> tuple[Ints, Ints]:
    """The states by their distance to a `goals` pair, and the offsets of the layers of equal distance.

    States that cannot reach one come first, by their distance to any exit: nothing they do depends
    on the others.
    """
    near = mask_of(process.owner[goals], process.size)
    if near.all():
        return np.arange(process.size), np.array([0, process.size])
    order, parent = _backward(process, np.flatnonzero(near))
    ends = _layer_ends(order, parent)
    rest = np.flatnonzero(~mask_of(order, process.size))
    if not rest.size:
        return order, ends
    lost = process.restrict(rest)[0]
    lost_order, lost_parent = _backward(lost, np.unique(lost.owner[lost.exit > 0]))
    lost_ends = _layer_ends(lost_order, lost_parent)
    return np.concatenate([rest[lost_order], order]), np.concatenate([lost_ends, ends[1:] + len(rest)])


def components(process: Process) -> Ints:
    """A label for each state's strongly connected component."""
    graph = _graph(process.moves.indices.copy(), process.moves.indptr[process.first])
    if process.pairs != process.size or not np.array_equal(process.owner, np.arange(process.size)):
        graph.sum_duplicates()  # SciPy's search assumes that no edge repeats
    return csgraph.connected_components(graph, connection="strong")[1]


def _crossing(process: Process, label: Ints) -> Mask:
    """The pairs that can move to a state with another label."""
    row = np.repeat(np.arange(process.pairs), np.diff(process.moves.indptr))
    return mask_of(row[label[process.moves.indices] != label[process.owner][row]], process.pairs)


def closed_classes(chain: Process) -> Ints:
    """For each state of a chain, the label of the class that it never leaves, or −1."""
    if can_exit(chain).all():
        return np.full(chain.size, -1)
    label = components(chain)
    leaky = mask_of(label[(chain.exit > 0) | _crossing(chain, label)], chain.size)
    return np.where(leaky[label], -1, label)


def _drop_stranding(process: Process, kept: Mask) -> None:
    """Remove from `kept` every pair that can lead to a state with no kept pair, until none does."""
    remaining = np.bincount(process.owner[kept], minlength=process.size)
    stranded = np.flatnonzero(remaining == 0)
    while stranded.size:
        pairs = process.incoming.indices[ranges(process.incoming.indptr, stranded)]
        pairs = np.unique(pairs[kept[pairs]])
        kept[pairs] = False
        states, counts = np.unique(process.owner[pairs], return_counts=True)
        remaining[states] -= counts
        stranded = states[remaining[states] == 0]


def surely_stopping(process: Process, allowed: Mask) -> Mask:
    """The `allowed` pairs after which some policy of allowed pairs stops with probability one."""
    kept = allowed.copy()
    while True:
        _drop_stranding(process, kept)
        doomed = kept & ~can_exit(process if kept.all() else process.select(kept))[process.owner]
        if not doomed.any():
            return kept
        kept &= ~doomed


def end_components(process: Process, allowed: Mask) -> tuple[Mask, Ints]:
    """The `allowed` pairs that can be used for ever, and a label per state.

    States share a label exactly when they lie in one maximal end component.
    """
    kept = allowed & (process.exit == 0)
    while kept.any():
        pairs = np.flatnonzero(kept)
        inner = process.select(pairs)
        label = components(inner)
        crossing = _crossing(inner, label)
        if not crossing.any():
            return kept, label
        kept[pairs[crossing]] = False
        _drop_stranding(process, kept)
    return kept, np.arange(process.size)


def heading(process: Process, exit_length: Floats, length: Floats) -> Ints:
    """A pure policy along shortest paths to an exit, where a move of probability q takes 1/q tries.

    A pair adds its `length` (infinite: not allowed), and `exit_length` if the path ends with it.
    Counting tries keeps the policy from relying on rare slips, which can take exponentially long.
    The policy is −1 where no exit can be reached.
    """
    size, incoming = process.size, process.incoming
    ends = np.flatnonzero(np.isfinite(exit_length))
    with np.errstate(over="ignore"):
        tries = np.minimum(process.leave[incoming.indices] / incoming.data, _LONGEST_EDGE)
    # Nodes: the states, the pairs, the exit. Edges run backwards.
    graph = _graph(
        np.concatenate([incoming.indices + size, process.owner, ends + size]),
        np.concatenate(
            [
                incoming.indptr,
                incoming.nnz + np.arange(1, process.pairs + 1),
                [incoming.nnz + process.pairs + len(ends)],
            ]
        ),
        np.concatenate([tries, length, exit_length[ends]]),
    )
    distance, parent, _ = csgraph.dijkstra(
        graph, indices=[size + process.pairs], return_predecessors=True, min_only=True
    )
    return np.where(np.isfinite(distance[:size]), parent[:size] - size, -1).astype(np.intp)


def tries_to(process: Process, chance: Floats) -> Floats:
    """How many tries each pair needs for an outcome of this `chance`; infinite if it has none."""
    with np.errstate(all="ignore"):
        return np.where(chance > 0, np.minimum(process.leave / chance, _LONGEST_EDGE), np.inf)


def steady_descent(process: Process, offsets: Ints, length: Floats, goal: Floats) -> Ints | None:
    """A pure policy that nears an exit by a good part of a layer on each move, if there is one.

    It stops within a few moves per layer, and is far quicker to find than shortest paths.
    """
    height = np.repeat(np.arange(1.0, len(offsets)), np.diff(offsets))
    with np.errstate(all="ignore"):
        rise = (process.moves @ height) / process.leave - height[process.owner]
        # A wrong exit counts as a step up when choosing, since it is not what was headed for.
        scores = rise + (height[process.owner] + 1) * (process.exit - goal) / process.leave + 1e-3 * length
    policy = process.argmin(np.where(rise <= -0.25, scores, np.inf))
    return policy if (rise[policy] <= -0.25).all() else None


def stopping_policy(process: Process, length: Floats, goal: Floats | None = None) -> Ints:
    """A pure policy that heads for the `goal` exits where it can, else for any exit; −1 where it cannot."""
    exit_length = tries_to(process, process.exit)
    if goal is not None:
        exit_length = np.where(goal > 0, tries_to(process, goal), exit_length + 1e6 * process.size)
    direct = exit_length + length
    if process.size and np.diff(process.first).min() > 0:
        best = process.argmin(direct)
        if direct[best].max() < 1e6:  # every state has a likely exit of its own
            return best
    return heading(process, exit_length, length)
