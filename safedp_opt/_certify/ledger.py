"""The one place where a status is set.

Methods offer candidates: policies, dual pairs, loops. The ledger checks each on the model, keeps the
best that hold, and says what they prove together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem
from safedp_opt._analysis.rational import Program, Vector, exact_program, is_small
from safedp_opt._certify import bounds
from safedp_opt._certify.policies import Checked, Rejected, check_policy
from safedp_opt._model.types import Floats, Ints

_CLEAN = 1e-12  # a policy further over a bound is used only if nothing better turns up


class Status(StrEnum):
    OPTIMAL = "optimal"
    """The policy was checked on the model, and the lower bound is within the gap of its cost."""
    FEASIBLE = "feasible"
    """The policy was checked on the model, but the gap is still open."""
    INFEASIBLE = "infeasible"
    """Proven: no policy stops and meets the bounds."""
    UNBOUNDED = "unbounded"
    """Proven: policies within the bounds make the cost as low as one likes."""
    UNKNOWN = "unknown"
    """No checked policy and no proof."""


class Dual(NamedTuple):
    """The best checked dual pair, and the bound that it proves."""

    weights: Floats
    potential: Floats
    bound: float


class Ledger:
    def __init__(self, problem: Problem, gap: float) -> None:
        self.problem, self.gap = problem, gap
        self.lower = 0.0 if problem.cost.min(initial=0) >= 0 else -math.inf
        self.prices: Floats | None = np.zeros(len(problem.limits)) if self.lower == 0 else None
        self.loop: Ints | None = None
        """The model's pairs on a loop that proves the cost unbounded."""
        self.dual: Dual | None = None
        self.trusts_solver = False
        """Whether `lower` is a solver's word, as for a MILP, and not a checked dual pair."""
        self.remarks: list[str] = []
        """What went wrong on the way, for the message of an unsettled answer."""
        self._clean: Checked | None = None
        self._marginal: Checked | None = None
        self._refuted = bool(problem.hopeless.size)
        self._exact_zero = self._withheld = False
        self._checked_lower = self.lower

    @property
    def best(self) -> Checked | None:
        clean, marginal = self._clean, self._marginal
        if (
            marginal is None
            or self._refuted
            or (clean and (self._closes(clean) or clean.objective <= marginal.objective))
        ):
            return clean
        return marginal

    @property
    def upper(self) -> float:
        return self.best.objective if self.best else math.inf

    @property
    def status(self) -> Status:
        if self.loop is not None:
            return Status.UNBOUNDED
        if self.best is None:
            return Status.INFEASIBLE if self._refuted else Status.UNKNOWN
        return Status.OPTIMAL if self._closes(self.best) and not self._withheld else Status.FEASIBLE

    @property
    def settled(self) -> bool:
        """Whether no further candidate could improve the answer."""
        status = self.status
        return status in (Status.INFEASIBLE, Status.UNBOUNDED) or (
            status is Status.OPTIMAL and self.best is self._clean
        )

    def _closes(self, policy: Checked) -> bool:
        distance = policy.objective - self.lower
        if distance <= self.gap * abs(policy.objective):
            return True
        # A relative gap means nothing where the costs cancel to zero. There both numbers must be mere
        # rounding, and negligible beside even the smallest cost of the model.
        if is_small(self.problem) and not self._exact_zero:
            return False
        smallest = np.abs(self.problem.cost[self.problem.cost != 0]).min(initial=math.inf)
        rounding = min(1e-12 * max(policy.gross, smallest), self.gap * smallest)
        return bool(max(distance, abs(policy.objective)) <= rounding)

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def withhold(self, *reasons: str) -> None:
        """Never call the policy optimal: the question has a part that the ledger cannot see."""
        self._withheld = True
        for reason in reasons:
            self.remark(reason)

    def offer_policy(self, weights: Floats) -> Checked | None:
        """`weights` are probabilities per pair of the model. Returns the policy if it passes."""
        problem = self.problem
        only_policy = self._is_only_policy(weights)
        try:
            policy = check_policy(problem.mdp, problem.question, weights, problem.objective)
        except Rejected:
            self._refuted |= only_policy
            return None
        except Inaccurate as error:
            self.remark(str(error))
            return None
        if policy.overshoot > _CLEAN and problem.question.deterministic:
            return None
        if policy.overshoot > _CLEAN:
            self._marginal = _cheaper(self._marginal, policy)
        else:
            self._clean = _cheaper(self._clean, policy)
        if only_policy:
            self._raise_lower(policy.objective, np.zeros(len(problem.limits)))
        self._drop_false_claims()
        return policy

    def _is_only_policy(self, weights: Floats) -> bool:
        """With no choice left, evaluating the one policy settles the question either way."""
        problem, pairs = self.problem, self.problem.process.pairs
        return pairs == problem.process.size and np.allclose(
            problem.on_model(np.ones(pairs)), weights, 1e-15, 0
        )

    def adopt(self, other: Ledger) -> None:
        """Take over the policy and bound of a ledger for the same problem, or for a relaxation of it."""
        if other.best is not None:
            self.offer_policy(other.best.weights)
        self._refuted |= other.status is Status.INFEASIBLE
        self._raise_lower(other.lower, other.prices if other.problem is self.problem else None)
        for text in other.remarks:
            self.remark(text)

    def offer_dual(self, weights: Floats, parts: tuple[Floats, ...]) -> Floats | None:
        """A potential for the cost `weights @ amounts`; returns the bound that it proves from each state.

        With a weight of 1 on the objective this bounds the optimum; with 0 it may prove infeasibility.
        """
        potential = bounds.checked_potential(self.problem, weights, parts)
        if potential is not None:
            bound = bounds.dual_objective(self.problem, weights[1:], potential)
            if weights[0] == 0:
                self._refuted |= bound > 0
            elif weights[0] == 1:
                self._raise_lower(bound, weights[1:])
                if self.dual is None or bound > self.dual.bound:
                    self.dual = Dual(weights, potential, bound)
        return potential

    def offer_loop(self, witness: Floats, flow: Floats) -> None:
        """A circulation on the problem's pairs, and a policy within the bounds that reaches it."""
        if bounds.is_paying_loop(self.problem, flow):
            self._accept_loop(witness, np.flatnonzero(flow @ self.problem.origin))

    def adopt_loop(self, relaxation: Ledger, witness: Floats) -> None:
        """A relaxation's proven loop, with a policy that reaches it within this problem's bounds."""
        if relaxation.loop is not None:
            self._accept_loop(witness, relaxation.loop)

    @cached_property
    def program(self) -> Program:
        return exact_program(self.problem)

    def offer_exact_loop(self, witness: Floats, flow: Vector) -> None:
        if bounds.is_exact_paying_loop(self.program, flow):
            self._accept_loop(witness, self.problem.pure.origin.indices[sorted(flow)])

    def offer_exact_dual(self, duals: Vector, exclusions: Sequence[bounds.Exclusion]) -> None:
        program = self.program
        floor = bounds.exact_bound(program, {}, duals, exclusions)
        self._refuted |= floor is not None and floor > 0
        bound = bounds.exact_bound(program, program.cost, duals, exclusions)
        if bound is not None:
            prices = [-float(duals.get(program.states + j, 0)) + 0.0 for j in range(len(self.problem.limits))]
            self._exact_zero = bound == 0
            self._raise_lower(float(bound), None if exclusions else np.array(prices))

    def offer_cases(self, bound: float) -> None:
        """The least checked bound of cases that cover every policy; infinite if all are infeasible."""
        if bound == math.inf:
            self._refuted = True
        else:
            self._raise_lower(bound, None)

    def offer_solver_bound(self, bound: float) -> None:
        """A bound that no dual pair backs. It counts only while no checked policy contradicts it."""
        if math.isfinite(bound) and self.best is not None and bound > self.lower:
            self.lower, self.prices, self.trusts_solver = bound, None, True
            self._drop_false_claims()

    def _drop_false_claims(self) -> None:
        if self.trusts_solver and self.lower > self.upper + max(self.gap, 1e-7) * abs(self.upper):
            self.lower, self.trusts_solver = self._checked_lower, False
            self.remark("the solver's bound was above the cost of a checked policy, so it was discarded")

    def _raise_lower(self, bound: float, prices: Floats | None) -> None:
        self._checked_lower = max(self._checked_lower, bound)
        if bound > self.lower or (bound == self.lower and prices is not None):
            self.lower, self.prices, self.trusts_solver = bound, prices, False

    def _accept_loop(self, witness: Floats, pairs: Ints) -> None:
        policy, question = self.offer_policy(witness), self.problem.question
        if policy is None or policy.overshoot > _CLEAN or question.deterministic:
            return
        states = self.problem.mdp.pair_state[pairs]
        if question.statewise and not self._is_risk_neutral(policy, states):
            return
        if (policy.visits[states] > 0).all():
            self.loop = pairs

    def _is_risk_neutral(self, policy: Checked, states: Ints) -> bool:
        """Going round a loop shifts risk between its states, by at most the spread of their risks."""
        question = self.problem.question
        room = (question.max_risk or 0) * (1 + _CLEAN) - policy.risk_by_state[question.guarded].max()
        return bool(np.ptp(policy.risk_by_state[states]) <= room)


def _cheaper(held: Checked | None, offered: Checked) -> Checked:
    return offered if held is None or offered.objective < held.objective else held
