"""What a method may ask of a criterion. A pricer sees only the arrays of a `CMDP`, and checks nothing.

The `multipliers` λ weight the objective and then the measure of each limit. To price is to solve the
unconstrained MDP whose cost is that weighted sum. With λ₀ = 0 the objective plays no part, which is how
infeasibility is proven.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from safedp_opt._checks.duals import Dual
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._dp.linearisation import Linearisation, Lineariser
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tuning import FINE_ACCURACY


class Occupation(NamedTuple):
    """A column or a ray, evaluated to full precision so that it can be mixed with others."""

    source: Column | Ray
    flow: Floats
    """The expected uses of each pair of the problem's process."""
    totals: Floats
    gross: Floats
    """The totals of the absolute amounts."""


Mixture = list[tuple[float, Occupation]]
"""Each part with its share. The shares of the columns add up to one."""


class Pricer(ABC):
    def __init__(self, problem: CMDP[Any], clock: Clock) -> None:
        self.problem, self.clock = problem, clock

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The number of Bellman iterations so far, for reports."""

    @abstractmethod
    def first(self) -> Column:
        """Return some policy, from which a search can start."""

    @abstractmethod
    def best_response(self, multipliers: Floats, near: Column, precision: float = 0.0) -> Column | Ray:
        """Return a pure policy of least weighted total, or a cycle whose weighted total is negative.

        The iteration starts from `near`. It may stop at a step that gains less than `precision`.
        """

    @abstractmethod
    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual | Column]:
        """Yield ever more accurate dual solutions that show `best` to be a best response.

        The higher accuracy may reveal a better policy, which is then yielded too. `rounding_allowance` is the
        rounding error that the check of a dual excuses on a cycle.
        """

    @abstractmethod
    def occupation(self, column: Column) -> Occupation: ...

    @abstractmethod
    def policies(self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock) -> Iterator[Any]:
        """Yield single policies of the problem that have the mixture's totals, the most desirable first.

        `fallback` is the policy of a column, for the states that the mixture does not visit. A simpler policy
        may cost `allowance` more, and take until the end of `clock` to find.
        """

    # The remaining methods are optional, and only save work.

    def improvements(
        self,
        multipliers: Floats,
        near: Column,
        others: Sequence[Column] = (),
        tolerance: float = FINE_ACCURACY,
    ) -> Iterator[Column | Ray]:
        """Yield ever better policies on the way to the best response, so that a caller can stop early.

        `others` are further good policies. The first result may be evaluated only to `tolerance`.
        """
        best = self.best_response(multipliers, near)
        if isinstance(best, Ray) or not best.has_policy_of(near):
            yield best

    def similar_columns(self, columns: Sequence[Column | Ray], limits: Floats) -> Sequence[Column] | None:
        """Return columns that can replace those of an optimal mixture, and differ in fewer states."""
        return None

    def reevaluated(self, column: Column, to_last_digit: bool = False) -> Column:
        """Evaluate a column that has an `error` again: to ten digits, or else to the last."""
        return column

    def proving_multipliers(self, multipliers: Floats, column: Column) -> Floats | None:
        """Return multipliers for which the column's values are a feasible dual, if that is quick to tell."""
        return multipliers


class StationaryPricer(Pricer):
    """For the criteria whose policies are the flows of an occupation LP: totals and long-run averages.

    `flow` and `values` are an LP's solution, as `Problem.apply_flow` and `Problem.apply_values` give it.
    """

    @abstractmethod
    def duals_from(self, multipliers: Floats, values: Floats, rounding_allowance: float) -> Iterator[Dual]:
        """Yield dual solutions that are made from the LP's own `values`, without solving the MDP."""

    @abstractmethod
    def fallback_from(self, multipliers: Floats, values: Floats) -> Ints:
        """Return a good pure policy for the states that the LP's solution does not visit."""

    @abstractmethod
    def policy_of(self, flow: Floats, fallback: Ints) -> Any:
        """Return the policy that chooses each pair in proportion to its flow."""

    @abstractmethod
    def column_within(self, flow: Floats, fallback: Ints) -> tuple[Column, Floats]:
        """Return a pure policy that keeps to the support of `flow` where it can, and its own flow."""

    @abstractmethod
    def occupation_of(self, flow: Floats, source: Column) -> Occupation:
        """Evaluate a flow on the problem's process. A run that stays in an end component follows `source`."""

    @abstractmethod
    def lineariser(self) -> Lineariser | None:
        """Return the means to linearise policies, or None if Newton's method does not suit the problem."""

    @abstractmethod
    def policy_at(self, point: Linearisation) -> Any:
        """Return the policy at which `point` was linearised."""

    def column_at(self, point: Linearisation, multipliers: Floats, near: Column) -> Column:
        """Return a column from which to start pricing, given that `point` is optimal at `multipliers`."""
        return near
