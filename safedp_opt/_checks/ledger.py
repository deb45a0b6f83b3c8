"""The one place where a question gets its status.

Methods offer evidence: policies, duals, rays, and other ledgers. The ledger checks each on the user's
model, keeps the best that hold, and says what they prove together.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from safedp_opt._checks.duals import Dual, dual_objective, proven_potential
from safedp_opt._checks.exact import Program, exact_program
from safedp_opt._checks.gap import Status, closes, crossed
from safedp_opt._checks.horizon import FiniteHorizon, least_values
from safedp_opt._checks.partly_discounted import first_steps, terminal_values
from safedp_opt._checks.policies import CheckedPolicy, Policy, acts_alike, check_policy
from safedp_opt._checks.rays import is_improving_ray
from safedp_opt._checks.scope import Scope, barred_pairs
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.rational import Vector
from safedp_opt._model.question import Question
from safedp_opt._model.sums import dot
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import DEFAULT_GAP, ROUNDING, SIGNIFICANT


class Bound(NamedTuple):
    """A lower bound on the objective of every policy that meets the constraints."""

    value: float = -math.inf
    prices: Floats | None = None
    """The shadow prices: the rate at which the bound falls as each of the `start_constraints` rises."""
    dual: Dual | None = None
    is_checked: bool = True
    """False if the bound is only a solver's claim."""
    exact: bool = False


class ExtraConditions(Protocol):
    """What an edited Pyomo model demands of a policy, beyond what a question can state."""

    @property
    def replaces_objective(self) -> bool:
        """If so, no bound on the question's own objective counts."""

    def check(self, policy: CheckedPolicy | None) -> CheckedPolicy | None:
        """Return the evaluated policy with its true objective, or None if it breaks a condition."""


