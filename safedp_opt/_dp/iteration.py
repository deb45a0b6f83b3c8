"""What policy iteration and value iteration share: their interface, and the test of a negative-cost cycle."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._markov import longrun
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import CANCELLED, SIGNIFICANT
from safedp_opt._tuning import FINE_ACCURACY


class Iteration(ABC):
    """Minimises a weighted sum of expected totals, whose `amounts` have a row for each total."""

    def __init__(self, process: Process, amounts: Floats, start: Floats, clock: Clock) -> None:
        self.process, self.amounts, self.start, self.clock = process, amounts, start, clock
        self.iterations = 0
        self.tolerance = FINE_ACCURACY
        """The tolerance of an iterative solve that starts from the values of a similar column."""

    @contextlib.contextmanager
    def stopping_at(self, tolerance: float) -> Iterator[None]:
        """Use another `tolerance` within this context."""
        usual, self.tolerance = self.tolerance, tolerance
        try:
            yield
        finally:
            self.tolerance = usual

    @abstractmethod
    def evaluate(self, policy: Ints, near: Column | None = None) -> Column:
        """Evaluate a policy that stops. The values of `near` may serve as an initial guess."""

    @abstractmethod
    def visits(self, column: Column) -> Floats:
        """Return the expected number of visits to each state from the start distribution."""

    @abstractmethod
    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column] = ()
    ) -> Iterator[Column | Ray]:
        """Yield improving columns for `multipliers @ amounts`, until the optimum or a negative cycle."""

    def optimum(self, multipliers: Floats, column: Column, others: Sequence[Column] = ()) -> Column | Ray:
        found: Column | Ray = column
        for found in self.improvements(multipliers, column, others):  # noqa: B007
            pass
        return found

    def release(self) -> None:  # noqa: B027
        """Free what was kept to speed up later calls."""

    def negative_class(self, policy: Ints, label: Ints, multipliers: Floats) -> Ray | None:
        """Find a closed class of negative weighted cost among those numbered by `label`, as a ray."""
        cost = multipliers @ self.amounts[:, policy]
        if not (members := np.flatnonzero(np.isin(label, label[(cost < 0) & (label >= 0)]))).size:
            return None
        self.clock.check()
        group, shares = longrun.stationary(self.process.select(policy).restrict(members)[0])
        gross = multipliers @ np.abs(self.amounts[:, policy[members]])
        for each in np.flatnonzero(
            np.bincount(group, shares * (cost[members] + SIGNIFICANT / 2 * gross)) < 0
        ):
            if loop := self.negative_cycle(
                policy[members[group == each]], shares[group == each], multipliers
            ):
                return loop
        return None

    def negative_cycle(self, pairs: Ints, visits: Floats, multipliers: Floats) -> Ray | None:
        totals = self.amounts[:, pairs] @ visits
        gross = np.abs(self.amounts[:, pairs]) @ visits
        totals[np.abs(totals) <= CANCELLED * gross] = 0
        if multipliers @ totals >= -SIGNIFICANT * (multipliers @ gross):
            return None
        flow = np.zeros(self.process.pairs)
        flow[pairs] = visits
        return Ray(flow, totals)
