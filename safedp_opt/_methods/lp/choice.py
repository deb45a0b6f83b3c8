"""Where the plain LP is quicker than a search over prices.

The times are fitted to the families of benchmarks/versus_lp.py, and are right to a factor of two or three.
"""

from functools import cached_property

import numpy as np

from safedp_opt._markov.fill import Shape, shape_of
from safedp_opt._markov.process import Process
from safedp_opt._methods.search import Search
from safedp_opt._tuning import SECONDS_PER_PIVOT_TERM, SECONDS_PER_SEARCHED_STATE, SECONDS_PER_SQUARED_STATE

_TINY = 150  # states, for which no shape makes the LP slow
_THIN = 10  # states in a layer of a model that is like a line
_OVERHEAD = 500  # states that take a search as long as its calls do
_STATES_PER_LIMIT = 6
_STATES_PER_STEP = 50  # the LP takes about one of Newton's steps for so many
_SIMPLEX_WIDTH = 300  # a denser basis favours the interior-point method


class Forecast:
    """Seconds, for one process under the limits of a search."""

    def __init__(self, search: Search, process: Process) -> None:
        self.process, self.clock = process, search.clock
        self.limits, self.averages = len(search.question.averaged), search.question.lasting is not None
        self.newton = SECONDS_PER_SEARCHED_STATE * (process.size + _OVERHEAD)
        self.columns: float = self.newton * (2.5 if self.averages else 1) * self.limits**1.3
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
    def lp(self) -> float:
        work = self.process.size**1.2 * self._shape.width**0.45 * self.limits**0.3
        fitted = float(SECONDS_PER_PIVOT_TERM * work)
        return self._pivoting + (4 * fitted + self._shape.seconds / 2 if self._spreads else fitted)

    @property
    def is_rugged(self) -> bool:
        """Whether the best policy may jump to a distant one as prices change, which stops Newton's method."""
        is_mixed = self._spreads and self._shape.is_mixed and self._shape.fills_in
        return self._shape.width <= _THIN or (self.averages and not is_mixed)

    @property
    def lp_beats_columns(self) -> bool:
        """It must end well within the time limit, since cut short it leaves nothing."""
        most = min(1.5 * self.columns, self.clock.remaining / 2)
        return self._pivoting < most and self.lp < most

    @property
    def lp_beats_newton(self) -> bool:
        """Counting the chance that it fails. Its steps slow down once a good part of the states randomise."""
        is_crowded = self.process.size <= _STATES_PER_LIMIT * self.limits
        return self.lp_beats_columns and (is_crowded or self.lp <= self.newton * (4 if self.is_rugged else 1))

    @property
    def interior(self) -> bool:
        return self._spreads and self._shape.width > _SIMPLEX_WIDTH


def newtons_patience(search: Search, lp_is_next: bool) -> int:
    """How many of its steps may gain nothing. The slower the method that would take over, the more."""
    states, lasting = search.ledger.scope.states, search.question.lasting
    count = len(states) if lasting is None else int(np.count_nonzero(~lasting[states]))
    return 3 + (count // _STATES_PER_STEP if lp_is_next else len(search.question.averaged) ** 2)
