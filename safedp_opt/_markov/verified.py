"""The Green operator with a proof of its accuracy, so that no linear solver has to be trusted.

If x leaves the residual r, its error is G r. G has no negative entry, so any z with Δz ≥ |r| bounds that
error, and testing z takes one product. Where no such z is small enough, elimination without subtraction
takes over, which is accurate by construction.
"""

import contextlib
from functools import cached_property
from typing import Protocol

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.elimination import eliminated, is_eliminated
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process, net_inflow
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ACCURACY, ROUNDING, SIGNIFICANT, UNDERFLOW

_MOST_CORRECTIONS = 3


class LinearSolver(Protocol):
    """Anything that guesses G·amounts and start·G."""

    def apply(self, amounts: Floats) -> Floats: ...

    def visits(self, start: Floats) -> Floats: ...


class VerifiedGreen:
    """For a chain that stops. Each entry is right to `accuracy`, against the total of the absolute amounts.

    As everywhere, the probabilities count as known to their last digit, and no better.
    """

    def __init__(
        self, chain: Process, accuracy: float = ACCURACY, solver: LinearSolver | None = None
    ) -> None:
        self.chain, self._accuracy, self._solver = chain, accuracy, solver

    def apply(self, amounts: Floats) -> Floats:
        """G·amounts: the expected total from each state."""
        return self._solve(amounts, False)

    def visits(self, start: Floats) -> Floats:
        """start·G: the expected number of visits to each state."""
        return self._solve(start, True)

    def _solve(self, rhs: Floats, transposed: bool) -> Floats:
        if not rhs.any():
            return np.zeros(len(rhs))
        if rhs.min() < 0:
            return self._solve(np.maximum(rhs, 0), transposed) - self._solve(np.maximum(-rhs, 0), transposed)
        solution = None
        with np.errstate(all="ignore"):
            with contextlib.suppress(Inaccurate):
                solution = self._enclosed(rhs, transposed)
            if solution is None:
                solution = eliminated(self.chain).solve(rhs, transposed)
        if not np.isfinite(solution).all():
            raise Inaccurate("the policy's totals are too large for floating point")
        return np.maximum(solution, 0)

    @cached_property
    def _own(self) -> Green:
        return Green(self.chain)

    def _enclosed(self, rhs: Floats, transposed: bool) -> Floats | None:
        leave, moves = self.chain.leave, self.chain.moves.T if transposed else self.chain.moves
        solver = self._solver or self._own
        guess = solver.visits if transposed else solver.apply
        solution = guess(rhs)
        if is_eliminated(self.chain) and self._accuracy > ROUNDING:
            return None  # no bound would be small enough, and none is needed
        residual = rhs + (net_inflow(self.chain, solution) if transposed else self.chain.drift(solution)[0])
        doubt = np.zeros(len(rhs))  # about the residual itself
        for corrections in range(_MOST_CORRECTIONS):
            if corrections or self._accuracy > ROUNDING:  # the last digits always take a correction
                demand = np.abs(residual) + doubt
                error = np.abs(guess(2 * demand + SIGNIFICANT * self._accuracy * leave * np.abs(solution)))
                supply = (1 - ROUNDING) * leave * error - (1 + ROUNDING) * (moves @ error)
                if ((supply >= demand - UNDERFLOW) & (error <= self._accuracy * solution + UNDERFLOW)).all():
                    return solution
            step = guess(residual)
            doubt += ROUNDING * (np.abs(residual) + leave * np.abs(step) + moves @ np.abs(step))
            solution, residual = solution + step, residual - leave * step + moves @ step
        return None
