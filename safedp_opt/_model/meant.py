"""Amounts as they were meant, so that three times 0.1 is not above 0.3, nor six times 0.166666667 above 1."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from safedp_opt._model.types import Floats, Mask
from safedp_opt._tolerances import CANCELLED, FIFTEEN_DIGITS

_LONG_DECIMAL, _SHORT_DECIMAL = 13, 6  # significant digits
_LARGE_DENOMINATOR, _SMALL_DENOMINATOR = 10_000, 1000
_MOST_STRAYS = 100
_CUT_OFF = 8  # digits, both significant and after the point, from which a decimal may be a rounded fraction


def is_whole(numbers: Floats) -> Mask:
    """Whether only the rounding of floats keeps each from being a whole number."""
    return np.asarray(np.abs(numbers - np.rint(numbers)) <= CANCELLED * np.abs(numbers))


def as_meant(amount: float, may_be_coarse: bool = True) -> Fraction:
    """The simplest decimal or fraction that a float stands for; failing one, its own value."""
    own, close = Fraction(amount), FIFTEEN_DIGITS * abs(amount)
    guesses = [
        (Fraction(f"{amount:.{_LONG_DECIMAL}g}"), close),
        (own.limit_denominator(_LARGE_DENOMINATOR), close),
    ]
    if may_be_coarse and (coarse := _coarse_error(amount)):
        simple = Fraction(f"{amount:.{_SHORT_DECIMAL}g}"), own.limit_denominator(_SMALL_DENOMINATOR)
        guesses += [(guess, coarse) for guess in simple]
    near = [guess for guess, error in guesses if abs(guess - own) <= error]
    return min(near, key=lambda guess: guess.denominator, default=own)


def _coarse_error(amount: float) -> float:
    """How far a number may be off that has been through single precision, or was saved with few digits."""
    _, digits, exponent = Decimal(repr(float(amount))).as_tuple()
    if min(len(digits), -int(exponent)) < _CUT_OFF:
        return 0.0
    if float(single := np.float32(amount)) == amount:
        return abs(float(np.spacing(single))) / 2
    return float(10.0 ** int(exponent) / 2)


def snapped(amounts: Floats) -> Floats:
    """The nearest floats to the amounts as they were meant, unless many show that there is no common grid."""
    distinct, places = np.unique(amounts, return_inverse=True)
    strays = 0
    for k in np.flatnonzero(~is_whole(distinct * 10.0**_SHORT_DECIMAL)).tolist():
        distinct[k] = meant = as_meant(float(distinct[k]))
        if (strays := strays + (meant.denominator > 10**_LONG_DECIMAL)) > _MOST_STRAYS:
            return amounts
    return np.asarray(distinct[places])


def common_unit(amounts: Floats) -> Fraction:
    """The greatest common divisor of the amounts as meant, by Euclid's algorithm; 1 if all are 0."""
    unit, rest = Fraction(0), amounts[amounts > 0]
    while rest.size:
        other = as_meant(float(rest[0]), may_be_coarse=False)
        divisor = math.gcd(unit.numerator * other.denominator, other.numerator * unit.denominator)
        unit = Fraction(divisor, unit.denominator * other.denominator)
        with np.errstate(all="ignore"):
            rest = rest[1:][~is_whole(rest[1:] / float(unit)) & (rest[1:] < 2**53 * float(unit))]
    return unit or Fraction(1)
