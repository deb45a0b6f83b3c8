"""From an answer to a certificate: the question, the evidence, and the strongest claim that it proves."""

import contextlib
from fractions import Fraction
from typing import Any, NamedTuple

from safedp_opt._certificates import verifier
from safedp_opt._certificates.balancing import balanced
from safedp_opt._certificates.bounds import Task, best_proof
from safedp_opt._certificates.digits import rounded, text
from safedp_opt._certificates.policy import Chain, choices_of
from safedp_opt._checks.gap import Status
from safedp_opt._clock import OutOfTime
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.rules import Rules
from safedp_opt._tolerances import SMALLEST_TOTAL

FORMAT = 1
_CLAIM_DIGITS = 15
_CLOSE = Fraction(1, 10**4)  # the share of the gap that padding may take from either side


class NoCertificate(Exception):
    """With the reason."""


class Answer(NamedTuple):
    status: Status
    objective: float | None
    bound: float | None
    rules: Rules | None


def certificate_of(q: verifier.Question, asked: dict[str, Any], task: Task, answer: Answer) -> dict[str, Any]:
    """An optimum whose gap does not close in exact arithmetic is claimed as feasible, with its bound."""
    head: dict[str, Any] = {"format": FORMAT, "question": asked}
    if answer.rules is None:
        if (proof := best_proof(q, q.limits, task)) is None:
            raise NoCertificate(_why_not_refuted(task))
        return head | {"claim": {"status": "infeasible", "objective": None, "bound": None}} | proof.parts
    tolerated = [verifier.tolerated_limit(q, c) for c in range(1, len(q.measures))]
    policy, achieved = _policy(q, task, answer, tolerated)
    found = _with_bound(q, task, answer, policy, achieved)
    is_padded = verifier.widened_limits(q, achieved).values != q.limits.values
    if found["claim"]["status"] != answer.status and is_padded and task.question.is_convex:
        # The bound is for limits as high as the policy's padded values, which a high price makes dear.
        with contextlib.suppress(NoCertificate):
            found = _with_bound(q, task, answer, *_policy(q, task, answer, q.limits.values[1:]))
    return head | found


def _with_bound(
    q: verifier.Question, task: Task, answer: Answer, policy: dict[str, Any], achieved: verifier.UpperBounds
) -> dict[str, Any]:
    """The claim and the evidence, given a policy and the values that its evidence shows."""
    sign, gap = q.measures[0].sign, Fraction(repr(task.gap))
    if task.question.goal.is_absent:
        return {"claim": {"status": "feasible", "objective": None, "bound": None}, "policy": policy}
    upper = _claimed(achieved.values[0], +1)
    zero = verifier.negligible_gap(q)  # so near to zero, a relative gap has no meaning
    aim = upper - (1 - _CLOSE) * (gap * abs(upper) if abs(upper) > zero else zero)
    if answer.status is not Status.OPTIMAL and answer.bound is not None and task.question.is_convex:
        aim = min(aim, sign * Fraction(answer.bound) - gap * abs(Fraction(answer.bound)))
    proof = best_proof(q, verifier.widened_limits(q, achieved), task._replace(aim=aim))
    lower = None if proof is None else min(_claimed(Fraction(proof.bound), -1), upper)
    closes = lower is not None and upper - lower <= max(gap * abs(upper), verifier.negligible_gap(q))
    claim = {
        "status": "optimal" if closes and answer.status is Status.OPTIMAL else "feasible",
        "objective": text(sign * upper),
        "bound": None if lower is None else text(sign * lower),
    }
    return {"claim": claim, "policy": policy} | (proof.parts if proof else {})


def _claimed(x: Fraction, direction: int) -> Fraction:
    """Rounded outwards. Unless it is a short decimal, with room for a start that was scaled in doubles."""
    is_short = x == rounded(x, _CLAIM_DIGITS)
    return x if is_short else rounded(x + direction * abs(x) / 10**_CLAIM_DIGITS, _CLAIM_DIGITS, direction)


def _policy(
    q: verifier.Question, task: Task, answer: Answer, limits: list[Fraction]
) -> tuple[dict[str, Any], verifier.UpperBounds]:
    """The policy's evidence, refined until it shows these `limits` if it can; and what it shows."""
    assert answer.rules is not None
    reported = q.measures[0].sign * Fraction(answer.objective or 0)
    try:
        chain = Chain(q, choices_of(q, answer.rules, task.names))
        is_tiny = abs(reported) <= SMALLEST_TOTAL
        room = verifier.negligible_gap(q) if is_tiny else Fraction(task.gap) * abs(reported)
        aims = [reported + _CLOSE * room, *limits]
        achieved = verifier.check_policy(q, policy := chain.evidence(aims))
        if (c := _first_violated(q, achieved)) is None:
            return policy, achieved
        excess = achieved.values[c] - q.limits.values[c]
        for exact in balanced(chain, c) if q.limits.values[c] == 0 else ():
            achieved = verifier.check_policy(q, policy := exact.evidence(aims))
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
    """The index of a measure that is over its limit by more than the tolerance."""
    constraints = range(1, len(q.measures))
    return next((c for c in constraints if achieved.values[c] > verifier.tolerated_limit(q, c)), None)


def _why_not_refuted(task: Task) -> str:
    if not task.question.is_convex:
        return (
            "only a search over cases shows that no such policy exists, and a certificate holds the proof "
            "of an LP. Randomised policies, or a bound on the start alone, may meet the limits"
        )
    return (
        "no dual refutes the limits exactly. They may be missed only by the rounding of the model's numbers "
        "to doubles; tighten one by a hair"
    )
