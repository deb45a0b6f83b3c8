"""A small problem in exact fractions, for when floating point cannot settle it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from safedp_opt._analysis.clock import Clock
from safedp_opt._analysis.problem import Problem
from safedp_opt._model.mdp import MDP
from safedp_opt._model.types import Floats, Ints

Vector = dict[int, Fraction]
"""A sparse vector: absent entries are zero."""

_MOST_STATES = 400
_MOST_PAIRS = 4000
_LAST_DIGIT = 3e-16


def is_small(problem: Problem) -> bool:
    return problem.process.size <= _MOST_STATES and problem.pure.process.pairs <= _MOST_PAIRS


def fraction(number: float) -> Fraction:
    """The short decimal or simple fraction that a float was rounded from, or else its own value."""
    if float(number).is_integer() and abs(number) <= 2**53:
        return Fraction(int(number))
    short = f"{number:.13g}"
    if math.isclose(float(short), number, rel_tol=_LAST_DIGIT):
        return Fraction(short)
    simple = Fraction(number).limit_denominator(1_000_000)
    if math.isclose(simple, number, rel_tol=_LAST_DIGIT):
        return simple
    return Fraction(repr(float(number)))


def dot(a: Vector, b: Vector) -> Fraction:
    return sum((value * b[i] for i, value in a.items() if i in b), Fraction(0))


def combine(terms: Iterable[tuple[Fraction, Vector]]) -> Vector:
    """Σ factor · vector"""
    total: Vector = {}
    for factor, vector in terms:
        for i, value in vector.items():
            total[i] = total.get(i, 0) + factor * value
    return {i: value for i, value in total.items() if value}


def solve_linear(equations: list[Vector], rhs: list[Fraction], clock: Clock) -> Vector:
    """Solve a square, regular system by sparse elimination, shortest equation first."""
    rows = {i: (dict(row), value) for i, (row, value) in enumerate(zip(equations, rhs, strict=True))}
    done = []
    while rows:
        clock.check()
        pivot, value = rows.pop(min(rows, key=lambda i: len(rows[i][0])))
        if not pivot:
            raise ZeroDivisionError("singular system")
        unknown, lead = pivot.popitem()
        done.append((unknown, lead, pivot, value))
        for i, (row, other) in rows.items():
            if unknown in row:
                factor = row.pop(unknown) / lead
                for j, entry in pivot.items():
                    row[j] = row.get(j, 0) - factor * entry
                    if not row[j]:
                        del row[j]
                rows[i] = (row, other - factor * value)
    solution: Vector = {}
    for unknown, lead, pivot, value in reversed(done):
        if result := (value - dot(pivot, solution)) / lead:
            solution[unknown] = result
    return solution


@dataclass(frozen=True)
class Program:
    """min cost·x over x ≥ 0, with equations in the first `states` rows and upper limits in the rest."""

    states: int
    owner: list[int]
    columns: list[Vector]
    cost: Vector
    rhs: list[Fraction]

    def successors(self, pair: int) -> set[int]:
        return {j for j, entry in self.columns[pair].items() if j < self.states and entry < 0}

    def reached(self, pairs: Iterable[int]) -> set[int]:
        """The states that the start can reach through these pairs."""
        onward: dict[int, set[int]] = {}
        for pair in pairs:
            onward.setdefault(self.owner[pair], set()).update(self.successors(pair))
        queue = [i for i in range(self.states) if self.rhs[i]]
        seen = set(queue)
        while queue:
            fresh = onward.get(queue.pop(), set()) - seen
            seen |= fresh
            queue += fresh
        return seen

    def leaving(self, region: set[int], pairs: Iterable[int]) -> Vector:
        """A cost of −1 on each of `pairs` that can lead out of `region`."""
        return {k: Fraction(-1) for k in pairs if self.owner[k] in region and self.successors(k) - region}

    def within(self, region: set[int], pairs: set[int]) -> set[int]:
        """Those of `pairs` that start in `region` and cannot lead out of it."""
        return {k for k in pairs if self.owner[k] in region and self.successors(k) <= region}


def exact_program(problem: Problem) -> Program:
    """The occupation-measure LP of `problem.pure`, read again from the model's own numbers."""
    pure, mdp, question = problem.pure, problem.mdp, problem.question
    size, limits = pure.process.size, len(problem.limits)
    position = {int(state): i for i, state in enumerate(problem.states)}
    owner, pairs = pure.process.owner.tolist(), pure.origin.indices.tolist()
    discount = fraction(mdp.discount)
    columns, cost = [], {}
    for k, pair in enumerate(pairs):
        row = _row(mdp, pair)
        risk, success = (
            sum((p for j, p in row.items() if ends[j]), Fraction(0))
            for ends in (mdp._is_forbidden, mdp._is_target)
        )
        column = {position[j]: -discount * p for j, p in row.items() if j in position}
        column[owner[k]] = column.get(owner[k], 0) + sum(row.values(), Fraction(0))
        usage = [risk] * problem.bounds_risk + [fraction(budget.amounts[pair]) for budget in question.budgets]
        column.update(enumerate(usage, size))
        if question.relative is not None and pure.excess[k]:
            column[size + limits + owner[k]] = risk - fraction(question.relative) * success
        columns.append({i: entry for i, entry in column.items() if entry})
        cost[k] = fraction(problem.objective[pair])
    rhs = [fraction(x) for x in (*problem.start, *problem.limits)]
    if problem.bounds_risk and not question.statewise and rhs[size] and question.added_risk is None:
        rhs[size] = fraction(question.max_risk or 0) - fraction(problem.start_risk)
    return Program(size, owner, columns, cost, rhs + [Fraction(0)] * size * (question.relative is not None))


def _row(mdp: MDP, pair: int) -> Vector:
    entries = slice(*mdp.transitions.indptr[pair : pair + 2])
    successors, chances = mdp.transitions.indices[entries].tolist(), mdp.transitions.data[entries].tolist()
    return {j: fraction(p) for j, p in zip(successors, chances, strict=True)}


def exact_total(mdp: MDP, weights: Floats, states: Ints, amounts: Floats, clock: Clock) -> float:
    """A policy's expected total from the start, where `states` are all that it visits."""
    position = {int(state): i for i, state in enumerate(states)}
    discount = fraction(mdp.discount)
    equations: list[Vector] = [{} for _ in states]
    rhs = [Fraction(0)] * len(states)
    for pair in np.flatnonzero((weights > 0) & np.isin(mdp.pair_state, states)).tolist():
        i, share, row = position[mdp.pair_state[pair]], Fraction(weights[pair]), _row(mdp, pair)
        moves = {position[j]: p for j, p in row.items() if j in position}
        own = {i: sum(row.values(), Fraction(0))}
        equations[i] = combine([(Fraction(1), equations[i]), (share, own), (-share * discount, moves)])
        rhs[i] += share * fraction(amounts[pair])
    start = {i: fraction(mdp._start[state]) for state, i in position.items()}
    return float(dot(start, solve_linear(equations, rhs, clock)))
