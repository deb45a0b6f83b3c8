"""The running part of a model as plain arrays, on which all computation happens.

A pair either moves to another running state, exits, or stays. Staying is never stored: the chance
to leave is the sum of the rest. That keeps 1 − 0.999999999 out of every formula, and makes each
result as accurate, relatively, as the probabilities themselves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from safedp_opt._markov.arrays import Runs, ranges, rows_of
from safedp_opt._model.indexed import Indexed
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
    def of(cls, rows: Sparse, owner: Ints, position: Ints, discount: float = 1.0) -> Process:
        """Renumber column j, and an `owner` j, as `position[j]`. Those at −1 become the exit."""
        position = position.astype(rows.indices.dtype)
        owner, columns = position[owner], position[rows.indices]
        exits = rows @ (position < 0).astype(float)
        data = rows.data * discount
        data[(columns < 0) | (columns == np.repeat(owner, np.diff(rows.indptr)))] = 0
        np.maximum(columns, 0, out=columns)
        if discount < 1:
            exits += (1 - discount) * (rows @ (position >= 0).astype(float))
        shape = (len(owner), int(position.max(initial=-1)) + 1)
        moves = sp.csr_array((data, columns, rows.indptr.copy()), shape=shape)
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
        kind = self.moves.indices.dtype
        parts = (self.leave, self.owner.astype(kind), np.arange(self.pairs + 1, dtype=kind))
        own = sp.csr_array(parts, shape=self.moves.shape)
        return sp.csr_array(own - self.moves)

    def select(self, pairs: Ints | Mask) -> Process:
        """The same states with only these pairs; for a pure policy, its chain."""
        if pairs.dtype == bool and pairs.all():
            return self
        rows: Ints = np.flatnonzero(pairs) if pairs.dtype == bool else np.asarray(pairs, np.intp)
        return Process(self.owner[rows], rows_of(self.moves, rows), self.exit[rows])

    def resized(self, size: int) -> Process:
        """With more or fewer states at the end, which no pair uses. The arrays are shared."""
        parts = (self.moves.data, self.moves.indices, self.moves.indptr)
        return self if size == self.size else replace(self, moves=sp.csr_array(parts, (self.pairs, size)))

    def restrict(self, states: Ints, allowed: Mask | None = None) -> tuple[Process, Ints]:
        """The process on `states`, renumbered in that order, and the old index of each of its pairs."""
        pairs = ranges(self.first, states)
        if allowed is not None:
            pairs = pairs[allowed[pairs]]
        position = np.full(self.size, -1)
        position[states] = np.arange(len(states))
        whole = len(pairs) == self.pairs and np.array_equal(states, np.arange(len(states)))
        if whole and self.moves.indices.max(initial=-1) < len(states):
            return self.resized(len(states)), pairs
        inner = Process.of(rows_of(self.moves, pairs), self.owner[pairs], position)
        return Process(inner.owner, inner.moves, inner.exit + self.exit[pairs]), pairs

    def shares(self, probabilities: Floats) -> Sparse:
        """(states, pairs): a randomised policy as a matrix."""
        used = np.flatnonzero(probabilities)
        return sp.csr_array((probabilities[used], (self.owner[used], used)), shape=(self.size, self.pairs))

    def chain(self, probabilities: Floats) -> Process:
        """The chain of a randomised policy."""
        shares = self.shares(probabilities)
        return Process(np.arange(self.size), shares @ self.moves, shares @ self.exit)

    def per_state(self, amounts: Floats) -> Floats:
        return np.bincount(self.owner, amounts, minlength=self.size).astype(float, copy=False)

    def least(self, scores: Floats) -> Floats:
        """By state. Every state must have a pair."""
        return self._runs.least(scores)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.first)

    def argmin(self, scores: Floats) -> Ints:
        """The first pair of least score at each state."""
        best = np.flatnonzero(~(scores > self.least(scores)[self.owner]))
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


_OF_MODEL: WeakKeyDictionary[Indexed, Process] = WeakKeyDictionary()


def whole_process(mdp: Indexed) -> Process:
    """The model in its own numbering. The states that stop have no pairs, and no move leads to them."""
    if mdp not in _OF_MODEL:
        size = len(mdp.states)
        position = np.where(mdp.is_transient, np.arange(size), -1)
        process = Process.of(mdp.transitions, mdp.pair_state, position, mdp.discount)
        _OF_MODEL[mdp] = process.resized(size)
    return _OF_MODEL[mdp]


def mask_of(indices: Ints, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[indices] = True
    return mask


def net_inflow(chain: Process, visits: Floats) -> Floats:
    """Inflow minus outflow at each state, summed without cancellation error."""
    here = np.repeat(chain.owner, np.diff(chain.moves.indptr))
    flows = visits[here] * chain.moves.data
    parts = ((chain.moves.indices, flows), (here, -flows), (chain.owner, -visits * chain.exit))
    gross = sum(np.bincount(state, np.abs(terms), chain.size) for state, terms in parts)
    # Rounded to one binary grid per state, the leading parts add up exactly.
    grid = np.ldexp(4.0, np.frexp(gross)[1])
    exact, rest = np.zeros((2, chain.size))
    for state, terms in parts:
        leading = grid[state]
        leading = (terms + leading) - leading
        exact += np.bincount(state, leading, chain.size)
        rest += np.bincount(state, terms - leading, chain.size)
    return np.asarray(exact + rest)
