"""Exact numbers: rounding them to a length, and writing them down."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from functools import cache

Values = dict[str, Fraction]
"""By node. Absent entries are zero."""

_ROUNDINGS = {-1: ROUND_FLOOR, 0: ROUND_HALF_EVEN, 1: ROUND_CEILING}
_LEAST_EXPONENT = -450  # with all its digits, a number stays within what the verifier reads


@cache
def _context(digits: int, direction: int) -> Context:
    return Context(digits, _ROUNDINGS[direction], Emin=_LEAST_EXPONENT)


def _decimal(x: Fraction, digits: int, direction: int) -> Decimal:
    return _context(digits, direction).divide(x.numerator, x.denominator)


def rounded(x: Fraction, digits: int, direction: int = 0) -> Fraction:
    """To so many significant digits: down, to the nearest, or up."""
    return Fraction(_decimal(x, digits, direction))


def text(x: Fraction) -> str:
    """As a decimal, where that is exact and about as short as the fraction."""
    ratio = str(x)
    decimal = _decimal(x, min(len(ratio) + 8, 500), 0)
    return (
        str(decimal).lower()
        if x.denominator > 1 and decimal.as_integer_ratio() == x.as_integer_ratio()
        else ratio
    )


def table(values: Values) -> dict[str, str]:
    return {node: text(x) for node, x in values.items() if x}
