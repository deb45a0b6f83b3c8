"""Rounding and formatting of exact rational numbers."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from functools import cache

Values = dict[str, Fraction]
"""A number for each node. Absent entries are zero."""

_ROUNDINGS = {-1: ROUND_FLOOR, 0: ROUND_HALF_EVEN, 1: ROUND_CEILING}
_LEAST_EXPONENT = -450  # keeps the text of every number within the length that the verifier accepts


@cache
def _context(digits: int, direction: int) -> Context:
    return Context(digits, _ROUNDINGS[direction], Emin=_LEAST_EXPONENT)


def _decimal(x: Fraction, digits: int, direction: int) -> Decimal:
    return _context(digits, direction).divide(x.numerator, x.denominator)


def rounded(x: Fraction, digits: int, direction: int = 0) -> Fraction:
    """Round to `digits` significant digits: down (−1), to the nearest (0) or up (+1)."""
    return Fraction(_decimal(x, digits, direction))


def text(x: Fraction) -> str:
    """Format `x` as a decimal if that is exact and about as short as the fraction, or else as a ratio."""
    ratio = str(x)
    decimal = _decimal(x, min(len(ratio) + 8, 500), 0)
    is_exact = decimal.as_integer_ratio() == x.as_integer_ratio()
    return str(decimal).lower() if x.denominator > 1 and is_exact else ratio


def table(values: Values) -> dict[str, str]:
    return {node: text(x) for node, x in values.items() if x}
