"""The test of one constraint, with error bounds so that cancellation cannot decide the outcome."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.question import Constraint, Question
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import (
    CANCELLED,
    LIMIT_TOLERANCE,
    NEGLIGIBLE,
    NOISE,
    PROMISED_TOLERANCE,
    ROUNDING,
    SIGNIFICANT,
)


class Cancelled(Inaccurate):
    def __init__(self) -> None:
        super().__init__("large amounts of opposite signs cancel more digits than floating point has")


def margins(question: Question, gross: Floats) -> Floats:
    """Return how far to tighten each limit so that a randomised policy passes its check despite rounding.

    `gross` estimates each constraint's expected total of absolute amounts. The margin is zero for an equality
    constraint, and for a measure without negative amounts.
    """
    sizes = np.array([abs(c.limit) for c in question.start_constraints])
    wanted = np.where(sizes > 0, 4 * ROUNDING * gross - LIMIT_TOLERANCE * sizes, NOISE * gross)
    return np.maximum(wanted, 0) * [
        not c.two_sided and not c.measure.is_nonnegative for c in question.start_constraints
    ]


@dataclass(frozen=True)
class Accrued:
    """The expected total of one measure under a policy, with bounds on its error."""

    total: float
    gross: float
    """The expected total of the absolute amounts."""
    error: float
    """A bound on the error of `total`, if the model's floats are taken as exact."""
    model_error: float
    """The same bound, widened for the rounding of the user's probabilities, which accumulates along a run."""

    @classmethod
    def rounded(cls, total: float, gross: float, accuracy: float, depth: int) -> Accrued:
        """Attach error bounds to a total computed from an occupation measure of relative error `accuracy`.

        `depth` is the number of states, or of steps within a horizon.
        """
        error = 2 * accuracy * gross
        return cls(total, gross, error, error + (NOISE / 2 + ROUNDING * depth) * gross)

    @classmethod
    def of(cls, flow: Floats, amounts: Floats, accuracy: float, depth: int) -> Accrued:
        terms = flow * amounts  # NumPy adds these pairwise; the error of a dot product grows with its length
        return cls.rounded(float(terms.sum()), float(np.abs(terms).sum()), accuracy, depth)

    def exactly(self, total: float) -> Accrued:
        """Return a copy whose total is one computed in exact arithmetic."""
        return Accrued(total, self.gross, 0.0, CANCELLED * abs(total))

    def plus(self, other: Accrued) -> Accrued:
        return Accrued(
            self.total + other.total,
            self.gross + other.gross,
            self.error + other.error,
            self.model_error + other.model_error,
        )

    @property
    def negative_part(self) -> float:
        """The expected total of the negative amounts, in absolute value."""
        return max(self.gross - self.total, 0) / 2

    def has_digits(self, accuracy: float) -> bool:
        """Whether the total still has this relative accuracy after cancellation."""
        return CANCELLED * self.gross <= accuracy * abs(self.total)

    def cancellation_is_negligible(self, amounts: Floats, against_zero: bool) -> bool:
        """Whether the cancellation error is negligible beside the model's nonzero `amounts`.

        A total that is compared with a limit of zero (`against_zero`) is judged against the median absolute
        amount. Any other is judged against the smallest, and must itself be zero to within the error.
        """
        scale = (np.median if against_zero else np.min)(np.abs(amounts[amounts != 0]))
        lost = 1e3 * CANCELLED * self.gross
        return bool((against_zero or abs(self.total) <= lost) and lost <= NEGLIGIBLE * scale)

    def is_clear_of(self, zero: Constraint, right_hand_side: float) -> bool:
        """Whether more precision would not help a randomised policy to meet `zero`, whose limit is zero."""
        distance = abs(self.total - right_hand_side)
        if zero.two_sided:
            return distance + self.error <= SIGNIFICANT * self.negative_part / 2
        return distance > self.error

    def overshoot(self, constraint: Constraint, right_hand_side: float, mixes: bool) -> float:
        """Return the relative violation of a constraint, which is 0 or infinite if its limit is zero.

        `right_hand_side` is the right-hand side, and `mixes` says whether the policy is randomised. Such a
        policy gets no tolerance on an inequality with a limit of zero, since other probabilities could
        satisfy it strictly. Rejecting a pure policy may prove the question infeasible, so its violation must
        exceed `model_error`. Raises `Cancelled` if rounding would decide the outcome.
        """
        excess, size = self.total - right_hand_side, abs(constraint.limit)
        if size:
            passes = excess <= LIMIT_TOLERANCE * size
            if passes and excess + self.error > PROMISED_TOLERANCE * size:
                raise Cancelled
            if not passes and excess <= (self.error if mixes else self.model_error):
                raise Cancelled
            return max(excess, 0) / size
        allowed = (SIGNIFICANT if constraint.two_sided else 0 if mixes else CANCELLED) * self.negative_part
        if excess + mixes * self.error <= allowed:
            return 0.0
        if not mixes and excess <= self.model_error:
            raise Cancelled
        return math.inf
