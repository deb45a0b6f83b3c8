"""The pricer for expected totals until the process stops, by policy iteration or by value iteration."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._clock import Clock, OutOfTime
from safedp_opt._cmdp import CMDP, Total
from safedp_opt._dp.columns import Column, Ray, proportional_policy, rounded
from safedp_opt._dp.iteration import Iteration
from safedp_opt._dp.linearisation import Linearisation, Lineariser, TotalLineariser
from safedp_opt._dp.mixing import neighbours
from safedp_opt._dp.modified_policy_iteration import ModifiedPolicyIteration
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._dp.potential import quick_duals, refined_dual
from safedp_opt._dp.staircase import staircase_dual
from safedp_opt._dp.thinning import thinned
from safedp_opt._dp.value_iteration import ValueIteration
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import is_large_plane
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.interface import Mixture, Occupation, StationaryPricer
from safedp_opt._tuning import COARSE_ACCURACY, FINE_ACCURACY

_ONE = np.ones(1)
_MOST_CORRECTIONS = 3
_FEWEST_SWEPT_MOVES = 800_000  # on a smaller model, the factorisations take about as long as to load Numba


def iteration_for(problem: CMDP[Total], clock: Clock, by_values: bool = False) -> Iteration:
    """Policy iteration on all of the problem's amounts; or value iteration, if `by_values`."""
    if by_values:
        return ValueIteration(problem.process, problem.amounts, problem.start, clock)
    is_large = problem.process.moves.nnz > _FEWEST_SWEPT_MOVES and len(problem.limits) <= 1
    is_lattice = is_large and is_large_plane(problem.process.select(problem.stopping_policy))
    kind = ModifiedPolicyIteration if is_lattice else PolicyIteration
    return kind(problem.process, problem.amounts, problem.start, clock, problem.criterion.layers)


@dataclass(eq=False, kw_only=True)
class WeightedColumn(Column):
    """A column whose `values` have a single row, for the amounts weighted by these multipliers."""

    multipliers: Floats


