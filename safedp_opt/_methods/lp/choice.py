"""Where the plain LP is quicker than a search over prices.

The times are fitted to the families of benchmarks/versus_lp.py, and are right to a factor of two or three.
"""

import math
from functools import cached_property

import numpy as np

from safedp_opt._markov.fill import Shape, shape_of
from safedp_opt._markov.process import Process
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Question
from safedp_opt._tuning import SECONDS_PER_PIVOT_TERM, SECONDS_PER_SEARCHED_STATE, SECONDS_PER_SQUARED_STATE

_TINY = 150  # states, for which no shape makes the LP slow
_THIN = 10  # states in a layer of a model that is like a line
_OVERHEAD = 500  # states that take a search as long as its calls do
_STATES_PER_LIMIT = 6
_PAIRS_PER_LIMIT = 500
_NEWTON_COLUMNS = 15  # that take as long to price as Newton's method does
_SLOWEST_SEARCH = 4  # under one limit, against the time of Newton's method
_SIMPLEX_WIDTH = 400  # a denser basis favours the interior-point method


def is_short(question: Question) -> bool:
    """Whether a horizon is quicker written out than by the many inductions of a search."""
    limits, steps = len(question.averaged), question.horizon or math.inf
    return limits > 1 and steps * len(question.mdp.cost) <= _PAIRS_PER_LIMIT * limits


class Forecast:
    """Seconds, for one process under the limits of a search."""

    def __init__(self, search: Search, process: Process) -> None:
        self.process, self.clock = process, search.clock
        self.limits, self.averages = len(search.question.averaged), search.question.lasting is not None
        self.newton = SECONDS_PER_SEARCHED_STATE * (process.size + _OVERHEAD) * (1.5 if self.averages else 1)
        self._pivoting = SECONDS_PER_SQUARED_STATE * process.size**2

    @cached_property
    def _shape(self) -> Shape:
        process = self.process
        if process.size <= _TINY:
            return Shape(1, 1, process.moves.nnz)
        return shape_of(process.chain(np.ones(process.pairs)), np.arange(process.size))

    @property
    def _spreads(self) -> bool:
        """Whether a flow fans out, so that a basis has much fill. It does not where moves are certain."""
        return self._shape.width > _THIN and self.process.moves.nnz > 1.5 * self.process.pairs

    @property
    def _is_mixed(self) -> bool:
        return self._spreads and self._shape.is_mixed and self._shape.fills_in

    @property
    def lp(self) -> float:
        """A flow that starts at one state takes more pivots than one that stays in the best regions."""
        work = self.process.size**1.2 * self._shape.width**0.45 * self.limits**0.3
        fitted = float(SECONDS_PER_PIVOT_TERM * work)
        if not self._spreads:
            return self._pivoting + fitted
        pivots = 3 if self.averages else 4 if self._is_mixed else min(2 + self.process.size / 100, 12)
        return self._pivoting + pivots * fitted + self._shape.seconds / 2

    @property
    def lp_is_in_reach(self) -> bool:
        """It must end well within the time limit, since cut short it leaves nothing."""
        most = min(_SLOWEST_SEARCH * self.newton * self.limits**1.3, self.clock.remaining / 2)
        return self._pivoting < most and self.lp < most

    @property
    def lp_goes_first(self) -> bool:
        """Newton's method slows down once a good part of the states randomise.

        And it fails where the best policy jumps to a distant one as the prices change.
        """
        if not self.lp_is_in_reach:
            return False
        is_crowded = self.process.size <= _STATES_PER_LIMIT * self.limits
        is_rugged = self._shape.width <= _THIN or (self.averages and not self._is_mixed)
        return is_crowded or self.lp <= self.newton * (min(1 + self.limits, 4) if is_rugged else 1)

    @property
    def most_columns(self) -> float:
        """A search that has priced so many policies has taken as long as the LP, and gives way to it."""
        return _NEWTON_COLUMNS * self.lp / self.newton if self.lp_is_in_reach else math.inf

    @property
    def interior(self) -> bool:
        return self._spreads and self._shape.width > _SIMPLEX_WIDTH
