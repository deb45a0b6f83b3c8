"""The grid on which a total is counted: exactly where its amounts allow that, and otherwise rounded."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from safedp_opt._model.counters import EXACT, UP, Counter, levels
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.increments import increments, moves_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS, MOST_TOTALS, MOST_UNITS
from safedp_opt._model.meant import as_meant
from safedp_opt._model.measures import Term
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.types import Floats, Ints

_FAIR = 2000
"""So many totals are always counted exactly. A rounded grid has no more, unless the amounts need them."""
_QUICK = 3_000_000  # transitions, which take some seconds
_FINE = 10  # units in a typical amount; a coarser grid is used only on request

Counters = tuple[Counter, ...]


def checked_resolution(resolution: float | str | None, tails: Sequence[Term]) -> Fraction | None:
    if resolution is None:
        return None
    if not tails:
        raise ModelError(
            "--resolution (resolution=) applies to chance(...), cvar(...) and reach(...) with a bound, and "
            "the question has none. Leave it out."
        )
    if (unit := parse_number(resolution, "the resolution")) <= 0:
        raise ModelError(f"the resolution is {unit:g}. It must be a positive amount, such as 0.1.")
    return as_meant(unit)


def with_top(counter: Counter, terms: Sequence[Term]) -> Counter:
    """Count just as far as the measures can tell totals apart."""
    tops = [counter.crossing(each) for term in terms for each in term.thresholds if each.name == counter.name]
    cells = [term.cell[1] for term in terms if term.cell and term.name == counter.name]
    return counter._replace(top=max([*tops, *(round(as_meant(end) / counter.unit) for end in cells)]))


def possible_counts(counter: Counter, amounts: Floats) -> Ints | None:
    """The sums of any number of these amounts, and the top. None if there are more than `MOST_TOTALS`.

    Doubling a step adds all its multiples in few rounds.
    """
    if counter.top > MOST_UNITS:
        return None
    counts, steps = np.zeros(1, dtype=np.int64), np.unique(counter.units(amounts).clip(max=counter.top))
    while (steps := steps[~np.isin(steps, counts)]).size:
        step, steps = int(steps[0]), steps[1:]
        while len(more := np.union1d(counts, counts[counts + step < counter.top] + step)) > len(counts):
            counts, step = more, 2 * step
            if len(counts) > MOST_TOTALS:
                return None
    return np.union1d(counts, [counter.top])


def counts_of(mdp: Indexed, counter: Counter) -> Ints:
    """The `possible_counts` of a counter that was chosen to fit."""
    counts = possible_counts(counter, increments(mdp, counter.name).distinct)
    assert counts is not None
    return counts


@dataclass(frozen=True, eq=False)
class Grids:
    """The choice of a grid for each total that the `terms` count. Amounts off the grid are rounded up."""

    mdp: Indexed
    terms: Sequence[Term]
    most: float = MOST_PRODUCT_TRANSITIONS
    """The limit on the product's transitions."""
    effort: float = 1
    """How many times as long as usual each of those transitions takes."""
    transitions: float = 0
    """Of the model that is paired with the totals, if that is not `mdp`."""

    @cached_property
    def exact(self) -> Counters:
        names = dict.fromkeys(name for term in self.terms for name in term.counted)
        return tuple(with_top(increments(self.mdp, name).exact_counter(name), self.terms) for name in names)

    @property
    def is_fair(self) -> bool:
        """Whether the amounts share a grid of fair size, so that they are counted exactly by default."""
        return self._totals(self.exact) <= _FAIR or self._is_quick(self.exact)

    def chosen(self, resolution: Fraction | None = None) -> Counters:
        """Raises if only a grid that is coarse beside the amounts fits, unless that was asked for."""
        if resolution is not None:
            candidates = [self._at(resolution)]
        elif self.is_fair:
            candidates = [self.exact]
        else:
            grids = (self._rounded(_FAIR >> halvings) for halvings in range(_FAIR.bit_length()))
            candidates = [next(filter(self._is_quick, grids), self._rounded(1)), self.exact]
        if (fitting := next(filter(self.fits, candidates), None)) is None:
            raise self.too_large(candidates[0])
        return fitting

    def fits(self, counters: Counters) -> bool:
        return self._size(counters) <= self.most

    def too_large(self, counters: Counters) -> ModelError:
        """The refusal of these counters. It names the finest coarser resolution that fits."""
        finest, longest = min(c.unit for c in counters), max(c.unit * c.top for c in counters)
        coarser = (unit for unit in _round_numbers(max(finest, longest / MOST_UNITS)) if unit > finest)
        useful = itertools.takewhile(lambda unit: unit <= longest, coarser)
        remedy, most = "Use a smaller model.", min(self.most, MOST_PRODUCT_TRANSITIONS)
        if (unit := next((unit for unit in useful if self._size(self._at(unit)) <= most), None)) is not None:
            remedy = (
                f"Pass --resolution {float(unit):g} (resolution=), which rounds each amount to a multiple of "
                "that. The policy is then still checked, and the bound true."
            )
        return ModelError(
            f"to count the total of {listed(counter.name for counter in counters)} takes more than the limit "
            f"of {self.most:,.0f} transitions or {MOST_TOTALS:,} totals. {remedy}"
        )

    def _at(self, unit: Fraction) -> Counters:
        return tuple(self._coarsened(counter, unit) for counter in self.exact)

    def _rounded(self, totals: int) -> Counters:
        """With about so many totals each, or as many more as it takes to be fine beside the amounts."""

        def unit(exact: Counter) -> Fraction:
            amounts = increments(self.mdp, exact.name).distinct
            fine = as_meant(float(np.median(amounts)) if amounts.size else 1.0) / _FINE
            coarsest = max(itertools.takewhile(lambda unit: unit <= fine, _round_numbers(fine / 10)))
            return min(next(_round_numbers(exact.unit * max(exact.top, 1) / totals)), coarsest)

        return tuple(self._coarsened(exact, unit(exact)) for exact in self.exact)

    def _coarsened(self, exact: Counter, unit: Fraction) -> Counter:
        return exact if exact.unit >= unit else with_top(Counter(exact.name, unit, UP), self.terms)

    def _totals(self, counters: Counters) -> float:
        """The most combinations of totals that can occur."""
        if levels(counters) > MOST_UNITS or any(c.rounding and c.top > MOST_TOTALS for c in counters):
            return math.inf
        exact = [
            possible_counts(c, increments(self.mdp, c.name).distinct) for c in counters if not c.rounding
        ]
        sizes = [math.inf if counts is None else len(counts) for counts in exact]
        return math.prod(sizes) * levels(c for c in counters if c.rounding)

    def _size(self, counters: Counters) -> float:
        return self._totals(counters) * (self.transitions or max(len(moves_of(self.mdp).pairs), 1))

    def _is_quick(self, counters: Counters) -> bool:
        return self._size(counters) * self.effort <= _QUICK


