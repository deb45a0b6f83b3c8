"""Numbers as users type them: 0.05, 5% or 1/20."""

import math
import re
from decimal import Decimal
from fractions import Fraction
from numbers import Real

from safedp_opt._model.errors import ModelError, quoted

_DECIMAL = r"[+-]?(?:[0-9]{1,400}(?:\.[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][+-]?[0-9]{1,3})?"
_NUMBER = re.compile(rf"\s*({_DECIMAL})\s*(?:(%)|/\s*({_DECIMAL}))?\s*")


def parse_number(value: object, what: str) -> float:
    """A finite float from a number or its text. `what` names it in the error."""
    exact: Real | Decimal | Fraction | None = None
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        divisor = Fraction(100 if match[2] else match[3] or 1)
        exact = Fraction(match[1]) / divisor if divisor else None
    elif isinstance(value, Real | Decimal) and not isinstance(value, bool):
        exact = value
    try:
        number = math.nan if exact is None else float(exact)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ModelError(f"{what} is {quoted(value)}, not a finite number. Write it like 0.05, 5% or 1/20.")
    if number == 0 and exact != 0:
        raise ModelError(
            f"{what} is {quoted(value)}, too small for floating point. Write 0 if that is meant."
        )
    return number
