"""Distances to the exits, and pure policies that reach an exit quickly."""

import numpy as np
from scipy.sparse import csgraph

from safedp_opt._markov.graph import (
    backward,
    components,
    digraph,
)
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.sparse import by_entry, row_sums
from safedp_opt._model.arrays import distinct, ranges
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._tuning import THINNEST_LAYER, TIE_BREAK

_LONGEST_EDGE = 1e30
_FEW_LAYERS, _FEW_TRIES = 30, 10


def layer_ends(order: Ints, parent: Ints) -> Ints:
    """Where each layer of a breadth-first order ends."""
    position = np.full(len(parent) + 1, -1)
    position[order] = np.arange(len(order))
    parents = position[np.maximum(parent[order], -1)]  # never decreases along the order
    ends, following = [0], np.cumsum(np.bincount(parents + 1, minlength=len(order))).data
    while ends[-1] < len(order):
        ends.append(following[ends[-1]])
    return np.array(ends)


def exit_order(process: Process) -> Ints:
    """The states that can exit, nearest to an exit first."""
    return backward(process, distinct(process.owner[process.exit > 0]))[0]


def layers(process: Process, goals: Mask) -> tuple[Ints, Ints]:
    """Order the states that have pairs by distance to a `goals` pair. Also returns the layers' offsets.

    States that cannot reach such a pair come first, ordered by distance to any exit, because their values do
    not depend on the other states.
    """
    near = mask_of(process.owner[goals], process.size)
    if near[process.owner].all():
        return np.flatnonzero(near), np.array([0, near.sum()])
    order, parent = backward(process, np.flatnonzero(near))
    ends = layer_ends(order, parent)
    rest = np.flatnonzero(~mask_of(order, process.size) & (np.diff(process.first) > 0))
    if not rest.size:
        return order, ends
    lost = process.restrict(rest)[0]
    lost_order, lost_parent = backward(lost, distinct(lost.owner[lost.exit > 0]))
    lost_ends = layer_ends(lost_order, lost_parent)
    return np.concatenate([rest[lost_order], order]), np.concatenate([lost_ends, ends[1:] + len(rest)])


def heights(process: Process) -> Ints | None:
    """Return heights that are constant on a strongly connected component, and lower in its successors.

    Returns None if one component holds most of the states, or if SciPy's labels are not in reverse
    topological order.
    """
    firsts = process.first[:-1][np.diff(process.first) > 0]
    for part in (process.select(firsts), process):  # one policy's chain may reveal a large component sooner
        if 2 * np.bincount(label := components(part)).max(initial=0) > len(firsts):
            return None
    here, there = by_entry(process.moves, label[process.owner]), label.take(process.moves.indices)
    if (there > here).any():  # SciPy does not guarantee reverse topological order
        return None
    longest = _longest_ways(here[here != there], there[here != there], int(label.max()) + 1)
    return label if longest is None else longest[label]


def by_heights(height: Ints, label: Ints, states: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Reorder the layers so that each component comes after all the components that it can reach.

    One Gauss-Seidel sweep then propagates values across all components. The order within a component is kept.
    """
    distance = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    nearest = np.full(len(label), len(ends))
    np.minimum.at(nearest, label[states], distance)
    keys = height[states].astype(np.intp) * len(ends) + distance - nearest[label[states]]
    order = np.argsort(keys, kind="stable")
    return states[order], np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))


def _longest_ways(here: Ints, there: Ints, count: int) -> Ints | None:
    """Return the longest path length from each node of an acyclic graph, or None if it is too deep."""
    into = sp.csr_array((np.ones(len(here), dtype=bool), (there, here)), shape=(count, count))
    waiting, height = np.bincount(into.indices, minlength=count), np.zeros(count, dtype=np.intp)
    ready: Ints = np.flatnonzero(waiting == 0)
    for level in range(1, _FEW_LAYERS + len(here) // THINNEST_LAYER):
        before = into.indices[ranges(into.indptr, ready)]
        if not before.size:
            return height
        np.subtract.at(waiting, before, 1)
        ready = distinct(before[waiting[before] == 0])
        height[ready] = level
    return None


def heading(process: Process, exit_length: Floats, length: Floats) -> Ints:
    """Return a pure policy that follows shortest paths to an exit, by Dijkstra's algorithm.

    A transition of probability q has length leave/q, the expected number of tries to take it. That keeps the
    policy from relying on rare transitions, which can take exponentially long. A pair adds its `length`,
    which is infinite if it is not allowed, and its `exit_length` if the path ends with it. The policy is −1
    where no exit can be reached.
    """
    size, incoming = process.size, process.incoming
    ends = np.flatnonzero(np.isfinite(exit_length))
    with np.errstate(over="ignore"):
        tries = np.minimum(process.leave[incoming.indices] / incoming.data, _LONGEST_EDGE)
    # Nodes: the states, the pairs, the exit. Edges run backwards.
    graph = digraph(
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
    """Return leave/chance, the expected tries for an outcome of each pair; infinite if `chance` is zero."""
    with np.errstate(all="ignore"):
        return np.where(chance > 0, np.minimum(process.leave / chance, _LONGEST_EDGE), np.inf)


def steady_descent(process: Process, offsets: Ints, length: Floats, goal: Floats) -> Ints | None:
    """Return a pure policy whose every move descends a quarter of a layer or more on average, or None.

    By this drift condition (Foster's criterion), the policy stops within an expected four moves per layer. It
    is far quicker to find than shortest paths.
    """
    height = np.repeat(np.arange(1.0, len(offsets)), np.diff(offsets))
    with np.errstate(all="ignore"):
        rise = (process.moves @ height) / process.leave - height[process.owner]
        # In the choice of a pair, an exit other than the goal is penalised like a move away from it.
        scores = (
            rise + (height[process.owner] + 1) * (process.exit - goal) / process.leave + TIE_BREAK * length
        )
    policy = process.argmin(np.where(rise <= -0.25, scores, np.inf))
    return policy if (rise[policy] <= -0.25).all() else None


def stopping_policy(process: Process, length: Floats, goal: Floats | None = None) -> Ints:
    """A pure policy that heads for the `goal` exits where it can, else for any exit; −1 where it cannot."""
    exit_length = tries_to(process, process.exit)
    if goal is not None and goal.any():
        exit_length = np.where(goal > 0, tries_to(process, goal), exit_length + 1e6 * process.size)
    direct = exit_length + length
    if process.size and np.diff(process.first).min() > 0:
        best = process.argmin(direct)
        if direct[best].max() < 1e6:  # every state has a likely exit of its own
            return best
    return heading(process, exit_length, length)


def downhill_policy(process: Process, label: Ints, length: Floats) -> Ints:
    """Return a pure policy that leaves each strongly connected component quickly.

    Shortest paths are computed only for the states in which no pair is likely to leave directly. `label` must
    change along exactly the transitions between components.
    """
    moves = process.moves
    falls = by_entry(moves, label[process.owner]) != label.take(moves.indices)
    chance = process.exit + row_sums(moves, moves.data * falls)
    policy = process.argmin(tries := tries_to(process, chance) + length)
    if (slow := np.flatnonzero(tries[policy] > _FEW_TRIES)).size:
        inner, pairs = process.restrict(slow)
        policy[slow] = pairs[heading(inner, tries_to(inner, inner.exit), length[pairs])]
    return policy
