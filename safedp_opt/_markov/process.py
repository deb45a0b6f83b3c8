"""The running part of a model as plain arrays, on which all computation happens.

A pair either moves to another running state, exits, or stays. Staying is never stored: the chance
to leave is the sum of the rest. That keeps 1 − 0.999999999 out of every formula, and makes each
result as accurate, relatively, as the probabilities themselves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from safedp_opt._markov.arrays import Runs, firsts, ranges
from safedp_opt._markov.sparse import by_entry, csr, flipped, row_block, row_sums, rows_of, transposed
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.sums import Pairwise, stopping_chance
from safedp_opt._model.types import Floats, Ints, Mask, Sparse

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
        owner, columns = position[owner], position.take(rows.indices)
        chances = Pairwise(rows)
        exits = chances @ (position < 0)
        data = rows.data * discount
        data[(columns < 0) | (columns == by_entry(rows, owner))] = 0
        np.maximum(columns, 0, out=columns)
        if discount < 1:
            exits += stopping_chance(discount) * (chances @ (position >= 0))
        moves = csr(data, columns, rows.indptr.copy(), position.max(initial=-1) + 1)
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
        return self.exit + row_sums(self.moves, self.moves.data)

    @cached_property
    def first(self) -> Ints:
        """The pairs of state i are `first[i]:first[i + 1]`."""
        return _offsets(self.owner, self.size)

    @cached_property
    def incoming(self) -> Sparse:
        """(states, pairs): the transpose of `moves`."""
        return transposed(self.moves)

    @cached_property
    def laplacian(self) -> Sparse:
        """(pairs, states): the rows of Δ = I − Q."""
        rows: Sparse = csr(self.leave, self.owner, np.arange(self.pairs + 1), self.size) - self.moves
        return rows

    def inflow(self, flow: Floats) -> Floats:
        """flow·Q: by state, what arrives from the others."""
        arrivals: Floats = flipped(self.moves) @ flow
        return arrivals

    def select(self, pairs: Ints | Mask) -> Process:
        """The same states with only these pairs; for a pure policy, its chain."""
        if pairs.dtype == bool and pairs.all():
            return self
        rows: Ints = np.flatnonzero(pairs) if pairs.dtype == bool else np.asarray(pairs, np.intp)
        return Process(self.owner[rows], rows_of(self.moves, rows), self.exit[rows])

    def resized(self, size: int) -> Process:
        """With more or fewer states at the end, which no pair uses. The arrays are shared."""
        parts = (self.moves.data, self.moves.indices, self.moves.indptr)
        return self if size == self.size else replace(self, moves=csr(*parts, size))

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
        return csr(probabilities[used], used, _offsets(self.owner[used], self.size), self.pairs)

    def chain(self, probabilities: Floats) -> Process:
        """The chain of a randomised policy."""
        shares, states = self.shares(probabilities), np.arange(self.size)
        if (shares.data == 1).all() and np.diff(shares.indptr).max(initial=0) <= 1:  # nothing to add up
            rows = rows_of(self.moves, shares.indices)
            moves = csr(rows.data, rows.indices, rows.indptr[shares.indptr], self.size)
            return Process(states, moves, shares @ self.exit)
        return Process(states, shares @ self.moves, shares @ self.exit)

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
        best = (~(scores > self.least(scores)[self.owner])).nonzero()[0]
        return best if len(best) == self.size else best[firsts(self.owner[best])]

    def drift(self, *parts: Floats) -> tuple[Floats, Floats]:
        """(Q l − l) at each pair, for l the exact sum of `parts`, and the total size of its terms.

        Computed as Σ Q(j)·(l(j) − l(i)) − exit·l(i), so its rounding error is that of a change in
        the last digit of the probabilities, however large l is.
        """
        drift = -self.exit * np.sum(parts, axis=0)[self.owner]
        size = np.abs(drift)
        for block, rows in self._blocks():
            there, here = rows.indices.astype(np.intp), self.owner[block]
            terms = reduce(np.add, (part[there] - by_entry(rows, part[here]) for part in parts))
            terms *= rows.data
            drift[block] += row_sums(rows, terms)
            size[block] += row_sums(rows, np.abs(terms, out=terms))
        return drift, size

    def _blocks(self) -> Iterator[tuple[slice, Sparse]]:
        """Runs of pairs with their rows, small enough to stay in cache."""
        step = max(1, _BLOCK_ENTRIES * self.pairs // max(self.moves.nnz, 1))
        for low in range(0, self.pairs, step):
            high = min(low + step, self.pairs)
            yield slice(low, high), row_block(self.moves, low, high)


_OF_MODEL: WeakKeyDictionary[Indexed, Process] = WeakKeyDictionary()


def whole_process(mdp: Indexed) -> Process:
    """The model in its own numbering. The states that stop have no pairs, and no move leads to them."""
    if mdp not in _OF_MODEL:
        size = len(mdp.states)
        position = np.where(mdp.is_transient, np.arange(size), -1)
        process = Process.of(mdp.transitions, mdp.pair_state, position, mdp.discount)
        _OF_MODEL[mdp] = process.resized(size)
    return _OF_MODEL[mdp]


def _offsets(owner: Ints, size: int) -> Ints:
    """Where the run of each state begins in the sorted `owner`, and where the last one ends."""
    if len(owner) == size and (owner[1:] > owner[:-1]).all():
        return np.arange(size + 1)
    offsets = np.zeros(size + 1, np.intp)
    np.bincount(owner, minlength=size).cumsum(out=offsets[1:])
    return offsets


def mask_of(indices: Ints, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[indices] = True
    return mask


def net_inflow(chain: Process, visits: Floats) -> Floats:
    """Inflow minus outflow at each state, summed without cancellation error."""
    here, there = by_entry(chain.moves, chain.owner), chain.moves.indices.astype(np.intp)
    flows = visits[here] * chain.moves.data
    parts = ((there, flows), (here, -flows), (chain.owner, -visits * chain.exit))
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
