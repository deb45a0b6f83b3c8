"""The same checks in exact fractions, for what floating point cannot settle on a small model."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock
from safedp_opt._markov.gauss import solve_exactly
from safedp_opt._markov.rational import Vector, combine, dot
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._model.sums import stopping_chance
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import LAST_DIGIT

_NO_ACCIDENT = 10**13
"""Numerator times denominator. Beyond it, a fraction is about as likely as 15 digits to fit by accident."""


def readings(number: float) -> list[Fraction]:
    """The short decimal or simple fraction that a float was rounded from; if both fit, the likelier first."""
    if float(number).is_integer() and abs(number) <= 2**53:
        return [Fraction(int(number))]
    short = f"{number:.13g}"
    is_short = math.isclose(float(short), number, rel_tol=LAST_DIGIT)
    written = Fraction(short if is_short else repr(float(number)))
    if is_short and float(f"{number:.9g}") == float(short):  # too short to be an accident
        return [written]
    simple = Fraction(number).limit_denominator(1_000_000)
    if not math.isclose(simple, number, rel_tol=LAST_DIGIT):
        return [written]
    if is_short:
        return [written, simple]
    if float(f"{number:.15g}") != number:
        return [simple]
    may_be_accident = abs(simple.numerator) * simple.denominator > _NO_ACCIDENT
    return [written, simple] if may_be_accident else [simple, written]


def fraction(number: float) -> Fraction:
    return readings(number)[0]


class _Pair:
    """One pair, read again from the model's own numbers."""

    def __init__(self, mdp: Indexed, pair: int, position: dict[int, int]) -> None:
        entries = slice(*mdp.transitions.indptr[pair : pair + 2])
        chances = map(fraction, mdp.transitions.data[entries].tolist())
        self._pair, self._row = (
            pair,
            dict(zip(mdp.transitions.indices[entries].tolist(), chances, strict=True)),
        )
        self.owner = position[mdp.pair_state[pair]]
        onward = {position[j]: p for j, p in self._row.items() if j in position}
        total = sum(self._row.values(), Fraction(0))
        self.laplacian = combine(
            [(total, {self.owner: Fraction(1)}), (fraction(stopping_chance(mdp.discount)) - 1, onward)]
        )

    def chance(self, states: Mask) -> Fraction:
        return sum((p for j, p in self._row.items() if states[j]), Fraction(0))

    def amount(self, measure: Measure, is_limited: bool = True) -> Fraction:
        """Under a limit, the least of its readings: a wrong guess between them must refute nothing."""
        if measure.entering is not None:
            return self.chance(measure.entering)
        found = readings(measure.amounts[self._pair])
        return min(found) if is_limited else found[0]


class Program:
    """A scope's occupation LP: min cost·x over x ≥ 0, with a column for each usable pair.

    The first `states` rows are equations. Upper limits follow: the constraints, then K − qL by state.
    """

    def __init__(self, scope: Scope) -> None:
        question, mdp = scope.question, scope.question.mdp
        position = {state: i for i, state in enumerate(scope.states.tolist())}
        self.states, self.pairs = len(position), np.flatnonzero(scope.usable)
        self.rhs = [
            *map(fraction, question.start[scope.states]),
            *(_room(question, c) for c in question.averaged),
        ]
        read = [_Pair(mdp, pair, position) for pair in self.pairs.tolist()]
        self.owner = [pair.owner for pair in read]
        self.cost = {k: pair.amount(question.objective, is_limited=False) for k, pair in enumerate(read)}
        self.columns: list[Vector] = []
        for pair, excess in zip(read, question.excess[self.pairs], strict=True):
            column = pair.laplacian | dict(enumerate(map(pair.amount, question.measures[1:]), self.states))
            if excess:
                allowed = fraction(question.relative or 0) * pair.chance(mdp.is_target)
                column[len(self.rhs) + pair.owner] = pair.chance(mdp.is_forbidden) - allowed
            self.columns.append({row: entry for row, entry in column.items() if entry})
        self.rhs += [Fraction(0)] * self.states * (question.relative is not None)

    def successors(self, column: int) -> set[int]:
        return {j for j, entry in self.columns[column].items() if j < self.states and entry < 0}

    def reached(self, columns: Iterable[int]) -> set[int]:
        """The states that the start can reach through these columns."""
        onward: dict[int, set[int]] = {}
        for k in columns:
            onward.setdefault(self.owner[k], set()).update(self.successors(k))
        queue = [i for i in range(self.states) if self.rhs[i]]
        seen = set(queue)
        while queue:
            queue += (fresh := onward.get(queue.pop(), set()) - seen)
            seen |= fresh
        return seen

    def bound(self, cost: Vector, duals: Vector, exclusions: Sequence[Vector] = ()) -> Fraction | None:
        """The lower bound on `cost` that `duals` prove, on the columns that the exclusions leave.

        An exclusion is a dual that bounds nothing by zero. No policy within the limits can use a column
        on which it has slack, nor one that cannot be reached without those.
        """
        columns = set(range(len(self.columns)))
        for proof in exclusions:
            if (least := self._bound({}, proof, columns)) is None or least < 0:
                return None
            columns = {k for k in columns if not dot(self.columns[k], proof)}
            reached = self.reached(columns)
            columns = {k for k in columns if self.owner[k] in reached}
        return self._bound(cost, duals, columns)

    def _bound(self, cost: Vector, duals: Vector, columns: set[int]) -> Fraction | None:
        if any(price > 0 for row, price in duals.items() if row >= self.states):
            return None
        if any(dot(self.columns[k], duals) > cost.get(k, 0) for k in columns):
            return None
        return dot(duals, dict(enumerate(self.rhs)))

    def is_paying_ray(self, flow: Vector) -> bool:
        """`flow` is by pair of the model."""
        column = {pair: k for k, pair in enumerate(self.pairs.tolist())}
        if not all(pair in column and amount > 0 for pair, amount in flow.items()):
            return False
        ray = {column[pair]: amount for pair, amount in flow.items()}
        rows = combine((amount, self.columns[k]) for k, amount in ray.items())
        return (
            all(row >= self.states and entry < 0 for row, entry in rows.items()) and dot(ray, self.cost) < 0
        )


def _room(question: Question, constraint: Constraint) -> Fraction:
    limit, initial, starts = max(readings(constraint.limit)), constraint.measure.initial, question.start > 0
    if initial is None or not initial[starts].any():
        return limit
    terms = zip(question.start[starts], initial[starts], strict=True)
    return sum(fraction(share) * (limit - fraction(had)) for share, had in terms) * Fraction(
        question.room(constraint)[0] != 0
    )


def exact_total(
    question: Question, probabilities: Floats, pairs: Ints, measure: Measure, clock: Clock
) -> float:
    """What accrues from the start under a policy that stops, and that can use only `pairs`."""
    position = {state: i for i, state in enumerate(np.unique(question.mdp.pair_state[pairs]).tolist())}
    equations: list[Vector] = [{} for _ in position]
    rhs = [Fraction(0)] * len(position)
    for k in pairs.tolist():
        pair, share = _Pair(question.mdp, k, position), Fraction(probabilities[k])
        equations[pair.owner] = combine([(Fraction(1), equations[pair.owner]), (share, pair.laplacian)])
        rhs[pair.owner] += share * pair.amount(measure, measure is not question.objective)
    values = solve_exactly(equations, rhs, clock)
    assert [dot(equation, values) for equation in equations] == rhs
    return float(dot({i: fraction(question.start[state]) for state, i in position.items()}, values))
