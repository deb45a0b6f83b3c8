"""The Green operator with a proof of its accuracy, so that no linear solver has to be trusted.

If x leaves the residual r, its error is G r. G has no negative entry, so any z with Δz ≥ |r| bounds that
error, and testing z takes one product. Where no such z is small enough, elimination without subtraction
takes over, which is accurate by construction.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.elimination import eliminated, is_eliminated
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process, net_inflow
from safedp_opt._markov.sparse import flipped
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ACCURACY, ROUNDING, SIGNIFICANT, SMALLEST_TOTAL, UNDERFLOW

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

    def _guess(self, transposed: bool) -> Callable[[Floats], Floats]:
        solver = self._solver or self._own
        return solver.visits if transposed else solver.apply

    def _errors(self, demand: Floats, sizes: Floats, transposed: bool) -> Iterator[Floats]:
        """Candidates for z. With the worst relative residual at every state, a few digits of it suffice."""
        weights = self.chain.leave * sizes
        if self._solver is None and self._own.iterative and weights.min() > SMALLEST_TOTAL:
            even = 2 * (demand / weights).max() * weights
            if (rough := self._own.roughly(even, transposed, sizes)) is not None:
                yield rough
        yield self._guess(transposed)(2 * demand + SIGNIFICANT * self._accuracy * weights)

    def _enclosed(self, rhs: Floats, transposed: bool) -> Floats | None:
        leave, moves = self.chain.leave, flipped(self.chain.moves) if transposed else self.chain.moves
        guess = self._guess(transposed)
        solution = guess(rhs)
        if is_eliminated(self.chain) and self._accuracy > ROUNDING:
            return None  # no bound would be small enough, and none is needed
        residual = rhs + (net_inflow(self.chain, solution) if transposed else self.chain.drift(solution)[0])
        doubt = np.zeros(len(rhs))  # about the residual itself
        for corrections in range(_MOST_CORRECTIONS):
            if corrections or self._accuracy > ROUNDING:  # the last digits always take a correction
                demand = np.abs(residual) + doubt
                for error in map(np.abs, self._errors(demand, np.abs(solution), transposed)):
                    supply = (1 - ROUNDING) * leave * error - (1 + ROUNDING) * (moves @ error)
                    is_small = error <= self._accuracy * solution + UNDERFLOW
                    if ((supply >= demand - UNDERFLOW) & is_small).all():
                        return solution
            step = guess(residual)
            doubt += ROUNDING * (np.abs(residual) + leave * np.abs(step) + moves @ np.abs(step))
            solution, residual = solution + step, residual - leave * step + moves @ step
        return None