def _round_numbers(least: Fraction) -> Iterator[Fraction]:
    """1, 2 and 5 times the powers of ten, from `least` on."""
    powers = itertools.count(math.floor(math.log10(least)))
    return (x for power in powers for digit in (1, 2, 5) if (x := digit * Fraction(10) ** power) >= least)


def rounded_to_raise(counters: Counters, signed: Sequence[tuple[Term, int]]) -> Counters:
    """Round each amount to the side on which every measure, times its sign, can only come out too high."""
    sides: Mapping[str, set[int]] = {counter.name: set() for counter in counters}
    for term, sign in signed:
        if term.criterion == "cvar":
            sides[str(term.name)].add(sign)
        for threshold in term.thresholds:
            sides[threshold.name].add(sign if threshold.is_lower != term.missed else -sign)
    for counter in counters:
        if counter.rounding != EXACT and len(sides[counter.name]) > 1:
            raise ModelError(
                f"the amounts of {quoted(counter.name)} need rounding to be counted, and no rounding is safe "
                "where the question wants their total both high and low. Round them in the model, such as to "
                f"multiples of {float(counter.unit):g}."
            )
    return tuple(c._replace(rounding=c.rounding and sides[c.name].pop()) for c in counters)


def rounding_words(counters: Sequence[Counter]) -> str:
    """Such as "each amount of 'cost' is rounded to a multiple of 0.1"; empty if none is rounded."""
    return " and ".join(
        f"each amount of {quoted(counter.name)} is rounded to a multiple of {float(counter.unit):g}"
        for counter in counters
        if counter.rounding != EXACT
    )
