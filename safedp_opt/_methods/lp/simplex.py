"""The revised simplex method in exact fractions, for small programs that floating point gets wrong."""

from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from safedp_opt._checks.exact import Program
from safedp_opt._clock import Clock
from safedp_opt._markov.gauss import solve_exactly
from safedp_opt._markov.rational import Vector, combine, dot, work_with

_PATIENCE = 20  # degenerate pivots before Bland's rule, which cannot cycle, takes over


class Vertex(NamedTuple):
    flow: Vector
    duals: Vector
    """The dual of each row: the potential, followed by the negated prices."""
    ray: Vector | None = None
    """A direction from `flow` along which the cost decreases without bound."""


class Simplex:
    """The primal simplex method, with Dantzig's rule and, on stalling, Bland's.

    The columns are the program's own, a slack for each limit, the phase-one variable that relaxes all limits,
    and an artificial variable for each state.
    """

    def __init__(
        self, program: Program, policy: list[int], clock: Clock, pairs: Collection[int] | None = None
    ) -> None:
        """Only `pairs` may be used. `policy` must stop; it is −1 at the states that `pairs` never enter."""
        self.program, self.clock = program, clock
        self.rhs = list(program.rhs)
        self._limits = range(program.states, len(self.rhs))
        self._columns = [*program.columns, *({row: Fraction(1)} for row in self._limits), {}]
        self._slacks = range(len(program.columns), len(self._columns) - 1)
        self._candidates = [*(range(len(program.columns)) if pairs is None else sorted(pairs)), *self._slacks]
        self._basis = [len(self._columns) + i if k < 0 else k for i, k in enumerate(policy)] + [*self._slacks]
        self._columns += [{i: Fraction(1)} for i in range(program.states)]

    def enter(self, columns: list[int]) -> None:
        """Start from another solver's basic `columns`, if they are feasible in exact arithmetic too."""
        held = list(self._basis)
        for column in columns:
            if column not in self._basis:
                spare = [k for k in self._solve(self._columns[column]) if k not in columns]
                if spare:
                    self._basis[self._basis.index(max(spare))] = column
        if min(self._solve(dict(enumerate(self.rhs))).values(), default=0) < 0:
            self._basis = held

    def least_violation(self, sizes: list[Fraction], floor: int = 0) -> tuple[Fraction, Vertex]:
        """Phase one: find the least t ≥ `floor` for which the limits raised by t·sizes are feasible.

        Call this before `minimise`, which then works with the raised limits.
        """
        for row, size in zip(self._limits, sizes, strict=True):
            self.rhs[row] += floor * size
        values = self._solve(dict(enumerate(self.rhs)))
        shortfall = {k: values.get(k, 0) / size for k, size in zip(self._slacks, sizes, strict=True)}
        if min(shortfall.values(), default=0) >= 0:
            return Fraction(floor), Vertex(self._flow(values), {})
        loosen = self._slacks.stop
        self._columns[loosen] = {row: -size for row, size in zip(self._limits, sizes, strict=True)}
        self._basis[self._basis.index(min(shortfall, key=shortfall.__getitem__))] = loosen
        vertex = self.minimise({loosen: Fraction(1)})
        amount = dot(vertex.duals, dict(enumerate(self.rhs)))
        for row, size in zip(self._limits, sizes, strict=True):
            self.rhs[row] += amount * size
        if loosen in self._basis:
            tight = next(row for row in self._limits if row in vertex.duals)
            self._basis[self._basis.index(loosen)] = self._slacks[tight - self._limits.start]
        return amount + floor, vertex

    def minimise(self, cost: Vector) -> Vertex:
        candidates = self._candidates
        stalled = 0
        while True:
            basic_costs = [cost.get(k, Fraction(0)) for k in self._basis]
            duals = solve_exactly([self._columns[k] for k in self._basis], basic_costs, self.clock)
            values = self._solve(dict(enumerate(self.rhs)))
            terms = sum(len(self._columns[k]) for k in candidates)
            self.clock.check(work=terms * max(map(work_with, duals.values()), default=1))
            reduced = {k: cost.get(k, 0) - dot(self._columns[k], duals) for k in candidates}
            gains = [k for k in candidates if reduced[k] < 0]
            if not gains:
                return Vertex(self._flow(values), duals)
            entering = gains[0] if stalled > _PATIENCE else min(gains, key=reduced.__getitem__)
            change = self._solve(self._columns[entering])
            ratios = [(values.get(k, 0) / rate, k) for k, rate in change.items() if rate > 0]
            if not ratios:
                ray = combine([(Fraction(-1), change), (Fraction(1), {entering: Fraction(1)})])
                return Vertex(self._flow(values), duals, self._flow(ray))
            step, leaving = min(ratios)
            stalled = 0 if step else stalled + 1
            self._basis[self._basis.index(leaving)] = entering

    def _solve(self, rhs: Vector) -> Vector:
        """Solve B x = `rhs` for the basis matrix B. The result is indexed by column."""
        rows: list[Vector] = [{} for _ in self.rhs]
        for k in self._basis:
            for row, entry in self._columns[k].items():
                rows[row][k] = entry
        return solve_exactly(rows, [rhs.get(row, Fraction(0)) for row in range(len(rows))], self.clock)

    def _flow(self, values: Vector) -> Vector:
        return {k: value for k, value in values.items() if k < self._slacks.start}