class TotalPricer(StationaryPricer):
    """Under at most one limit, a column holds each measure's value function, and so its value at any price.

    With more limits that would take too many linear solves. Policy iteration then evaluates the weighted cost
    alone, and one solve for the visits gives all the totals of its result.
    """

    problem: CMDP[Total]

    def __init__(self, problem: CMDP[Total], clock: Clock, by_values: bool = False) -> None:
        super().__init__(problem, clock)
        self.iteration = iteration = iteration_for(problem, clock, by_values)
        self._weighted = (
            iteration if isinstance(iteration, PolicyIteration) and len(problem.limits) > 1 else None
        )
        self._factorised: Column | None = None

    @property
    def iterations(self) -> int:
        return self.iteration.iterations

    def first(self) -> Column:
        policy, rows = self.problem.stopping_policy, 1 if self._weighted else len(self.problem.amounts)
        zero = Column(
            policy, np.zeros((rows, len(policy))), np.zeros(rows), rough_visits=np.zeros(len(policy))
        )
        with self.iteration.stopping_at(10 * COARSE_ACCURACY):
            return self.evaluate(policy, near=zero)

    def evaluate(self, policy: Ints, multipliers: Floats | None = None, near: Column | None = None) -> Column:
        """Evaluate a policy. An iterative solve starts from `near`; without one it goes to the last digit."""
        if self._weighted is None:
            return self.iteration.evaluate(policy, near)
        multipliers = np.eye(1, len(self.problem.amounts)).ravel() if multipliers is None else multipliers
        iteration = self._weighted.priced(multipliers, self._weighted.tolerance)
        return self._with_totals(iteration.evaluate(policy, near), multipliers, near, iteration.tolerance)

    def _with_totals(
        self, column: Column, multipliers: Floats, near: Column | None, tolerance: float
    ) -> Column:
        assert self._weighted is not None
        green, start = column.green or self._weighted.green(column.policy), self.problem.start
        guess = None if near is None else near.rough_visits
        visits = green.visits(start) if guess is None else green.improve(start, guess, True, tolerance)
        error = tolerance if green.iterative and guess is not None else 0.0
        totals = self.problem.amounts.take(column.policy, axis=1) @ visits
        exact = None if error else visits
        return self._newest(
            WeightedColumn(
                column.policy, column.values, totals, error, green, exact, visits, multipliers=multipliers
            )
        )

    def _newest(self, column: Column) -> Column:
        """Factorisations are large, so only the newest column keeps its own."""
        if self._factorised is not None:
            self._factorised.green = None
        self._factorised = column
        return column

    def _value(self, multipliers: Floats, column: Column) -> Floats:
        """The weighted total from each state."""
        if self._weighted is None or not isinstance(column, WeightedColumn):
            return multipliers @ column.values
        if not np.array_equal(multipliers, column.multipliers):
            column = self._weighted.priced(multipliers).reweighed(column)
        return np.asarray(column.values[0])

    def best_response(self, multipliers: Floats, near: Column, precision: float = 0.0) -> Column | Ray:
        if self._weighted is None:
            return self.iteration.optimum(multipliers, near)
        iteration = self._weighted.priced(multipliers, COARSE_ACCURACY if precision else FINE_ACCURACY)
        best = first = iteration.reweighed(near)
        for found in iteration.improvements(_ONE, first):
            if isinstance(found, Ray):
                pairs = np.flatnonzero(found.flow)
                if ray := self.iteration.negative_cycle(pairs, found.flow[pairs], multipliers):
                    return ray
                break
            gain, best = max(best.cost - found.cost, (best.values - found.values).mean()), found
            if precision and gain < precision:
                break
        self.iteration.iterations += iteration.iterations
        if best is not first:
            return self._with_totals(best, multipliers, near, iteration.tolerance)
        assert isinstance(near, WeightedColumn)
        return self._newest(replace(near, values=best.values, green=best.green, multipliers=multipliers))

    def improvements(
        self,
        multipliers: Floats,
        near: Column,
        others: Sequence[Column] = (),
        tolerance: float = FINE_ACCURACY,
    ) -> Iterator[Column | Ray]:
        if self._weighted is not None:
            yield from super().improvements(multipliers, near)
            return
        rounds = self.iteration.improvements(multipliers, near, others)
        with self.iteration.stopping_at(tolerance):
            first = next(rounds, None)
        if first is not None:
            yield first
            yield from rounds

    def similar_columns(self, columns: Sequence[Column | Ray], limits: Floats) -> Sequence[Column] | None:
        """Under one limit, this takes far fewer linear solves than to thin out the mixture."""
        policies = [column for column in columns if isinstance(column, Column)]
        if (
            len(limits) == 1
            and len(policies) == len(columns) == 2
            and isinstance(self.iteration, PolicyIteration)
        ):
            safe, risky = sorted(policies, key=lambda column: column.usage.item())
            with contextlib.suppress(OutOfTime, Inaccurate):
                return neighbours(self.iteration, safe, risky, limits.item())
        return None

    def reevaluated(self, column: Column, to_last_digit: bool = False) -> Column:
        multipliers = column.multipliers if isinstance(column, WeightedColumn) else None
        return self.evaluate(column.policy, multipliers, None if to_last_digit else column)

    def proving_multipliers(self, multipliers: Floats, column: Column) -> Floats | None:
        if (multipliers @ self.problem.amounts).min() <= 0:
            return None
        dual = next(quick_duals(self.problem, multipliers, self._value(multipliers, column)), None)
        return None if dual is None else dual.multipliers

    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual | Column]:
        problem, iteration, value = self.problem, self.iteration, self._value(multipliers, best)
        if (multipliers @ problem.amounts).min(initial=1) > 0 or problem.process.exit.all():
            yield from self.duals_from(multipliers, value, rounding_allowance)

        if isinstance(iteration, ValueIteration):  # its iterates are feasible as they are
            if not isinstance(estimate := iteration.estimate(multipliers, best.policy), Ray):
                yield Dual(multipliers, (estimate.lower,))
                if not np.array_equal(estimate.policy, best.policy):
                    yield iteration.evaluate(estimate.policy)
            return

        heights = problem.criterion.heights
        if heights is not None and (
            dual := staircase_dual(problem, heights, iteration, multipliers, best.policy, value)
        ):
            yield dual
        for _ in range(_MOST_CORRECTIONS):
            if (
                finer := refined_dual(problem, iteration, multipliers, best.policy, value, rounding_allowance)
            ) is None:
                return
            yield finer.dual
            if finer.policy is best.policy:
                return
            yield (best := self.evaluate(finer.policy, multipliers, best))
            value = self._value(multipliers, best)

    def occupation(self, column: Column) -> Occupation:
        flow = np.zeros(self.problem.process.pairs)
        flow[column.policy] = self.iteration.visits(column)
        column.green = None  # its factors are large, and the check of the policy needs room for its own
        return self.occupation_of(flow, column)

    def occupation_of(self, flow: Floats, source: Column) -> Occupation:
        return Occupation(source, flow, self.problem.amounts @ flow, self.problem.gross @ flow)

    def policies(self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock) -> Iterator[Floats]:
        """First a policy that randomises in at most one state for each limit, then the mixture as it is."""
        thin = flow = np.sum([share * part.flow for share, part in mixture], axis=0)
        self.iteration.release()
        with contextlib.suppress(OutOfTime, Inaccurate):
            thin = thinned(self.problem, flow, allowance, clock)
        if thin is not flow:
            yield self.policy_of(thin, fallback)
        yield self.policy_of(flow, fallback)

    def duals_from(self, multipliers: Floats, values: Floats, rounding_allowance: float) -> Iterator[Dual]:
        yield from list(quick_duals(self.problem, multipliers, values)) or [Dual(multipliers, (values,))]

    def fallback_from(self, multipliers: Floats, values: Floats) -> Ints:
        """An LP's values need not be optimal in unvisited states, so policy iteration goes on from them."""
        assert isinstance(self.iteration, PolicyIteration)
        greedy = self.iteration.greedy(multipliers, values, self.problem.stopping_policy)
        best = self.best_response(multipliers, self.evaluate(greedy, multipliers))
        return best.policy if isinstance(best, Column) else greedy

    def policy_of(self, flow: Floats, fallback: Ints) -> Floats:
        return proportional_policy(self.problem.process, flow, fallback)

    def column_within(self, flow: Floats, fallback: Ints) -> tuple[Column, Floats]:
        column = self.evaluate(rounded(self.problem.process, flow, fallback))
        return column, self.occupation(column).flow

    def lineariser(self) -> Lineariser | None:
        problem = self.problem
        if self._weighted is None or not problem.cost.any():
            return None
        return TotalLineariser(problem.process, problem.amounts, self._weighted.strategy, problem.start)

    def policy_at(self, point: Linearisation) -> Floats:
        return point.probabilities

    def column_at(self, point: Linearisation, multipliers: Floats, near: Column) -> Column:
        policy = rounded(point.process, point.probabilities, near.policy)
        guess = Column(policy, (multipliers @ point.values)[None], np.zeros(0), rough_visits=point.visits)
        return self.evaluate(policy, multipliers, guess)
