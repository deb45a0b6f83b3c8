"""The checks in exact rational arithmetic, for small models on which floating point cannot decide."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock
from safedp_opt._markov.gauss import solve_exactly
from safedp_opt._markov.occupation import ListedDynamics, OccupationLP
from safedp_opt._markov.rational import Vector, combine, dot
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._model.sums import stopping_chance
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import LAST_DIGIT

_NO_ACCIDENT = 10**13
"""Above this numerator × denominator, a fraction matches a float by chance as easily as 15 digits do."""


def readings(number: float) -> list[Fraction]:
    """Return the short decimal or simple fraction that a float was probably rounded from.

    If both fit, both are returned, with the likelier first.
    """
    if float(number).is_integer() and abs(number) <= 2**53:
        return [Fraction(int(number))]
    short = f"{number:.13g}"
    is_short = math.isclose(float(short), number, rel_tol=LAST_DIGIT)
    written = Fraction(short if is_short else repr(float(number)))
    if is_short and float(f"{number:.9g}") == float(short):  # nine digits hardly match by chance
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
    """One state-action pair, with the model's floats converted to fractions.

    `position` numbers the states that are kept. `moves` holds the discounted probability of each of them.
    """

    def __init__(self, mdp: Indexed, pair: int, position: dict[int, int]) -> None:
        entries = slice(*mdp.transitions.indptr[pair : pair + 2])
        successors, chances = mdp.transitions.indices[entries], mdp.transitions.data[entries]
        self._pair = pair
        self._row = dict(zip(successors.tolist(), map(fraction, chances.tolist()), strict=True))
        discount = 1 - fraction(stopping_chance(mdp.discount))
        self.owner = position[mdp.pair_state[pair]]
        self.moves = {position[j]: discount * p for j, p in self._row.items() if j in position}
        self.leave = sum(self._row.values(), Fraction(0)) - self.moves.pop(self.owner, 0)

    def chance(self, states: Mask) -> Fraction:
        return sum((p for j, p in self._row.items() if states[j]), Fraction(0))

    def amount(self, measure: Measure, is_limited: bool = True) -> Fraction:
        """Return the pair's amount of a measure.

        For a constraint, the least of the `readings` is taken, so that a wrong guess cannot prove
        infeasibility.
        """
        if measure.entering is not None:
            return self.chance(measure.entering)
        found = readings(measure.amounts[self._pair])
        return min(found) if is_limited else found[0]


class Program:
    """An occupation-measure LP in fractions, stored by columns: min cost·x over x ≥ 0.

    The first `states` rows are equations, and the others are upper limits.
    """

    def __init__(self, lp: OccupationLP[ListedDynamics]) -> None:
        self.states, self.owner = lp.equations, lp.source.tolist()
        self.rhs = list(map(Fraction, lp.right_hand_side.tolist()))
        self.cost = dict(enumerate(map(Fraction, lp.coefficients[0].tolist())))
        self.columns: list[Vector] = [{} for _ in self.owner]
        for row, k, value in zip(*(part.tolist() for part in lp.matrix), strict=True):
            if value:
                column = self.columns[k]
                column[row] = column[row] + value if row in column else Fraction(value)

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
        """Return the lower bound that `duals` prove by weak duality, or None if they are not dual feasible.

        Each of `exclusions` must be dual feasible for the zero cost, with a dual objective of at least zero.
        By complementary slackness, no feasible policy uses a column at which it has slack. These columns, and
        those that become unreachable without them, are dropped before the next dual is checked.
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

    def is_improving_ray(self, ray: Vector) -> bool:
        """Whether `ray`, indexed by column, is a recession direction of negative cost."""
        if not all(amount > 0 for amount in ray.values()):
            return False
        rows = combine((amount, self.columns[k]) for k, amount in ray.items())
        is_feasible = all(row >= self.states and entry < 0 for row, entry in rows.items())
        return is_feasible and dot(ray, self.cost) < 0


def exact_program(scope: Scope) -> Program:
    """The LP of a question of totals, with a row for each of `scope.states` and a column per usable pair."""
    question, mdp, usable = scope.question, scope.question.mdp, np.flatnonzero(scope.usable)
    position = {state: i for i, state in enumerate(scope.states.tolist())}
    pairs = [_Pair(mdp, pair, position) for pair in usable.tolist()]
    amounts = [[pair.amount(question.objective, is_limited=False) for pair in pairs]]
    amounts += [[pair.amount(measure) for pair in pairs] for measure in question.measures[1:]]
    excess = None
    if question.relative is not None:
        ratio = fraction(question.relative)
        exact = [pair.chance(mdp.is_forbidden) - ratio * pair.chance(mdp.is_target) for pair in pairs]
        excess = np.where(question.excess[usable] == 0, 0, np.array(exact, dtype=object))
    lp = OccupationLP(
        ListedDynamics.of(len(position), [(pair.owner, pair.leave, pair.moves) for pair in pairs]),
        start=np.array(list(map(fraction, question.start[scope.states])), dtype=object),
        amounts=np.array(amounts, dtype=object),
        limits=np.array([_right_hand_side(question, c) for c in question.start_constraints], dtype=object),
        excess=excess,
    )
    return Program(lp)


def _right_hand_side(question: Question, constraint: Constraint) -> Fraction:
    """As `Question.right_hand_side`, with the most lenient reading of the limit."""
    limit, initial, starts = max(readings(constraint.limit)), constraint.measure.initial, question.start > 0
    if initial is None or not initial[starts].any():
        return limit
    if question.right_hand_side(constraint)[0] == 0:
        return Fraction(0)
    terms = zip(question.start[starts], initial[starts], strict=True)
    return sum((fraction(share) * (limit - fraction(accrued)) for share, accrued in terms), Fraction(0))


def exact_total(
    question: Question, probabilities: Floats, pairs: Ints, measure: Measure, clock: Clock
) -> float:
    """Return a policy's expected total from the start, by solving (I − Q)v = amounts in fractions.

    The policy must stop, and `pairs` must be those that it can use.
    """
    position = {state: i for i, state in enumerate(np.unique(question.mdp.pair_state[pairs]).tolist())}
    equations: list[Vector] = [{} for _ in position]
    rhs = [Fraction(0)] * len(position)
    for k in pairs.tolist():
        pair, share = _Pair(question.mdp, k, position), Fraction(probabilities[k])
        terms = [
            (Fraction(1), equations[pair.owner]),
            (share, {pair.owner: pair.leave}),
            (-share, pair.moves),
        ]
        equations[pair.owner] = combine(terms)
        rhs[pair.owner] += share * pair.amount(measure, measure is not question.objective)
    values = solve_exactly(equations, rhs, clock)
    assert [dot(equation, values) for equation in equations] == rhs
    return float(dot({i: fraction(question.start[state]) for state, i in position.items()}, values))
