"""A policy from one question, with a bound that other questions prove."""

import math
from typing import NamedTuple

from safedp_opt._checks.gap import Status, closes, crossed
from safedp_opt._methods.search import Search


class Bracket(NamedTuple):
    """Both ends are of the objective as it is minimised, with its constant."""

    search: Search
    """Its ledger holds the policy, if there is one."""
    lower: float
    """Infinite if no policy meets the limits."""
    is_closed: bool
    """Whether the bound shows that the policy is optimal."""
    is_whole: bool = False
    """Whether the search's own question is the one that was asked."""

    @classmethod
    def of(cls, search: Search) -> "Bracket":
        ledger, goal = search.ledger, search.question.goal
        lower = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(
            ledger.status, ledger.bound.value
        )
        return cls(search, lower + goal.sign * goal.constant, ledger.status is Status.OPTIMAL, is_whole=True)

    @property
    def upper(self) -> float:
        ledger, goal = self.search.ledger, self.search.question.goal
        if ledger.status is Status.UNBOUNDED:
            return -math.inf
        has_policy = ledger.status in (Status.OPTIMAL, Status.FEASIBLE)
        return ledger.upper + goal.sign * goal.constant if has_policy else math.inf

    @property
    def bound(self) -> float:
        """The lower end to report. It is −∞ if it contradicts the policy."""
        if not self.is_closed and crossed(self.upper, self.lower, self.search.ledger.gap):
            return -math.inf
        return min(self.lower, self.upper)

    def rules_out(self, upper: float) -> bool:
        """Whether no policy of this bracket's question is better than `upper`, by more than the gap."""
        is_beaten = self.lower >= upper or (self.is_closed and self.upper >= upper)
        return is_beaten or bool(closes(upper, self.lower, self.search.ledger.gap))

    @property
    def status(self) -> Status:
        if self.upper == -math.inf:
            return Status.UNBOUNDED
        if self.upper == math.inf:
            return Status.INFEASIBLE if self.lower == math.inf else Status.UNKNOWN
        return Status.OPTIMAL if self.is_closed else Status.FEASIBLE
