"""Where the plain LP is quicker than a search over prices.

The times are fitted to the families of benchmarks/versus_lp.py, and may be off by a factor of five.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from safedp_opt._markov.fill import Shape, shape_of
from safedp_opt._markov.graph import components
from safedp_opt._markov.process import Process
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Question
from safedp_opt._tuning import SECONDS_PER_PIVOT_TERM, SECONDS_PER_PIVOTED_ENTRY, SECONDS_PER_SEARCHED_STATE

Algorithm = Literal["interior", "steepest edge", "dantzig"]
"""The interior-point method, or the dual simplex method with one of two rules for its pivots."""

_TINY = 150  # states, for which no shape makes the LP slow
_THIN = 10  # states in a layer of a model that is like a line
_RARE = 0.1  # times the chance of an average move
_OVERHEAD = 500  # states that take a search as long as its calls do
_STATES_PER_LIMIT = 6
_PAIRS_PER_LIMIT = 500  # of all steps together
_NEWTON_EVALUATIONS = 50  # of policies, in the time of that method
_EVALUATIONS_PER_LIMIT = 12  # likewise, in that of column generation
_DEARER_AVERAGES = 1.5
_SMALL = 1200  # states, on which even a poor choice loses less than a second
_GROWTH = 1.3  # the power of the limits with which column generation slows
_ENTRIES_PER_ROW = 20  # that cost a pivot as much as one more row
_OVERRUN = 8  # times its forecast, after which the LP is given up
_SLOWEST_SEARCH = 4  # under one limit, against the time of Newton's method
_SIMPLEX_WIDTH, _SIMPLEX_LIMITS = 400, 50  # beyond, the interior-point method is quicker
_LAYERED_STATES, _LAYERED_LIMITS = 700, 10  # likewise, on a model without cycles


def is_short(question: Question) -> bool:
    """Whether a horizon is quicker written out than by the many inductions of a search."""
    limits, steps = len(question.averaged), question.horizon or math.inf
    return limits > 1 and steps * len(question.mdp.cost) <= _PAIRS_PER_LIMIT * limits


def column_evaluations(question: Question) -> float:
    """Of policies, in the time that column generation takes."""
    each = _EVALUATIONS_PER_LIMIT * (1 if question.lasting is None else _DEARER_AVERAGES)
    return float(each * len(question.averaged) ** _GROWTH)


class Forecast:
    """Seconds, under the limits of a search, for the LP of one process, or of the ways to end components
    beside the process within them.
    """

    def __init__(self, search: Search, *parts: Process) -> None:
        self.limits, self.averages = len(search.question.averaged), search.question.lasting is not None
        self.states, self.pairs = sum(part.size for part in parts), sum(part.pairs for part in parts)
        self.entries, self.clock = sum(part.moves.nnz for part in parts), search.clock
        self._largest = max(parts, key=lambda part: part.pairs)
        self._circulates = self.averages and self._largest is parts[-1]
        self.newton = (
            SECONDS_PER_SEARCHED_STATE
            * (self.states + _OVERHEAD)
            * (_DEARER_AVERAGES if self.averages else 1)
        )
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
        if self.averages:
            pivots = 1.0 if self._is_mixed else 2.5
        else:
            pivots = 4 if self._is_mixed else min(2 + self.states / 100, 12)
        return self._pivoting + pivots * fitted + self._shape.seconds / 2

    @property
    def lp_is_in_reach(self) -> bool:
        """It must end well within the time limit, since cut short it leaves nothing."""
        most = min(_SLOWEST_SEARCH * self.newton * self.limits**_GROWTH, self.clock.remaining / 2)
        return self._pivoting < most and self.lp < most

    @property
    def _is_rugged(self) -> bool:
        """Whether the best policy tends to jump as the prices change, so that Newton's method fails."""
        if self._shape.width <= _THIN:
            return True
        return self.averages and self._spreads and (not self._is_mixed or self._is_clustered)

    @cached_property
    def _is_clustered(self) -> bool:
        """Whether it falls apart without its rare moves, so that a policy can dwell in any of the parts."""
        process, moves = self._largest, self._largest.moves.copy()
        moves.data[moves.data < _RARE * moves.data.mean()] = 0
        moves.eliminate_zeros()
        return bool(2 * np.bincount(components(replace(process, moves=moves))).max() <= process.size)

    @property
    def first_pivots(self) -> int:
        """What the LP gets before the search.

        A flow may keep to a small part of a large model. So where the search is slow, the LP gets as long.
        """
        slower = min(1 + self.limits, 4) if self._is_rugged else self.limits**0.45
        if self._is_crowded or (self.states <= _SMALL and self.lp <= slower * self.newton):
            return self.most_pivots
        few = int((self.limits**_GROWTH / 6 + 2 * self._spreads) * self.newton / self._pivot)
        return few * (self._is_rugged and self._starts < few and self.algorithm != "interior")

    def evaluations_after(self, pivots: int) -> float:
        """Of policies, in the time that the LP has still to run."""
        rest = self.lp - pivots * self._pivot
        return _NEWTON_EVALUATIONS * rest / self.newton if self.lp_is_in_reach else math.inf

    @property
    def most_pivots(self) -> int:
        return int(_OVERRUN * max(self.lp, self.newton) / self._pivot)

    @property
    def algorithm(self) -> Algorithm:
        """A basis is dense by its fill, or by the rows of the limits.

        Where a flow circulates, the edges' lengths are those of rare states' return times, and mislead.
        """
        if not self._spreads and (self.averages or self._shape.width <= _SIMPLEX_WIDTH):
            return "steepest edge"
        if self._circulates and self.limits <= _SIMPLEX_LIMITS:
            return "dantzig"
        is_dense = self._shape.width > _SIMPLEX_WIDTH or self.limits > _SIMPLEX_LIMITS
        return "interior" if is_dense or self._is_long_and_layered else "steepest edge"

    @property
    def _is_long_and_layered(self) -> bool:
        """Without cycles, as over a horizon, each move of a price sets off pivots in all later layers."""
        is_long = self.limits > _LAYERED_LIMITS and self.states > _LAYERED_STATES
        return is_long and not self.averages and components(self._largest).max() == self.states - 1

    @property
    def share_of_time(self) -> float:
        """For a turn of the LP. The rest is for the search, should that be cut short."""
        return 0.9 if self._is_crowded else 0.5
