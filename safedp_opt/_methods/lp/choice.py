"""Where the plain LP is quicker than a search over prices.

The times are fitted to the families of benchmarks/versus_lp.py, and may be off by a factor of five.
"""

import math
from functools import cached_property

import numpy as np

from safedp_opt._markov.fill import Shape, shape_of
from safedp_opt._markov.process import Process
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Question
from safedp_opt._tuning import SECONDS_PER_PIVOT_TERM, SECONDS_PER_PIVOTED_ENTRY, SECONDS_PER_SEARCHED_STATE

_TINY = 150  # states, for which no shape makes the LP slow
_THIN = 10  # states in a layer of a model that is like a line
_OVERHEAD = 500  # states that take a search as long as its calls do
_STATES_PER_LIMIT = 6
_PAIRS_PER_LIMIT = 500  # of all steps together
_NEWTON_EVALUATIONS = 50  # of policies, in the time of that method
_SMALL = 1200  # states, on which even a poor choice loses less than a second
_ENTRIES_PER_ROW = 20  # that cost a pivot as much as one more row
_OVERRUN = 8  # times its forecast, after which the LP is given up
_SLOWEST_SEARCH = 4  # under one limit, against the time of Newton's method
_SIMPLEX_WIDTH, _SIMPLEX_LIMITS = 400, 50  # beyond, the interior-point method is quicker


def is_short(question: Question) -> bool:
    """Whether a horizon is quicker written out than by the many inductions of a search."""
    limits, steps = len(question.averaged), question.horizon or math.inf
    return limits > 1 and steps * len(question.mdp.cost) <= _PAIRS_PER_LIMIT * limits


class Forecast:
    """Seconds, under the limits of a search, for the LP of one process or of several side by side."""

    def __init__(self, search: Search, *parts: Process) -> None:
        self.limits, self.averages = len(search.question.averaged), search.question.lasting is not None
        self.states, self.pairs = sum(part.size for part in parts), sum(part.pairs for part in parts)
        self.entries, self.clock = sum(part.moves.nnz for part in parts), search.clock
        self._largest = max(parts, key=lambda part: part.pairs)
        self.newton = SECONDS_PER_SEARCHED_STATE * (self.states + _OVERHEAD) * (1.5 if self.averages else 1)
        touched = _ENTRIES_PER_ROW * (self.states + _OVERHEAD) + self.entries + self.limits * self.pairs
        self._pivot = SECONDS_PER_PIVOTED_ENTRY * touched
        # A pivot or two for each state that the flow reaches: at least those that it starts in.
        self._starts = 0 if self.averages else int(np.count_nonzero(search.question.start))
        self._pivoting = self._pivot * (self.states / 2 + min(self._starts, self.states))

    @cached_property
    def _shape(self) -> Shape:
        process = self._largest
        if process.size <= _TINY:
            return Shape(1, 1, process.moves.nnz)
        return shape_of(process.chain(np.ones(process.pairs)), np.arange(process.size))

    @property
    def _spreads(self) -> bool:
        """Whether a flow fans out, so that a basis has much fill. It does not where moves are certain."""
        return self._shape.width > _THIN and self.entries > 1.5 * self.pairs

    @property
    def _is_mixed(self) -> bool:
        return self._spreads and self._shape.is_mixed and self._shape.fills_in

    @property
    def _is_crowded(self) -> bool:
        """Whether a good part of the states may randomise, which slows the search most."""
        return self.states <= _STATES_PER_LIMIT * self.limits

    @property
    def lp(self) -> float:
        """A flow that starts at one state takes more pivots than one that stays in the best regions."""
        work = self.states**1.2 * self._shape.width**0.45 * self.limits**0.3
        fitted = float(SECONDS_PER_PIVOT_TERM * work)
        if not self._spreads:
            return self._pivoting + fitted
        pivots = 3 if self.averages else 4 if self._is_mixed else min(2 + self.states / 100, 12)
        return self._pivoting + pivots * fitted + self._shape.seconds / 2

    @property
    def lp_is_in_reach(self) -> bool:
        """It must end well within the time limit, since cut short it leaves nothing."""
        most = min(_SLOWEST_SEARCH * self.newton * self.limits**1.3, self.clock.remaining / 2)
        return self._pivoting < most and self.lp < most

    @property
    def first_pivots(self) -> int:
        """What the LP gets before the search, which fails where the best policy jumps as the prices change.

        On a large model it gets only enough for a flow that keeps to a small part.
        """
        if self._is_crowded:
            return self.most_pivots
        is_rugged = self._shape.width <= _THIN or (self.averages and not self._is_mixed)
        if self.states > _SMALL:
            few = int(min(self.limits**0.5 / 4, 1) * self.newton / self._pivot)
            return few * (is_rugged and self._starts < few)
        return self.most_pivots * (self.lp <= self.newton * (min(1 + self.limits, 4) if is_rugged else 1))

    @property
    def most_evaluations(self) -> float:
        """Of policies, in the time of the LP."""
        return _NEWTON_EVALUATIONS * self.lp / self.newton if self.lp_is_in_reach else math.inf

    @property
    def most_pivots(self) -> int:
        return int(_OVERRUN * max(self.lp, self.newton) / self._pivot)

    @property
    def interior(self) -> bool:
        """Whether a basis is dense, by its fill or by the rows of the limits."""
        return self._spreads and (self._shape.width > _SIMPLEX_WIDTH or self.limits > _SIMPLEX_LIMITS)

    @property
    def share_of_time(self) -> float:
        """For a turn of the LP. The rest is for the search, should that be cut short."""
        return 0.9 if self._is_crowded else 0.5
