"""The running part of a model as plain arrays, on which all computation happens.

A pair either moves to another running state, exits, or stays. Staying is never stored: the chance
to leave is the sum of the rest. That keeps 1 − 0.999999999 out of every formula, and makes each
result as accurate, relatively, as the probabilities themselves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False)
class Process:
    """Pairs sorted by state. A Markov chain is a process with one pair per state."""

    owner: Ints
    moves: Sparse
    """(pairs, states): Q without its diagonal, discount included."""
    exit: Floats

    @classmethod
    def of(cls, rows: Sparse, owner: Ints, states: Ints, discount: float = 1.0) -> Process:
        """Keep the columns `states`, in that order; the rest become the exit.

        `owner` is each row's state in the old numbering.
        """
        position = np.full(rows.shape[1], -1, dtype=rows.indices.dtype)
        position[states] = np.arange(len(states))
        owner = position[owner]
        columns = position[rows.indices]
        exits = rows @ (position < 0).astype(float)
        data = rows.data * discount
        data[(columns < 0) | (columns == np.repeat(owner, np.diff(rows.indptr)))] = 0
        np.maximum(columns, 0, out=columns)
        if discount < 1:
            exits += (1 - discount) * (rows @ (position >= 0).astype(float))
        moves = sp.csr_array((data, columns, rows.indptr.copy()), shape=(len(owner), len(states)))
        moves.eliminate_zeros()
        return cls(owner.astype(np.intp), moves, exits)

    @property
    def size(self) -> int:
        return int(self.moves.shape[1])

    @property
    def pairs(self) -> int:
        return len(self.owner)

    @cached_property
    def leave(self) -> Floats:
        """The diagonal of I − Q."""
        return self.exit + self.moves @ np.ones(self.size)

    @cached_property
    def first(self) -> Ints:
        """The pairs of state i are `first[i]:first[i + 1]`."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.owner, minlength=self.size))])

    @cached_property
    def incoming(self) -> Sparse:
        """(states, pairs): the transpose of `moves`."""
        return self.moves.T.tocsr()

    @cached_property
    def laplacian(self) -> Sparse:
        """(pairs, states): the rows of Δ = I − Q."""
        own = sp.csr_array((self.leave, self.owner, np.arange(self.pairs + 1)), shape=self.moves.shape)
        return sp.csr_array(own - self.moves)

    def select(self, pairs: Ints | Mask) -> Process:
        """The same states with only these pairs; for a pure policy, its chain."""
        pairs = np.flatnonzero(pairs) if pairs.dtype == bool else pairs
        return Process(self.owner[pairs], self.moves[pairs], self.exit[pairs])

    def restrict(self, states: Ints, allowed: Mask | None = None) -> tuple[Process, Ints]:
        """The process on `states`, renumbered in that order, and the old index of each of its pairs."""
        pairs = ranges(self.first, states)
        if allowed is not None:
            pairs = pairs[allowed[pairs]]
        if len(states) == self.size and np.array_equal(pairs, np.arange(self.pairs)):
            return self, pairs
        inner = Process.of(self.moves[pairs], self.owner[pairs], states)
        return Process(inner.owner, inner.moves, inner.exit + self.exit[pairs]), pairs

    def shares(self, weights: Floats) -> Sparse:
        """(states, pairs): a randomised policy as a matrix."""
        used = np.flatnonzero(weights)
        return sp.csr_array((weights[used], (self.owner[used], used)), shape=(self.size, self.pairs))

    def chain(self, weights: Floats) -> Process:
        """The chain of a randomised policy."""
        shares = self.shares(weights)
        return Process(np.arange(self.size), shares @ self.moves, shares @ self.exit)

    def per_state(self, amounts: Floats) -> Floats:
        return np.bincount(self.owner, amounts, minlength=self.size).astype(float, copy=False)

    def argmin(self, scores: Floats) -> Ints:
        """The first pair of least score at each state. Every state must have a pair."""
        best = np.flatnonzero(~(scores > np.minimum.reduceat(scores, self.first[:-1])[self.owner]))
        return best[np.flatnonzero(np.diff(self.owner[best], prepend=-1))]

    def drift(self, *parts: Floats) -> tuple[Floats, Floats]:
        """(Q l − l) at each pair, for l the exact sum of `parts`, and the total size of its terms.

        Computed as Σ Q(j)·(l(j) − l(i)) − exit·l(i), so its rounding error is that of a change in
        the last digit of the probabilities, however large l is.
        """
        drift = -self.exit * np.sum(parts, axis=0)[self.owner]
        size = np.abs(drift)
        for block, entries, row in self._blocks():
            there, here = self.moves.indices[entries], self.owner[block][row]
            terms = sum(part[there] - part[here] for part in parts) * self.moves.data[entries]
            drift[block] += np.bincount(row, terms, block.stop - block.start)
            size[block] += np.bincount(row, np.abs(terms), block.stop - block.start)
        return drift, size

    def _blocks(self) -> Iterator[tuple[slice, slice, Ints]]:
        """Runs of pairs with their entries and each entry's row, small enough to stay in cache."""
        indptr = self.moves.indptr
        step = max(1, _BLOCK_ENTRIES * self.pairs // max(self.moves.nnz, 1))
        for low in range(0, self.pairs, step):
            high = min(low + step, self.pairs)
            row = np.repeat(np.arange(high - low), np.diff(indptr[low : high + 1]))
            yield slice(low, high), slice(indptr[low], indptr[high]), row


def ranges(offsets: Ints, items: Ints) -> Ints:
    """`offsets[i]:offsets[i + 1]` for each i in `items`, joined."""
    counts = offsets[items + 1] - offsets[items]
    joined: Ints = np.repeat(offsets[items] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return joined


def row_block(matrix: Sparse, low: int, high: int) -> Sparse:
    """Rows low:high, at a fraction of the cost of slicing."""
    entries = slice(matrix.indptr[low], matrix.indptr[high])
    parts = (matrix.data[entries], matrix.indices[entries], matrix.indptr[low : high + 1] - entries.start)
    return sp.csr_array(parts, shape=(high - low, matrix.shape[1]))


def mask_of(indices: Ints, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[indices] = True
    return mask


def ratio(total: Floats | float, each: Floats) -> Floats:
    """`total / each`; infinite where `each` is not positive."""
    result = np.full(len(each), np.inf)
    with np.errstate(over="ignore"):
        np.divide(total, each, out=result, where=each > 0)
    return result
