"""Build the certificate of an answer: the question, the evidence, and the strongest claim that it proves."""

import contextlib
from fractions import Fraction
from typing import Any, NamedTuple

from safedp_opt._certificates import verifier
from safedp_opt._certificates.balancing import rebalanced_policies
from safedp_opt._certificates.bounds import BoundTask, best_proof
from safedp_opt._certificates.digits import rounded, text
from safedp_opt._certificates.policy import ExactChain, choices_of
from safedp_opt._checks.gap import Status
from safedp_opt._clock import OutOfTime
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.rules import Rules
from safedp_opt._tolerances import SMALLEST_TOTAL

FORMAT = 1
_CLAIM_DIGITS = 15
_GAP_MARGIN = Fraction(1, 10**4)  # the share of the gap that rounding margins may use up on either side


class NoCertificate(Exception):
    """No certificate can be made. The message gives the reason."""


class Answer(NamedTuple):
    status: Status
    objective: float | None
    bound: float | None
    rules: Rules | None


def make_certificate(
    q: verifier.Question, asked: dict[str, Any], task: BoundTask, answer: Answer
) -> dict[str, Any]:
    """Return the certificate's content.

    An optimum whose gap does not close in exact arithmetic is claimed only as feasible, with its bound.
    """
    head: dict[str, Any] = {"format": FORMAT, "question": asked}
    if answer.rules is None:
        if (proof := best_proof(q, q.limits, task)) is None:
            raise NoCertificate(_why_infeasibility_is_unproven(task))
        return head | {"claim": {"status": "infeasible", "objective": None, "bound": None}} | proof.parts
    tolerated = [verifier.tolerated_limit(q, c) for c in range(1, len(q.measures))]
    policy, achieved = _policy_evidence(q, task, answer, tolerated)
    found = _claim_and_evidence(q, task, answer, policy, achieved)
    is_padded = verifier.widened_limits(q, achieved).values != q.limits.values
    if found["claim"]["status"] != answer.status and is_padded and task.question.is_convex:
        # The dual bound must hold for limits relaxed to the policy's proven values, and a large multiplier
        # makes even a small relaxation costly. Try again, proving the limits without their tolerance.
        with contextlib.suppress(NoCertificate):
            found = _claim_and_evidence(
                q, task, answer, *_policy_evidence(q, task, answer, q.limits.values[1:])
            )
    return head | found


def _claim_and_evidence(
    q: verifier.Question,
    task: BoundTask,
    answer: Answer,
    policy: dict[str, Any],
    achieved: verifier.UpperBounds,
) -> dict[str, Any]:
    """Prove a dual bound and state the claim, given the policy's evidence and the values that it proves."""
    if task.question.goal.is_absent:
        return {"claim": {"status": "feasible", "objective": None, "bound": None}, "policy": policy}
    upper, is_optimal = round_outwards(achieved.values[0], +1), answer.status is Status.OPTIMAL
    target = target_of(
        q, upper, task.gap, None if is_optimal or not task.question.is_convex else answer.bound
    )
    proof = best_proof(q, verifier.widened_limits(q, achieved), task._replace(target=target))
    claim = claim_of(q, upper, None if proof is None else proof.bound, task.gap, is_optimal)
    return {"claim": claim, "policy": policy} | (proof.parts if proof else {})


def target_of(q: verifier.Question, upper: Fraction, allowed: float, reported: float | None) -> Fraction:
    """The bound that suffices: one that closes the `allowed` gap, or else about the `reported` one."""
    gap = Fraction(repr(allowed))
    zero = verifier.negligible_gap(q)  # below this size, a relative gap has no meaning
    target = upper - (1 - _GAP_MARGIN) * (gap * abs(upper) if abs(upper) > zero else zero)
    if reported is None:
        return target
    return min(target, q.measures[0].sign * Fraction(reported) - gap * abs(Fraction(reported)))


def claim_of(
    q: verifier.Question, upper: Fraction, bound: Fraction | float | None, gap: float, is_optimal: bool
) -> dict[str, str | None]:
    sign = q.measures[0].sign
    lower = None if bound is None else min(round_outwards(Fraction(bound), -1), upper)
    closes = lower is not None and upper - lower <= max(
        Fraction(repr(gap)) * abs(upper), verifier.negligible_gap(q)
    )
    return {
        "status": "optimal" if closes and is_optimal else "feasible",
        "objective": text(sign * upper),
        "bound": None if lower is None else text(sign * lower),
    }


def round_outwards(x: Fraction, direction: int) -> Fraction:
    """Round a claimed figure in `direction`, unless it is a short decimal already.

    A margin allows for a start distribution that was normalised in floating point.
    """
    is_short = x == rounded(x, _CLAIM_DIGITS)
    return x if is_short else rounded(x + direction * abs(x) / 10**_CLAIM_DIGITS, _CLAIM_DIGITS, direction)


def _policy_evidence(
    q: verifier.Question, task: BoundTask, answer: Answer, limits: list[Fraction]
) -> tuple[dict[str, Any], verifier.UpperBounds]:
    """Return the policy's evidence, refined until it proves `limits` if it can, and the bounds it proves."""
    assert answer.rules is not None
    reported = q.measures[0].sign * Fraction(answer.objective or 0)
    try:
        chain = ExactChain(q, choices_of(q, answer.rules, task.names))
        is_tiny = abs(reported) <= SMALLEST_TOTAL
        allowed_gap = verifier.negligible_gap(q) if is_tiny else Fraction(task.gap) * abs(reported)
        targets = [reported + _GAP_MARGIN * allowed_gap, *limits]
        achieved = verifier.check_policy(q, policy := chain.evidence(targets))
        if (c := _first_violated(q, achieved)) is None:
            return policy, achieved
        excess = achieved.values[c] - q.limits.values[c]
        for exact in rebalanced_policies(chain, c) if q.limits.values[c] == 0 else ():
            achieved = verifier.check_policy(q, policy := exact.evidence(targets))
            if _first_violated(q, achieved) is None:
                return policy, achieved
    except (OutOfTime, Inaccurate):
        raise NoCertificate(
            "doubles are too coarse for the policy's values, and longer numbers took too long"
        ) from None
    raise NoCertificate(
        "with each number of the model taken as its exact double, the policy is over its limit on "
        f"{q.measures[c].name} by {verifier.rounded_up(excess)}. Loosen that limit"
    )


def _first_violated(q: verifier.Question, achieved: verifier.UpperBounds) -> int | None:
    """Return the index of the first measure that exceeds its limit by more than the tolerance."""
    constraints = range(1, len(q.measures))
    return next((c for c in constraints if achieved.values[c] > verifier.tolerated_limit(q, c)), None)


def _why_infeasibility_is_unproven(task: BoundTask) -> str:
    if not task.question.is_convex:
        return (
            "only a search over cases shows that no such policy exists, and a certificate holds the proof "
            "of an LP. Randomised policies, or a bound on the start alone, may meet the limits"
        )
    return (
        "no dual refutes the limits exactly. They may be missed only by the rounding of the model's numbers "
        "to doubles; tighten one slightly"
    )
