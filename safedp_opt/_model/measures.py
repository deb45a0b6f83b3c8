"""Measures and limits on them, as users write them: `total(fuel)`, `average(queue)`, `reach(wet) <= 5%`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from enum import Enum
from typing import Any, Literal, NamedTuple, cast

from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.numbers import parse_number

Criterion = Literal["total", "average", "reach"]
Sense = Literal["<=", ">=", "=="]

_CRITERIA = ("total", "average", "reach")
_CALL = re.compile(r"(total|average|reach)\s*\((.*)\)", re.DOTALL)
_LIMIT = re.compile(r"(.*)(<=|>=|==)([^<>=()]*)", re.DOTALL)


class Unit(Enum):
    """Amounts that every model has. Each value is the amount at every pair."""

    NOTHING = 0
    STEP = 1


class Percentage(float):
    """A number that was written with a percent sign: 5% is 0.05."""


def parse_limit(value: object, what: str) -> float:
    """As `parse_number`, but the result shows whether it was written as a percentage."""
    number = parse_number(value, what)
    is_percentage = isinstance(value, Percentage) or (isinstance(value, str) and "%" in value)
    return Percentage(number) if is_percentage else number


class Term(NamedTuple):
    """A measure by name, independent of any model. Only properties set `until`, `within` and `text`."""

    criterion: Criterion
    name: Hashable
    until: str | None = None
    """A set whose first entry ends the counting.

    A total exists only if this set is reached with probability one. For `reach`, it includes the set `name`.
    """
    within: int | None = None
    """The number of steps that count."""
    missed: bool = False
    """For `reach`: whether the measure is the probability of not reaching the set."""
    text: str = ""
    discounted: bool = False
    """For `reach`: whether the probability of entering at each step is discounted, like a cost."""

    @property
    def stopping_set(self) -> Hashable | None:
        """The set whose first entry fixes the measure's value, if there is one."""
        return self.until or (self.name if self.criterion == "reach" else None)

    def __str__(self) -> str:
        if self.text:
            return self.text
        return str(self.name) if self.criterion == "total" else f"{self.criterion}({self.name})"


class Requirement(NamedTuple):
    term: Term
    sense: Sense
    limit: float

    def __str__(self) -> str:
        return f"{self.term} {self.sense} {self.limit!r}"

    def __repr__(self) -> str:
        return str(self)

    def __bool__(self) -> bool:
        raise ModelError(f"'{self}' is a constraint, not a truth value. Write a range as two constraints.")


class Quantity:
    """A measure. Compare it with a number to get a constraint."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def _limited(self, sense: Sense, limit: object) -> Requirement:
        return Requirement(self._term, sense, parse_limit(limit, f"the limit on {quoted(self._term)}"))

    def __le__(self, limit: object) -> Requirement:
        return self._limited("<=", limit)

    def __ge__(self, limit: object) -> Requirement:
        return self._limited(">=", limit)

    def __eq__(self, limit: object) -> Requirement:  # type: ignore[override]
        return self._limited("==", limit)

    def __lt__(self, limit: object) -> Requirement:
        raise ModelError(f"a strict limit on {quoted(self._term)} need have no best policy. Use <= or >=.")

    __gt__ = __lt__

    def __hash__(self) -> int:
        return hash(self._term)

    def __repr__(self) -> str:
        return str(self._term)


def total(name: str = "cost") -> Quantity:
    """The expected total of `cost` or a resource, until the run ends. It is discounted if the model is."""
    return Quantity(Term("total", str(name)))


def average(name: str = "cost") -> Quantity:
    """The long-run expected amount per step of `cost` or a resource. It is zero after stopping."""
    return Quantity(Term("average", str(name)))


def reach(name: Hashable) -> Quantity:
    """The probability of ever being in `target`, `forbidden`, a named set or one state."""
    if not isinstance(name, Hashable):
        raise ModelError("`reach` takes the name of a set, or one state. Name these states with sets=.")
    return Quantity(Term("reach", name))


def term_of(measure: object) -> Term:
    if isinstance(measure, Term):
        return measure
    if isinstance(measure, Quantity):
        return measure._term
    if not isinstance(measure, str) or not measure.strip():
        raise ModelError(
            f"the measure is {quoted(measure)}. Write it like cost, average(power) or reach(target)."
        )
    if call := _CALL.fullmatch(measure.strip()):
        return Term(cast(Criterion, call[1]), call[2].strip())
    return Term("total", measure.strip())


def criterion_hint(name: object) -> str:
    """Return a hint if the name looks like a misspelt `total(...)`, `average(...)` or `reach(...)`."""
    head, bracket, _ = str(name).partition("(")
    return (
        f" A measure is total(...), average(...) or reach(...).{nearest(head, _CRITERIA)}" if bracket else ""
    )


def split_limit(text: str) -> tuple[Term, Sense, str]:
    """Split a constraint into its measure, its sense and the text of its limit."""
    parts = _LIMIT.fullmatch(text.replace("≤", "<=").replace("≥", ">="))
    if not parts or not parts[1].strip() or not parts[3].strip():
        raise ModelError(
            f"the constraint {quoted(text)} must be a measure, then <=, >= or ==, then a number, "
            "such as 'reach(forbidden) <= 5%'."
        )
    return term_of(parts[1]), cast(Sense, parts[2]), parts[3]


def requirements_of(subject_to: Any) -> tuple[Requirement, ...]:
    """Parse one constraint or several, each given as text or as a `Requirement`."""
    if subject_to is None:
        return ()
    several = isinstance(subject_to, Iterable) and not isinstance(subject_to, str | Requirement)
    return tuple(map(_requirement, subject_to if several else [subject_to]))


def _requirement(given: object) -> Requirement:
    if isinstance(given, Requirement):
        return given
    term, sense, limit = split_limit(given if isinstance(given, str) else repr(given))
    return Requirement(term, sense, parse_limit(limit, f"the limit in {quoted(given)}"))
