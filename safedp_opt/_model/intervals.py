"""Probabilities that are known only to within intervals. Nature picks any distribution within them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safedp_opt._model.arrays import ranges
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import CANCELLED, LAST_DIGIT

_DECIMALS = 15


@dataclass(frozen=True, eq=False)
class Intervals:
    """Row k has the entries `offsets[k]:offsets[k + 1]`, at least one. Each row holds a distribution."""

    offsets: Ints
    lower: Floats
    upper: Floats

    @cached_property
    def row(self) -> Ints:
        """The row of each entry."""
        return np.arange(len(self.offsets) - 1).repeat(np.diff(self.offsets))

    def sums(self, terms: Floats | Mask) -> Floats:
        """By row."""
        return np.add.reduceat(terms.astype(float, copy=False), self.offsets[:-1])

    @cached_property
    def spare(self) -> Floats:
        """By row: the probability that the lower ends leave to nature."""
        return np.where(self._left > self.noise, np.minimum(self._left, self.sums(self._length)), 0.0)

    @cached_property
    def width(self) -> Floats:
        """The most that nature can add to each lower end."""
        return np.minimum(self._length, self.spare[self.row])

    @cached_property
    def noise(self) -> Floats:
        """By row: a remainder this small is zero in the decimals that the user wrote."""
        return np.asarray(CANCELLED * self._whole * np.sqrt(np.diff(self.offsets)))

    @property
    def is_too_high(self) -> Mask:
        """Marks the rows whose lower ends sum to more than 1."""
        return (self._left < -self.noise) | (self.sums(self._is_near_one) > 1)

    @property
    def is_too_low(self) -> Mask:
        """Marks the rows whose upper ends sum to less than 1."""
        return self.sums(self._length) < self._left - self.noise

    @cached_property
    def _length(self) -> Floats:
        length, near_one = self.upper - self.lower, self._is_near_one
        length[near_one] = _rest(self.lower[near_one]) - _rest(self.upper[near_one])
        return np.maximum(length, 0)

    @cached_property
    def _left(self) -> Floats:
        return self._whole - self.sums(np.where(self._is_near_one, 0.0, self.lower))

    @cached_property
    def _is_near_one(self) -> Mask:
        """Such an end is taken from 1 in decimals, so that the rare outcomes beside it keep their digits."""
        return np.asarray(self.lower > 0.5)

    @cached_property
    def _whole(self) -> Floats:
        whole = np.ones(len(self.offsets) - 1)
        whole[self.row[self._is_near_one]] = _rest(self.lower[self._is_near_one])
        return whole

    def centre(self, allowed: Mask | bool = True) -> Floats:
        """The distribution that is equally far up each `allowed` interval, and at the foot of the others."""
        width = self.width * allowed
        total = self.sums(width)
        share = np.divide(self.spare, total, out=np.zeros(len(total)), where=total > 0)
        return self.lower + width * np.minimum(share, 1)[self.row]

    def reply(self, scores: Floats) -> Floats:
        """Nature's reply: the distribution of highest mean score in each row.

        Each entry gets its lower end. The rest fills the intervals in order of falling score.
        """
        chances = self.lower.copy()
        for rows, entries in self.ranked(scores):
            width, left = self.width[entries], np.repeat(self.spare[rows, None], entries.shape[1], axis=1)
            left[:, 1:] -= width[:, :-1].cumsum(axis=1)
            left[left <= self.noise[rows, None]] = 0
            chances[entries] += np.minimum(width, left)
        return chances

    def ranked(self, scores: Floats) -> Iterator[tuple[Ints, Ints]]:
        """For each length: the rows in which nature has a choice, and their entries by falling score."""
        for rows, entries in self._by_length:
            yield rows, entries[:, :1] + np.argsort(-scores[entries], axis=1)

    @cached_property
    def _by_length(self) -> list[tuple[Ints, Ints]]:
        lengths = np.diff(self.offsets) * (self.spare > 0)
        groups = [(np.flatnonzero(lengths == n), n) for n in np.flatnonzero(np.bincount(lengths)) if n]
        return [(rows, self.offsets[rows, None] + np.arange(n)) for rows, n in groups]

    def entries_of(self, rows: Ints) -> Ints:
        return ranges(self.offsets, rows)

    def select(self, rows: Ints) -> Intervals:
        entries, offsets = self.entries_of(rows), np.append(0, np.diff(self.offsets)[rows].cumsum())
        return Intervals(offsets, self.lower[entries], self.upper[entries])

    def __getstate__(self) -> dict[str, Any]:
        return {"offsets": self.offsets, "lower": self.lower, "upper": self.upper}


def _rest(chances: Floats) -> Floats:
    """1 − p, in decimals if p has few enough of them."""
    rest = 1 - chances
    rounded = rest.round(_DECIMALS)
    return np.where((np.abs(rounded - rest) <= LAST_DIGIT) & (rounded > 0), rounded, rest)