class Ledger:
    """The evidence on one question. With `allowed`, only policies that keep to those pairs are considered."""

    def __init__(
        self,
        question: Question,
        gap: float,
        allowed: Mask | None = None,
        barring: bool = True,
        extra: ExtraConditions | None = None,
    ) -> None:
        self.question, self.gap, self.scope = question, gap, Scope(question, allowed, barring)
        self._extra, self._bounds_count = extra, extra is None or not extra.replaces_objective
        free = self.scope.least_amount(question.objective) == 0 and not question.unrolling_timed_out
        self.checked_bound = (
            Bound(0.0, np.zeros(len(question.start_constraints))) if free and self._bounds_count else Bound()
        )
        """The best lower bound that the core has verified."""
        self.ray: Floats | Vector | None = None
        """The circulation that proves the objective unbounded, indexed by the model's pairs."""
        self.refutation: Dual | None = None
        """The Farkas certificate, if any, that showed the `start_constraints` to be infeasible."""
        self.best_dual = Bound()
        """The best lower bound that a dual in floating point proves. `checked_bound` may be higher."""
        self.remarks: list[str] = []
        """The failures met during the solve, for the message of an undecided answer."""
        self._claimed = Bound(is_checked=False)
        self._priced = Bound() if barring and barred_pairs(question).any() else None
        """The source of `prices` when a limit of zero is met by dropping pairs, and so has no multiplier."""
        self._strict: CheckedPolicy | None = None
        self._tolerated: CheckedPolicy | None = None
        self._refuted = self.scope.is_empty
        self.withheld: set[Status] = set()
        """The statuses that must not be given, whatever the evidence."""
        self._escapes = False

    @property
    def best(self) -> CheckedPolicy | None:
        """The incumbent policy.

        A policy that needs the feasibility tolerance is chosen only if the question is not proven infeasible,
        and any policy that does not need it both costs more and leaves the gap open.
        """
        strict, tolerated = self._strict, self._tolerated
        if tolerated is None or self._refuted:
            return strict
        return (
            strict
            if strict and (self._closes(strict) or strict.objective <= tolerated.objective)
            else tolerated
        )

    @property
    def upper(self) -> float:
        return self.best.objective if self.best else math.inf

    @property
    def bound(self) -> Bound:
        """The lower bound to report, capped at the incumbent's objective.

        It is −∞ if the checked bound contradicts the incumbent. A solver's claim is used only if it is higher
        than the checked bound, and that bound does not close the gap.
        """
        if (best := self.best) is None:
            return self.checked_bound
        if crossed(
            best.objective, self._comparable_bound(best, self.checked_bound), self.gap
        ) and not self._closes(best):
            return Bound()
        needed = self._claimed.value > self.checked_bound.value and not self._closes(best, self.checked_bound)
        bound = self._claimed if needed else self.checked_bound
        return bound._replace(value=min(bound.value, best.objective))

    @property
    def prices(self) -> Floats | None:
        """The shadow prices of the `start_constraints`, if a checked dual proves the policy optimal.

        There are none for a question with a per-state constraint, or for one that asks for a pure policy.
        """
        bound = self.checked_bound if self._priced is None else self._priced
        proven = self.status is Status.OPTIMAL and self.best is not None and self._closes(self.best, bound)
        return (
            bound.prices
            if proven and self.question.per_state is None and not self.question.deterministic
            else None
        )

    @property
    def status(self) -> Status:
        if self.ray is not None or self._escapes:
            return Status.UNBOUNDED
        if self.question.escape is not None or self.question.unrolling_timed_out:
            return Status.UNKNOWN  # no other evidence counts yet
        if self.best is None:
            return (
                Status.INFEASIBLE
                if self._refuted and Status.INFEASIBLE not in self.withheld
                else Status.UNKNOWN
            )
        return (
            Status.OPTIMAL
            if self._closes(self.best) and Status.OPTIMAL not in self.withheld
            else Status.FEASIBLE
        )

    @property
    def is_decided(self) -> bool:
        """Whether no further evidence could improve the answer."""
        status = self.status
        return status in (Status.INFEASIBLE, Status.UNBOUNDED) or (
            status is Status.OPTIMAL and self.best is self._strict
        )

    def _comparable_bound(self, policy: CheckedPolicy, bound: Bound) -> float:
        """Return the lower bound with which to compare this policy's objective.

        A policy that violates a limit within the tolerance may cost less than the bound. The bound is then
        lowered by prices·violation, but not below the policy's objective.
        """
        if bound.value <= policy.objective or policy.overshoot <= 0 or not bound.is_checked:
            return bound.value
        if bound.prices is None or self.question.relative is not None:
            return policy.objective
        worth = bound.prices @ np.maximum(policy.usage - self.question.right_hand_sides, 0)
        return max(bound.value - float(worth), policy.objective)

    def _closes(self, policy: CheckedPolicy, bound: Bound | None = None) -> bool:
        bound = bound or max(self.checked_bound, self._claimed, key=lambda bound: bound.value)
        zero = 0.0
        if not self.scope.is_small:  # allow for the rounding error left where the policy's costs cancel
            zero = min(SIGNIFICANT * policy.gross, self.gap * self._smallest_amount)
        elif bound.exact and bound.value == 0 and self.question.is_convex:  # it may not be attained
            zero = min(
                SIGNIFICANT * max(policy.gross, self._smallest_amount), self.gap * self._smallest_amount
            )
        return bool(closes(policy.objective, self._comparable_bound(policy, bound), self.gap, zero))

    @cached_property
    def _smallest_amount(self) -> float:
        return self.scope.smallest_amount(self.question.objective) if self._bounds_count else 0.0

    @cached_property
    def program(self) -> Program:
        """The LP to which exact evidence refers."""
        return exact_program(self.scope)

    def remark(self, *texts: str) -> None:
        self.remarks = list(dict.fromkeys([*self.remarks, *texts]))

    def withhold(self, *reasons: str, status: Status = Status.OPTIMAL) -> None:
        """Prevent `optimal` or `infeasible`, because the question has a part that the ledger cannot check."""
        self.withheld.add(status)
        self.remark(*reasons)

    def offer_policy(self, probabilities: Policy) -> CheckedPolicy | None:
        """Check a policy on the model, and keep it if it is the best so far. Returns it if it is feasible."""
        try:
            policy = self._check(probabilities)
        except Inaccurate as error:
            self.remark(str(error))
            return None
        if policy is None:
            return None
        only = self._is_only_policy(policy)
        self._refuted |= bool(only and not policy.holds)
        if not (policy.holds_strictly if self.question.deterministic else policy.holds):
            return None
        if policy.holds_strictly:
            self._strict = _cheaper(self._strict, policy)
        else:
            self._tolerated = _cheaper(self._tolerated, policy)
        self._accept(Bound(policy.objective, np.zeros(len(policy.usage))) if only else Bound())
        return policy

    def prefer(self, probabilities: Policy) -> bool:
        """Replace the optimal policy by a simpler one, if that is proven optimal too.

        Returns whether the ledger now holds the given policy, or one that acts the same.
        """
        if self.best is not None and acts_alike(self.question, self.best.probabilities, probabilities):
            return True
        with contextlib.suppress(Inaccurate):
            if (policy := self._check(probabilities)) and policy.holds_strictly and self._closes(policy):
                self._strict = policy
                return True
        return False

    def _is_only_policy(self, policy: CheckedPolicy) -> bool:
        """Whether this is the only admissible policy, so that evaluating it decides the question."""
        scope, question = self.scope, self.question
        if question.counts_steps or any(measure.tail_error is not None for measure in question.measures):
            return False
        inside = mask_of(scope.states, scope.process.size)[scope.process.owner]
        is_it = np.array_equal(inside & (policy.probabilities > 0), scope.usable)
        return is_it and scope.usable.sum() == len(scope.states)

    def _check(self, probabilities: Policy) -> CheckedPolicy | None:
        policy = check_policy(self.question, probabilities, self.gap)
        return policy if self._extra is None else self._extra.check(policy)

    def offer_dual(self, dual: Dual) -> None:
        """Check a dual. With λ₀ > 0 it bounds the optimum; with λ₀ = 0 it may prove infeasibility."""
        start, (scale, *prices) = self.question.start, dual.multipliers
        if self.question.is_partly_discounted:
            horizon, terminal = first_steps(self.scope, dual.steps), terminal_values(self.scope, dual)
            values = least_values(horizon, dual.multipliers, terminal)[start > 0]
            potential = dot(start[start > 0], values * (1 - ROUNDING * np.sign(values)))
        elif self.question.horizon is None:
            potential = dot(start[start > 0], proven_potential(self.scope, dual)[start > 0])
        else:
            values = least_values(self._horizon, dual.multipliers)[start > 0]
            potential = dot(start[start > 0], values * (1 - ROUNDING * np.sign(values)))
            if (values == math.inf).any() and self._is_blocked():
                self._accept(Bound(math.inf))
        limits, sizes = self.question.right_hand_sides, self.question.limit_sizes
        value = float(dual_objective(potential, dual.multipliers[1:], limits, sizes))
        if math.isfinite(value) and scale > 0:
            self._accept(Bound(value / scale, np.array(prices) / scale, dual))
        elif 0 < value < math.inf:
            self.refutation = dual
            self._accept(Bound(math.inf))

    @cached_property
    def _horizon(self) -> FiniteHorizon:
        return FiniteHorizon.of(self.question, self.scope.barring)

    def _is_blocked(self) -> bool:
        """Whether every policy violates a limit of zero within the horizon.

        Backward induction runs with zero multipliers here, so an infinite value cannot be an overflow.
        """
        values = least_values(self._horizon, np.zeros(len(self.question.measures)))
        return bool(values[self.question.start > 0].any())

    def offer_exact_dual(self, duals: Vector, exclusions: Sequence[Vector] = ()) -> None:
        """Check a dual solution in exact arithmetic. `duals` is indexed by the rows of `program`."""
        program = self.program
        if (program.bound({}, duals, exclusions) or 0) > 0:
            self._accept(Bound(math.inf))
        if (value := program.bound(program.cost, duals, exclusions)) is not None:
            prices = [
                -float(duals.get(program.states + j, 0)) for j in range(len(self.question.start_constraints))
            ]
            self._accept(Bound(float(value), None if exclusions else np.array(prices) + 0.0, exact=True))

    def offer_ray(self, witness: Floats, ray: Floats | Vector) -> None:
        """Check a proof of unboundedness: an improving `ray`, and a feasible policy that reaches it."""
        question, policy = self.question, self.offer_policy(witness)
        if policy is None or not policy.holds_strictly or question.deterministic:
            return
        if not self._is_improving(ray):
            return
        process, pairs = self.scope.process, support(ray)
        states = process.owner[pairs]
        if policy.by_state is not None and (each := question.per_state):
            # Following one cycle changes the per-state measure by at most its range over the cycle.
            slack = each.limit * (1 + SIGNIFICANT) - policy.by_state[question.guarded].max()
            is_one = np.ptp(graph.components(process.select(pairs))[states]) == 0
            if not is_one or each.measure.amounts[pairs].any() or np.ptp(policy.by_state[states]) > slack:
                return
        if graph.reachable(process.select(policy.probabilities > 0), np.flatnonzero(question.start))[
            states
        ].all():
            self.ray = ray

    def _is_improving(self, ray: Floats | Vector) -> bool:
        if not isinstance(ray, dict):
            return is_improving_ray(self.scope, ray)
        column = {pair: k for k, pair in enumerate(np.flatnonzero(self.scope.usable).tolist())}
        return ray.keys() <= column.keys() and self.program.is_improving_ray(
            {column[pair]: amount for pair, amount in ray.items()}
        )

    def offer_solver_bound(self, value: float) -> None:
        """Record a solver's unverified bound. It counts only while no checked policy contradicts it."""
        if math.isfinite(value) and self.best is not None:
            # Within its own tolerances, the solver's figure for this very policy may be a little too high.
            same = 0 < value - self.upper <= DEFAULT_GAP * abs(self.upper)
            self._accept(Bound(self.upper if same else value, is_checked=False))

    def adopt(self, other: Ledger) -> None:
        """Take over what another ledger proves, if its question is this one or a relaxation of it."""
        self.remark(*other.remarks)
        own, origin = self.question, other.question.start_state
        if origin is not None and origin != own.start_state and origin in own.sources:
            own = own.starting_at(origin)  # infeasibility from one source implies it for the question
        if not (other.question.is_relaxation_of(own) and other.scope.contains(self.scope)):
            return
        if other.status is Status.INFEASIBLE:
            self._accept(Bound(math.inf))
        elif (
            own is self.question
            and other.question.objective == own.objective
            and other.bound.value > -math.inf
        ):
            same_rows = other.question.start_constraints == self.question.start_constraints
            if self._priced is not None and other._priced is None and same_rows and other.scope.allowed.all():
                self._priced = other.checked_bound
            for bound in (other.checked_bound, other._claimed):
                self._accept(bound if same_rows else bound._replace(prices=None, dual=None))

    def adopt_escape(self, other: Ledger) -> None:
        """Record that the objective is infinite, if the ledger of the question's `escape` proves it.

        That takes a feasible policy whose escape objective is positive, or a ray. Without constraints, the
        graph alone decides.
        """
        escape, scope, policy = other.question, other.scope, other._strict
        if escape is not self.question.escape or scope.is_empty:
            return
        if not escape.constraints and escape.relative is None and not escape.guarded.size:
            self._escapes = escape.goal.constant > 0 or scope.least_amount(escape.objective) < 0
        elif policy is not None:
            self._escapes = escape.goal.figure(policy.objective) > 0 or other.ray is not None

    def rules_out_escape(self, other: Ledger) -> bool:
        """Whether `other` proves that no feasible policy escapes, so that `escape` can be dropped."""
        escape = other.question
        never = other.status is Status.INFEASIBLE or escape.goal.figure(other.checked_bound.value) <= 0
        return escape is self.question.escape and never

    def _accept(self, bound: Bound) -> None:
        """Record a bound that is already checked, or is marked as unchecked. Only the core may call this."""
        if bound.value == math.inf:
            self._refuted = True
        elif not bound.is_checked:
            self._claimed = max(self._claimed, bound, key=lambda bound: bound.value)
        elif self._bounds_count:
            if bound.value > self.checked_bound.value or (
                bound.value == self.checked_bound.value and bound.prices is not None
            ):
                self.checked_bound = bound
            if bound.dual is not None and bound.value >= self.best_dual.value:
                self.best_dual = bound
        if self.best and crossed(self.upper, self._claimed.value, self.gap):
            self._claimed = Bound(is_checked=False)
            self.remark("the solver's bound was above the cost of a checked policy, so it was discarded")


def support(ray: Floats | Vector) -> Ints:
    """Return the pairs of the model at which the ray is nonzero."""
    return np.array(sorted(ray)) if isinstance(ray, dict) else np.flatnonzero(ray)


def _cheaper(held: CheckedPolicy | None, offered: CheckedPolicy) -> CheckedPolicy:
    return offered if held is None or offered.objective < held.objective else held
