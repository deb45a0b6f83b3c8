"""A total so far as a whole number of units, which a policy can remember.

Several counts are packed into one integer, `spent`, whose digits they are. The first counter's digit is the
least significant.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.meant import as_meant, is_whole
from safedp_opt._model.measures import Threshold
from safedp_opt._model.types import Floats, Ints

UP, EXACT, DOWN = 1, 0, -1


class Counter(NamedTuple):
    name: str
    """Of the amounts whose total it counts."""
    unit: Fraction
    rounding: int = EXACT
    """The side to which each amount is rounded, if they are not all multiples of the unit."""
    top: int = 0
    """The count stops here."""

    def units(self, amounts: Any) -> Floats:
        """Each amount as a whole number of units."""
        exact = np.asarray(amounts) / float(self.unit)
        rounded = np.ceil(exact) if self.rounding == UP else np.floor(exact)
        return np.asarray(np.where(is_whole(exact) | (self.rounding == EXACT), np.rint(exact), rounded))

    def crossing(self, threshold: Threshold) -> int:
        """The least count at which a lower bound holds, or an upper bound no longer does."""
        units = as_meant(threshold.amount) / self.unit
        return max(0, math.ceil(units) if threshold.comparison in (">=", "<") else math.floor(units) + 1)

    def totals(self, counts: Any) -> Floats:
        """The amounts for which these counts stand, such as 0.3 and not 0.30000000000000004."""
        return np.asarray(np.asarray(counts, float) * self.unit.numerator / self.unit.denominator)


def levels(counters: Iterable[Counter]) -> int:
    """The number of values of `spent`."""
    return math.prod(counter.top + 1 for counter in counters)


def unpacked(counters: Sequence[Counter], spent: Any) -> dict[str, Ints]:
    """Each counter's count, by its name."""
    return {c.name: spent // levels(counters[:k]) % (c.top + 1) for k, c in enumerate(counters)}


def packed(counters: Sequence[Counter], counts: Iterable[Any]) -> Ints:
    """`spent`, from a count for each counter, which may lie past its top."""
    digits = (np.minimum(count, c.top).astype(np.int64) for c, count in zip(counters, counts, strict=True))
    return np.asarray(sum(digit * levels(counters[:k]) for k, digit in enumerate(digits)), dtype=np.int64)


def advanced(counters: Sequence[Counter], spent: Any, units: Iterable[Any]) -> Ints:
    """`spent` after a step that adds these `units` to each counter."""
    counts = unpacked(counters, spent).values()
    return packed(counters, (count + added for count, added in zip(counts, units, strict=True)))


def are_within(counters: Sequence[Counter], counts: dict[str, Any], thresholds: Iterable[Threshold]) -> Any:
    """Whether the counts meet all the thresholds."""
    within: Any = True
    for counter in counters:
        for threshold in (each for each in thresholds if each.name == counter.name):
            within &= (counts[counter.name] >= counter.crossing(threshold)) == threshold.is_lower
    return within
