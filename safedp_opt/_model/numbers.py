"""Numbers as users type them: 0.05, 5% or 1/20."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from numbers import Real

import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Floats, Ints

_DECIMAL = r"[+-]?(?:[0-9]{1,400}(?:\.[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][+-]?[0-9]{1,3})?"
_NUMBER = re.compile(rf"\s*({_DECIMAL})\s*(?:(%)|/\s*({_DECIMAL}))?\s*")
_UNDERFLOWED = re.compile(r"[^eE1-9]*[1-9]")
_INTERVAL = re.compile(r"\s*+\[([^,]*+),([^]]*+)\]\s*+")
_INDEX = re.compile(r" *[0-9]{1,9} *")


def parse_number(value: object, what: str) -> float:
    """A finite float from a number or its text. `what` names it in the error."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.size == 1:  # MATLAB's numbers are 1 x 1 matrices
        value = value.item()
    exact: Real | Decimal | Fraction | None = None
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        divisor = Fraction(100 if match[2] else match[3] or 1)
        exact = Fraction(match[1]) / divisor if divisor else None
    elif isinstance(value, Real | Decimal) and not isinstance(value, bool):
        exact = value
    try:
        number = math.nan if exact is None else float(exact)
    except (OverflowError, ValueError):
        number = math.inf
    if not math.isfinite(number):
        raise ModelError(
            f"{what} is {quoted(str(value).strip())}, not a finite number. Write it like 0.05, 5% or 1/20."
        )
    if number == 0 and exact != 0:
        raise ModelError(
            f"{what} is {quoted(value)}, too small for floating point. Write 0 if that is meant."
        )
    return number


def plain_floats(texts: Sequence[str]) -> Floats | None:
    """Many decimals at C speed; None if any of them needs the care of `parse_number`."""
    try:
        numbers = np.fromiter(map(float, texts), dtype=float, count=len(texts))
    except ValueError:
        return None
    if not np.isfinite(numbers).all() or "_" in "".join(texts):
        return None
    zeros = set(itertools.compress(texts, (numbers == 0).tolist()))
    return None if any(map(_UNDERFLOWED.match, zeros)) else numbers


def parse_numbers(texts: Sequence[str], what: Callable[[int], str]) -> Floats:
    """`parse_number` for many texts; `what(k)` names the k-th."""
    numbers = plain_floats(texts)
    if numbers is not None:
        return numbers
    parsed = dict.fromkeys(texts, 0.0)
    for text in parsed:
        try:
            parsed[text] = parse_number(text, "")
        except ModelError as error:
            raise ModelError(f"{what(texts.index(text))}{error}") from None
    return np.fromiter(map(parsed.__getitem__, texts), dtype=float, count=len(texts))


def parse_intervals(texts: Sequence[str], what: Callable[[int], str]) -> tuple[Floats, Floats]:
    """The lower and the upper ends, from numbers and from texts such as [0.7, 0.9]."""
    if "[" not in "".join(texts):
        return (numbers := parse_numbers(texts, what)), numbers
    ends = {
        text: found.groups() if (found := _INTERVAL.fullmatch(text)) else (text, text) for text in set(texts)
    }
    lower, upper = (parse_numbers(side, what) for side in zip(*map(ends.__getitem__, texts), strict=True))
    return lower, upper


def parse_indices(texts: Sequence[str], end: int, what: Callable[[int], str]) -> Ints:
    """Whole numbers from 0 to `end` − 1; `what(k)` names the k-th."""
    with contextlib.suppress(ValueError, OverflowError):
        indices = np.fromiter(map(int, texts), dtype=np.int32, count=len(texts))
        if ((indices >= 0) & (indices < end)).all() and "_" not in "".join(texts):
            return indices
    bad = next(k for k, text in enumerate(texts) if not (_INDEX.fullmatch(text) and int(text.strip()) < end))
    raise ModelError(
        f"{what(bad)} is {quoted(texts[bad].strip())}. It must be a whole number from 0 to {end - 1}."
    )


def percent(share: float) -> str:
    return f"{100 * share:.12g}%"


def rounded_away(bound: float, is_upper: bool) -> str:
    """To four digits, on the side on which the bound stays true."""
    context = Context(prec=4, rounding=ROUND_CEILING if is_upper else ROUND_FLOOR)
    return f"{float(context.create_decimal(f'{bound:.12g}')):g}"
