"""The transient part of a model as sparse arrays, on which all computation takes place.

A state-action pair moves to another transient state, exits, or stays where it is. The probability of staying
is never stored, and that of leaving is the sum of the other two. This avoids differences such as
1 − 0.999999999, so results keep the relative accuracy of the probabilities themselves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from safedp_opt._markov.sparse import by_entry, csr, flipped, row_block, row_sums, rows_of, transposed
from safedp_opt._model.arrays import Runs, firsts, ranges
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.sums import Pairwise, stopping_chance
from safedp_opt._model.types import Floats, Ints, Mask, Sparse

_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False)
class Process:
    """A decision process whose pairs are sorted by state. A Markov chain has one pair per state."""

    owner: Ints
    """The state of each pair."""
    moves: Sparse
    """Q, of shape (pairs, states): the discounted transition probabilities without self-loops."""
    exit: Floats
    """The probability that each pair stops the process, where discounting counts as stopping."""

    @classmethod
    def of(cls, rows: Sparse, owner: Ints, position: Ints, discount: float = 1.0) -> Process:
        """Build a process from transition `rows`, with state j renumbered as `position[j]`.

        Transitions to a state whose position is −1 become exits.
        """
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
        """The probability that each pair leaves its state, which is the diagonal of I − Q."""
        return self.exit + row_sums(self.moves, self.moves.data)

    @cached_property
    def first(self) -> Ints:
        """The pairs of state i are `first[i]:first[i + 1]`."""
        return _offsets(self.owner, self.size)

    @cached_property
    def incoming(self) -> Sparse:
        """(states, pairs): the transpose of `moves`."""
        return transposed(self.moves)

    @property
    def entries(self) -> tuple[Ints, Ints, Floats]:
        """`moves` as three lists: the pair, the successor and the probability."""
        return by_entry(self.moves, np.arange(self.pairs)), self.moves.indices, self.moves.data

    @cached_property
    def laplacian(self) -> Sparse:
        """(pairs, states): the rows of Δ = I − Q."""
        rows: Sparse = csr(self.leave, self.owner, np.arange(self.pairs + 1), self.size) - self.moves
        return rows

    def inflow(self, flow: Floats) -> Floats:
        """Return flow·Q, the flow into each state from the other states."""
        arrivals: Floats = flipped(self.moves) @ flow
        return arrivals

    def select(self, pairs: Ints | Mask) -> Process:
        """Return the process with only these pairs. The pairs of a pure policy give its Markov chain."""
        if pairs.dtype == bool and pairs.all():
            return self
        rows: Ints = np.flatnonzero(pairs) if pairs.dtype == bool else np.asarray(pairs, np.intp)
        return Process(self.owner[rows], rows_of(self.moves, rows), self.exit[rows])

    def resized(self, size: int) -> Process:
        """Return the process with unused states added or removed at the end. The arrays are shared."""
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
        """Return the least score among each state's pairs. Every state must have a pair."""
        return self._runs.least(scores)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.first)

    def argmin(self, scores: Floats) -> Ints:
        """The first pair of least score at each state."""
        best = (~(scores > self.least(scores)[self.owner])).nonzero()[0]
        return best if len(best) == self.size else best[firsts(self.owner[best])]

    def drift(self, *parts: Floats) -> tuple[Floats, Floats]:
        """Return Ql − l at each pair, and the sum of its terms' absolute values. l is the sum of `parts`.

        It is computed as Σ Q(j)·(l(j) − l(i)) − exit·l(i), so its rounding error is that of a change in the
        last digit of the probabilities, however large l is.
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
        """Yield blocks of consecutive pairs with their rows of `moves`, small enough to stay in cache."""
        step = max(1, _BLOCK_ENTRIES * self.pairs // max(self.moves.nnz, 1))
        for low in range(0, self.pairs, step):
            high = min(low + step, self.pairs)
            yield slice(low, high), row_block(self.moves, low, high)


_OF_MODEL: WeakKeyDictionary[Indexed, Process] = WeakKeyDictionary()


def whole_process(mdp: Indexed) -> Process:
    """Return the model's process in the model's numbering. Stopping states have no pairs and no inflow."""
    if mdp not in _OF_MODEL:
        size = len(mdp.states)
        position = np.where(mdp.is_running, np.arange(size), -1)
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
    # Error-free extraction (Rump, Ogita and Oishi): leading parts on one binary grid per state sum exactly.
    grid = np.ldexp(4.0, np.frexp(gross)[1])
    exact, rest = np.zeros((2, chain.size))
    for state, terms in parts:
        leading = grid[state]
        leading = (terms + leading) - leading
        exact += np.bincount(state, leading, chain.size)
        rest += np.bincount(state, terms - leading, chain.size)
    return np.asarray(exact + rest)
