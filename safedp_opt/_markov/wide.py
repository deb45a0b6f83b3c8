"""Stationary distributions by GTH elimination, in numbers with an extended exponent range.

In a nearly decomposable chain, the states between two regions may have probabilities such as 1e-1000 and
still decide how time is split between the regions. Each number therefore carries its own integer exponent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safedp_opt._markov.deadline import Inaccurate, require_time
from safedp_opt._markov.elimination import independent_states
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ranges
from safedp_opt._model.types import Floats, Ints, Mask

_MOST_WORK = 100_000_000  # entries handled; about half a minute
_ZERO = -(2**40)  # the exponent of an empty sum
_VANISHED = -1100  # no float has an exponent this low


@dataclass(frozen=True)
class Wide:
    """The positive numbers `digits` · 2^`exponent`."""

    digits: Floats
    exponent: Ints

    @classmethod
    def of(cls, values: Floats, exponent: Ints | int = 0) -> Wide:
        digits, own = np.frexp(values)
        return cls(digits, own.astype(np.int64) + exponent)

    @classmethod
    def joined(cls, *parts: Wide) -> Wide:
        return cls(np.concatenate([p.digits for p in parts]), np.concatenate([p.exponent for p in parts]))

    def __getitem__(self, which: Ints | Mask) -> Wide:
        return Wide(self.digits[which], self.exponent[which])

    def __mul__(self, other: Wide) -> Wide:
        return Wide.of(self.digits * other.digits, self.exponent + other.exponent)

    def __truediv__(self, other: Wide) -> Wide:
        return Wide.of(self.digits / other.digits, self.exponent - other.exponent)

    def sums(self, group: Ints, count: int) -> Wide:
        top = np.full(count, _ZERO)
        np.maximum.at(top, group, self.exponent)
        scaled = Wide(self.digits, self.exponent - top[group]).floats
        return Wide.of(np.bincount(group, scaled, count).astype(float), top)

    def shares(self, group: Ints) -> Wide:
        """Divide each number by the sum of its group."""
        return self / self.sums(group, int(group.max(initial=-1)) + 1)[group]

    @property
    def floats(self) -> Floats:
        return np.asarray(
            np.ldexp(self.digits, np.clip(self.exponent, _VANISHED, -_VANISHED).astype(np.intc))
        )


def balance(chain: Process, group: Ints) -> Wide:
    """Return each state's stationary probability within its `group`, which must be a closed class."""
    size, rate = chain.size, Wide.of(chain.moves.data)
    here, there = np.repeat(np.arange(size), np.diff(chain.moves.indptr)), chain.moves.indices.astype(np.intp)
    ties, rounds, work = np.random.default_rng(0).random(size), [], 0
    while here.size:
        require_time()
        if (work := work + here.size + size) > _MOST_WORK:
            raise Inaccurate("the policy takes too many steps to evaluate in floating point")
        first = np.append(0, np.cumsum(np.bincount(here, minlength=size)))
        # The last state of each class is kept, and gets weight 1 in the back substitution.
        gone = independent_states(here, there, ties[:size]) & (np.diff(first) > 0)
        into, rest = gone[there], ~gone[there] & ~gone[here]
        source, via = here[into], there[into]
        factor = rate[into] / rate.sums(here, size)[via]
        onward, each = ranges(first, via), np.repeat(np.arange(len(via)), np.diff(first)[via])
        place, size = np.cumsum(~gone) - 1, size - int(gone.sum())
        rounds.append((gone, place, source, via, factor))
        here, there = place[np.append(here[rest], source[each])], place[np.append(there[rest], there[onward])]
        rate = Wide.joined(rate[rest], factor[each] * rate[onward])[here != there]
        edges, edge = np.unique((here * size + there)[here != there], return_inverse=True)
        (here, there), rate = np.divmod(edges, size), rate.sums(edge, len(edges))
    weights = Wide.of(np.ones(size))
    for gone, place, source, via, factor in reversed(rounds):
        terms = Wide.joined(weights, weights[place[source]] * factor)
        weights = terms.sums(np.append(np.flatnonzero(~gone), via), len(gone))
    return weights.shares(group)
