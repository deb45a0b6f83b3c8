"""A subproblem's occupation LP as arrays, and the ways back from what a solver says of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safedp_opt._dp.pricing import Column, rounded
from safedp_opt._markov.process import Process
from safedp_opt._methods.lp.priced import PricedTotals
from safedp_opt._methods.lp.rounding import significant
from safedp_opt._methods.lp.subproblem import Subproblem
from safedp_opt._model.types import Floats, Sparse

_MAGNIFIED = 16  # the visits add up to far more than one as it is


class Occupation(NamedTuple):
    """Minimise amounts₀·x over x ≥ 0, with x·balance = supply and the other amounts within the limits."""

    balance: Sparse
    supply: Floats
    amounts: Floats
    leave: Floats
    """By variable: the size of its row of `balance`."""
    magnified: float
    """A solver gets the flow times this, so that its absolute tolerance cuts off less of the rare states."""
    shrinks: bool = False
    """Whether a solver's presolve would remove enough to pay."""


class Flows(ABC):
    """A flow has an entry for each variable of the `program`."""

    subproblem: Subproblem
    parts: tuple[Process, ...]
    """The processes whose flows it joins."""

    @property
    @abstractmethod
    def program(self) -> Occupation: ...

    @abstractmethod
    def offer_duals(self, multipliers: Floats, duals: Floats, proven: Callable[[], bool]) -> None:
        """`duals` are those of the balance rows."""

    @abstractmethod
    def offer_flow(self, flow: Floats) -> None:
        """Offer the policy that acts in proportion to it."""

    def size_of(self, flow: Floats) -> float:
        """That of the last part, unless it is empty."""
        return float(flow[-self.parts[-1].pairs :].sum() or flow.sum())

    @abstractmethod
    def column_within(self, flow: Floats) -> tuple[Column, Floats]:
        """A pure policy that keeps to the pairs of `flow` where it can, and its own exact flow."""


class TotalFlows(Flows):
    subproblem: PricedTotals

    def __init__(self, subproblem: PricedTotals) -> None:
        self.subproblem, self.problem = subproblem, subproblem.problem
        self.process, self.parts = self.problem.process, (self.problem.process,)
        self._multipliers = np.eye(len(self.problem.amounts))[0]
        self._elsewhere = self.problem.stopping_policy

    @property
    def program(self) -> Occupation:
        problem, process = self.problem, self.process
        return Occupation(process.laplacian, problem.start, problem.amounts, process.leave, _MAGNIFIED)

    def offer_duals(self, multipliers: Floats, duals: Floats, proven: Callable[[], bool]) -> None:
        """Where the flow does not go, the duals are no values. Policy iteration makes them so."""
        totals = self.subproblem
        greedy = totals.pricing.greedy(multipliers, duals, self._elsewhere)
        if isinstance(best := totals.optimum(multipliers, totals.column(greedy, multipliers)), Column):
            finest = [best, *totals.refinements(multipliers, best, proven)][-1]
            self._multipliers, self._elsewhere = multipliers, finest.policy

    def offer_flow(self, flow: Floats) -> None:
        flow = significant(self.process, flow)
        self.subproblem.ledger.offer_policy(
            self.problem.invert(self.problem.probabilities(self._elsewhere, flow))
        )

    def column_within(self, flow: Floats) -> tuple[Column, Floats]:
        column = self.subproblem.column(rounded(self.process, flow, self._elsewhere), self._multipliers)
        return column, np.bincount(column.policy, column.visits, self.process.pairs).astype(float)
