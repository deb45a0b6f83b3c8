"""Small array kernels that the searches share."""

import numpy as np

from safedp_opt._model.types import Floats, Ints

_MANY_RUNS, _WIDEST = 200, 12


def distinct(indices: Ints) -> Ints:
    """Return the sorted distinct values. `np.unique` hashes, and takes up to twenty times as long."""
    ordered = np.sort(indices)
    return ordered[firsts(ordered)]


def firsts(ordered: Ints) -> Ints:
    """Return the index at which each run of equal entries begins."""
    differs = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=differs[1:])
    return differs.nonzero()[0]


def ranges(offsets: Ints, items: Ints) -> Ints:
    """Concatenate the index ranges `offsets[i]:offsets[i + 1]` for each i in `items`."""
    starts, ends = offsets[items], np.zeros(len(items) + 1, np.intp)
    (counts := offsets[1:][items] - starts).cumsum(out=ends[1:])
    joined: Ints = (starts - ends[:-1]).repeat(counts) + np.arange(ends[-1])
    return joined


def ratio(total: Floats | float, each: Floats) -> Floats:
    """`total / each`; infinite where `each` is not positive."""
    result = np.full(len(each), np.inf)
    with np.errstate(over="ignore"):
        np.divide(total, each, out=result, where=each > 0)
    return result


class Runs:
    """Consecutive runs of an array, none of them empty. Run i is `offsets[i]:offsets[i + 1]`."""

    def __init__(self, offsets: Ints) -> None:
        self._starts, lengths = offsets[:-1], np.diff(offsets)
        self._reduces = len(lengths) < _MANY_RUNS or offsets[-1] > _WIDEST * len(lengths)
        self._width = 0 if self._reduces or np.ptp(lengths) else int(lengths[0])
        self._run = None if self._reduces or self._width else np.repeat(np.arange(len(lengths)), lengths)

    def least(self, scores: Floats, out: Floats | None = None) -> Floats:
        """Return the minimum of each run. On many short runs this avoids `reduceat`, which is slow there."""
        if self._reduces:
            return np.asarray(np.minimum.reduceat(scores, self._starts, out=out))
        if self._run is not None:
            least = np.asarray(scores.take(self._starts, out=out, mode="clip"))
            np.minimum.at(least, self._run, scores)
            return least
        least = np.minimum(scores[:: self._width], scores[self._width - 1 :: self._width], out=out)
        for position in range(1, self._width - 1):
            np.minimum(least, scores[position :: self._width], out=least)
        return least
