"""Measures and limits on them, as users write them: `total(fuel)`, `average(queue)`, `reach(wet) <= 5%`.

The tails of a total are `chance(cost > 60)`, `reach(goal, fuel <= 30)` and `cvar(cost, 5%)`.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from enum import Enum
from typing import Any, Literal, NamedTuple, cast

from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.numbers import parse_number, percent

Criterion = Literal["total", "average", "reach", "cvar"]
Sense = Literal["<=", ">=", "=="]

_CRITERIA = ("total", "average", "reach", "chance", "cvar")
_CALL = re.compile(rf"({'|'.join(_CRITERIA)})\s*\((.*)\)", re.DOTALL)
_COMPARISON = r"\s*(<=|>=|<|>|≤|≥)\s*([^<>=(),]+)"
_THRESHOLD = re.compile(rf"(.*[^<>=\s]){_COMPARISON}", re.DOTALL)
_LAST_THRESHOLD = re.compile(rf"(.+),((?:[^(),]|\([^()]*\))+?{_COMPARISON})", re.DOTALL)
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_LIMIT = re.compile(r"(.*)(<=|>=|==)([^<>=()]*)", re.DOTALL)


class Unit(Enum):
    """Amounts that every model has. Each value is the amount at every pair."""

    NOTHING = 0
    STEP = 1


class Everywhere(Enum):
    """The set of all states. `chance(cost > 60)` is the probability of reaching it with a cost above 60."""

    ALL = 0


class Percentage(float):
    """A number that was written with a percent sign: 5% is 0.05."""


def parse_limit(value: object, what: str) -> float:
    """As `parse_number`, but the result shows whether it was written as a percentage."""
    number = parse_number(value, what)
    is_percentage = isinstance(value, Percentage) or (isinstance(value, str) and "%" in value)
    return Percentage(number) if is_percentage else number


class Threshold(NamedTuple):
    """A bound on the total so far, such as fuel <= 30."""

    name: str
    comparison: str
    """<, <=, > or >=."""
    amount: float

    @property
    def is_lower(self) -> bool:
        """If so, it holds for ever once it holds, since totals never fall."""
        return ">" in self.comparison

    @property
    def opposite(self) -> Threshold:
        return self._replace(comparison=_OPPOSITE[self.comparison])

    def __str__(self) -> str:
        return f"{self.name} {self.comparison} {self.amount!r}".removesuffix(".0")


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
    thresholds: tuple[Threshold, ...] = ()
    """For `reach`: the set counts only while the totals so far are within these."""
    share: float = 1.0
    """For `cvar`: α, the share of the highest totals."""
    cell: tuple[float, float] | None = None
    """For `cvar`: with (a, b), the measure is a + E[(X − b)⁺] / α, which is an expected total."""

    @property
    def counted(self) -> list[str]:
        """The amounts whose total so far this measure depends on."""
        return [str(self.name)] if self.criterion == "cvar" else [each.name for each in self.thresholds]

    @property
    def is_gated(self) -> bool:
        """Whether a run may be in the set before that counts, since some total is still too low."""
        return any(each.is_lower for each in self.thresholds)

    @property
    def event(self) -> str:
        """What `reach` is the probability of, such as "goal, fuel <= 30"."""
        return ", ".join(map(str, (self.name, *self.thresholds)))

    @property
    def stopping_set(self) -> Hashable | None:
        """The set whose first entry fixes the measure's value, if there is one."""
        return self.until or (self.name if self.criterion == "reach" and not self.is_gated else None)

    def __str__(self) -> str:
        if self.text:
            return self.text
        if self.name is Everywhere.ALL:
            return f"chance({self.thresholds[0].opposite if self.missed else self.thresholds[0]})"
        if self.criterion == "cvar":
            return f"cvar({self.name}, {percent(self.share)})"
        return str(self.name) if self.criterion == "total" else f"{self.criterion}({self.event})"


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


def reach(name: Hashable, *bounds: str) -> Quantity:
    """The probability of ever being in `target`, `forbidden`, a named set or one state.

    With `bounds` such as "fuel <= 30", the set counts only while the totals so far are within them.
    """
    if not isinstance(name, Hashable):
        raise ModelError("`reach` takes the name of a set, or one state. Name these states with sets=.")
    return Quantity(Term("reach", name, thresholds=tuple(map(_threshold, bounds))))


def chance(
    name: str = "cost",
    *,
    above: float | str | None = None,
    at_least: float | str | None = None,
    below: float | str | None = None,
    at_most: float | str | None = None,
) -> Quantity:
    """The probability that a run's total of `cost` or a resource is above, or below, a number."""
    sides = {">": above, ">=": at_least, "<": below, "<=": at_most}
    if len(given := [(side, amount) for side, amount in sides.items() if amount is not None]) != 1:
        raise ModelError("`chance` takes exactly one of above=, at_least=, below= and at_most=.")
    ((side, amount),) = given
    return Quantity(_chance(Threshold(str(name), side, parse_limit(amount, f"the bound on {quoted(name)}"))))


def cvar(name: str, share: float | str) -> Quantity:
    """The conditional value at risk: the mean total of the `share` of the runs whose totals are highest."""
    if not 0 < (alpha := parse_number(share, "the share in cvar(...)")) <= 1:
        raise ModelError(
            f"the share in cvar(...) is {alpha:.12g}. It must be above 0 and at most 1, such as 5% for the "
            "mean of the highest 5% of the totals."
        )
    return Quantity(Term("cvar", str(name), share=alpha))


def _chance(threshold: Threshold) -> Term:
    """A total never falls, so it ends below a number exactly if it never passes it."""
    passed = threshold if threshold.is_lower else threshold.opposite
    return Term("reach", Everywhere.ALL, missed=not threshold.is_lower, thresholds=(passed,))


def _threshold(text: object) -> Threshold:
    if not isinstance(text, str) or not (found := _THRESHOLD.fullmatch(text.strip())):
        raise ModelError(
            f"the bound {quoted(text)} must be an amount, then <, <=, > or >=, then a number, such as "
            "'fuel <= 30'."
        )
    comparison = found[2].replace("≤", "<=").replace("≥", ">=")
    return Threshold(found[1], comparison, parse_limit(found[3], f"the number in {quoted(text.strip())}"))


def _called(criterion: str, inside: str) -> Term:
    if criterion == "chance":
        return _chance(_threshold(inside))
    if criterion == "cvar":
        name, comma, share = inside.rpartition(",")
        if not comma:
            raise ModelError("cvar takes an amount and a share of the runs, as in cvar(cost, 5%).")
        return term_of(cvar(name.strip(), share))
    thresholds: list[Threshold] = []
    while criterion == "reach" and (found := _LAST_THRESHOLD.fullmatch(inside)):
        inside, thresholds = found[1].strip(), [_threshold(found[2]), *thresholds]
    return Term(cast(Criterion, criterion), inside, thresholds=tuple(thresholds))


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
        return _called(call[1], call[2].strip())
    return Term("total", measure.strip())


def criterion_hint(name: object) -> str:
    """Return a hint if the name looks like a misspelt `total(...)` or the like."""
    head, bracket, _ = str(name).partition("(")
    kinds = "total(...), average(...), reach(...), chance(...) or cvar(...)"
    return f" A measure is {kinds}.{nearest(head, _CRITERIA)}" if bracket else ""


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
