"""The verdict on one limit. Where amounts of both signs cancel, rounding must not be what decides it."""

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
    """By limit: how far inside it a policy that mixes should aim, for its check to pass.

    `gross` is about what it accrues with every amount counted as positive. An equation has no inside.
    """
    sizes = np.array([abs(c.limit) for c in question.averaged])
    wanted = np.where(sizes > 0, 4 * ROUNDING * gross - LIMIT_TOLERANCE * sizes, NOISE * gross)
    return np.maximum(wanted, 0) * [not c.two_sided and not c.measure.never_falls for c in question.averaged]


@dataclass(frozen=True)
class Accrued:
    """What a policy accrues of one measure."""

    total: float
    gross: float
    """With every amount counted as positive."""
    error: float
    """How far the total may lie from that of the model's floats."""
    doubt: float
    """How far from that of the user's numbers: the last digits of the probabilities add up along a run."""

    @classmethod
    def rounded(cls, total: float, gross: float, accuracy: float, depth: int) -> Accrued:
        """From uses that are right to `accuracy`, and then summed. `depth` counts the states or steps."""
        error = 2 * accuracy * gross
        return cls(total, gross, error, error + (NOISE / 2 + ROUNDING * depth) * gross)

    @classmethod
    def of(cls, flow: Floats, amounts: Floats, accuracy: float, depth: int) -> Accrued:
        terms = flow * amounts  # NumPy adds these pairwise; the error of a dot product grows with its length
        return cls.rounded(float(terms.sum()), float(np.abs(terms).sum()), accuracy, depth)

    def exactly(self, total: float) -> Accrued:
        """With the total that fractions give."""
        return Accrued(total, self.gross, 0.0, CANCELLED * abs(total))

    def plus(self, other: Accrued) -> Accrued:
        return Accrued(
            self.total + other.total,
            self.gross + other.gross,
            self.error + other.error,
            self.doubt + other.doubt,
        )

    @property
    def gains(self) -> float:
        """The size of the total of the negative amounts."""
        return max(self.gross - self.total, 0) / 2

    def has_digits(self, accuracy: float) -> bool:
        return CANCELLED * self.gross <= accuracy * abs(self.total)

    def lacks_no_digit(self, amounts: Floats, against_zero: bool) -> bool:
        """Whether the digits that have cancelled do not matter to the figure.

        That of a total `against_zero` need only be right beside the usual amount, not the least of thousands.
        """
        scale = (np.median if against_zero else np.min)(np.abs(amounts[amounts != 0]))
        blur = 1e3 * CANCELLED * self.gross
        return bool((against_zero or abs(self.total) <= blur) and blur <= NEGLIGIBLE * scale)

    def is_clear_of(self, zero: Constraint, room: float) -> bool:
        """Whether more digits would not let a policy that mixes pass this limit of zero."""
        distance = abs(self.total - room)
        if zero.two_sided:
            return distance + self.error <= SIGNIFICANT * self.gains / 2
        return distance > self.error

    def overshoot(self, constraint: Constraint, room: float, mixes: bool) -> float:
        """The relative excess over a limit; infinite for one of zero. Raises if rounding would decide.

        A policy that `mixes` gets no allowance under a limit of zero, since other probabilities could stay on
        the right side. To turn down a pure one may prove the question infeasible, so that needs more room.
        """
        excess, size = self.total - room, abs(constraint.limit)
        if size:
            passes = excess <= LIMIT_TOLERANCE * size
            if passes and excess + self.error > PROMISED_TOLERANCE * size:
                raise Cancelled
            if not passes and excess <= (self.error if mixes else self.doubt):
                raise Cancelled
            return max(excess, 0) / size
        allowed = (SIGNIFICANT if constraint.two_sided else 0 if mixes else CANCELLED) * self.gains
        if excess + mixes * self.error <= allowed:
            return 0.0
        if not mixes and excess <= self.doubt:
            raise Cancelled
        return math.inf
