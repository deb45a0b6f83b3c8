"""What a search over prices needs of one kind of question: columns, proofs, and a policy from a mixture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from safedp_opt._checks.duals import Dual, leniency
from safedp_opt._dp.potential import corrected, shrunk
from safedp_opt._dp.pricing import Column, Pricing, Ray
from safedp_opt._dp.value_iteration import ValueIteration
from safedp_opt._methods.lp.master import Generator, Master, Mixture, Shortfall, UnboundedRay
from safedp_opt._methods.lp.recovery import PrimalRecovery
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints

Roomiest = Callable[[], Shortfall]
"""Gives the mixture furthest inside the limits, and may add columns to find it."""


class Subproblem(ABC):
    def __init__(self, search: Search) -> None:
        self.search, self.ledger, self.master = search, search.ledger, Master(search)

    @property
    @abstractmethod
    def iterations(self) -> int: ...

    @abstractmethod
    def first(self, seeds: Sequence[Ints] = ()) -> list[Column]:
        """Some columns to start from."""

    @abstractmethod
    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column]
    ) -> Iterator[Column | Ray]:
        """Ever better columns at these multipliers, up to the optimum or a loop that pays."""

    @abstractmethod
    def offer_potential(self, multipliers: Floats, column: Column) -> None:
        """Offer the dual of a column that is optimal at these multipliers, or nearly."""

    @abstractmethod
    def offer(
        self, found: Mixture | UnboundedRay, columns: list[Generator], latest: Column, roomiest: Roomiest
    ) -> Floats | None:
        """Offer the policy or the ray that the master found. May return its flow."""

    def precise(self, column: Column) -> Column:
        return column

    def bounding(self, multipliers: Floats, column: Column) -> Floats | None:
        """Multipliers, if any are known, under which a column's values bound the optimum."""
        return multipliers

    def refinements(
        self, multipliers: Floats, column: Column, proven: Callable[[], bool]
    ) -> Iterator[Column]:
        """Offer ever finer duals until `proven`, and yield any better column that turns up."""
        self.offer_potential(multipliers, column)
        yield from ()

    def plane(self, multipliers: Floats, tolerance: float, known: Sequence[Column]) -> Column | Ray:
        """A column that is optimal to about the `tolerance`, with its dual offered."""
        found: Column | Ray = (start := known[-1] if known else self.first()[0])
        for found in self.improvements(multipliers, start, ()):  # noqa: B007
            pass
        if isinstance(found, Column):
            self.offer_potential(multipliers, found)
        return found


class Totals(Subproblem):
    """Totals until the process stops, by policy iteration."""

    def __init__(self, search: Search, pricing: Pricing | None = None) -> None:
        super().__init__(search)
        self.problem, self.pricing = search.problem, pricing or search.pricing()

    @property
    def iterations(self) -> int:
        return self.pricing.iterations

    def first(self, seeds: Sequence[Ints] = ()) -> list[Column]:
        return [self.pricing.evaluate(policy) for policy in seeds or [self.problem.stopping_policy]]

    def improvements(
        self, multipliers: Floats, column: Column, others: Sequence[Column]
    ) -> Iterator[Column | Ray]:
        return self.pricing.improvements(multipliers, column, others)

    def precise(self, column: Column) -> Column:
        return self.pricing.evaluate(column.policy)

    def bounding(self, multipliers: Floats, column: Column) -> Floats | None:
        if (multipliers @ self.problem.amounts).min() <= 0:
            return None
        dual = shrunk(self.problem, multipliers, multipliers @ column.values)
        return None if dual is None else dual.multipliers

    def offer_potential(self, multipliers: Floats, column: Column) -> None:
        self.search.offer_potential(multipliers, multipliers @ column.values)

    def refinements(
        self, multipliers: Floats, column: Column, proven: Callable[[], bool]
    ) -> Iterator[Column]:
        if (multipliers @ self.problem.amounts).min(initial=1) > 0:
            self.offer_potential(multipliers, column)
        lenient = leniency(self.ledger.scope, multipliers)
        for _ in range(3):
            if (
                proven()
                or (finer := corrected(self.problem, self.pricing, multipliers, column, lenient)) is None
            ):
                return
            self.ledger.offer_dual(self.problem.invert_dual(finer.dual))
            if proven() or finer.policy is column.policy:
                return
            yield (column := self.pricing.evaluate(finer.policy, column))

    def offer(
        self, found: Mixture | UnboundedRay, columns: list[Generator], latest: Column, roomiest: Roomiest
    ) -> Floats | None:
        # What was found is worth the few solves that make one policy of it, even out of time.
        self.pricing.clock = self.search.clock.extended()
        recovery = PrimalRecovery(self.search, self.pricing, self.master, columns, latest, roomiest)
        if isinstance(found, Mixture):
            return recovery.offer_mix(found)
        recovery.offer_ray(found)
        return None


class IteratedTotals(Totals):
    """The same by value iteration, whose iterates are duals as they stand."""

    def __init__(self, search: Search) -> None:
        problem = search.problem
        self.iteration = ValueIteration(problem.process, problem.amounts, problem.start, search.clock)
        super().__init__(search, self.iteration)

    def plane(self, multipliers: Floats, tolerance: float, known: Sequence[Column]) -> Column | Ray:
        found = self.iteration.estimate(multipliers, self.problem.stopping_policy, tolerance)
        if isinstance(found, Ray):
            return found
        self.ledger.offer_dual(self.problem.invert_dual(Dual(multipliers, (found.lower,))))
        same = next((column for column in known if np.array_equal(column.policy, found.policy)), None)
        return same or self.iteration.evaluate(found.policy)
