"""Solve the equations x = c + γQx of a policy's chain to any precision, and derive exact upper bounds.

The method is iterative refinement: each correction is solved in doubles, and each residual is computed
exactly. If that does not converge, Gaussian elimination in higher precision takes over.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cached_property

import numpy as np

from safedp_opt._certificates.digits import Values, rounded
from safedp_opt._certificates.state_elimination import solve_by_elimination
from safedp_opt._certificates.verifier import MOST_BITS, ZERO, Mixture, Vector, mean_drift
from safedp_opt._clock import Clock
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import Process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.types import sp

_DIGITS = range(15, 400, 15)  # significant digits that are kept after each correction
_LEAST_REDUCTION = 16  # refinement has stalled if a correction divides the residual by less than this
_LONG_DIGITS = (30, 60, 120, 240, 480)
MOST_EXACT_NODES = 400
EXACT_WORK = 4_000_000  # operations on fractions or long decimals
_LAST_DIGIT = Fraction(1, 10**15)  # a margin for a reader that normalises probabilities in doubles


def exact_vector(values: Values) -> Vector:
    return Vector(values, lambda x: x)


def as_process(nodes: Sequence[str], mixes: Sequence[tuple[str, Mixture]], discount: Fraction) -> Process:
    """Return a floating-point process with one pair for each of `mixes`. Leaving `nodes` is an exit."""
    position, gamma = {node: i for i, node in enumerate(nodes)}, float(discount)
    rows, columns, chances, exits = [], [], [], np.zeros(len(mixes))
    for k, (node, mix) in enumerate(mixes):
        for p, move in mix:
            share, inside = float(p), 0
            for later, weight in move.weights.items():
                if later in position:
                    inside += weight
                    if later != node:
                        rows.append(k)
                        columns.append(position[later])
                        chances.append(max(gamma * share * (weight / move.denominator), math.ulp(0)))
            if gamma < 1 or inside < move.denominator:
                leaves = (move.denominator - inside) / move.denominator + (1 - gamma) * (
                    inside / move.denominator
                )
                exits[k] += max(share * leaves, math.ulp(0))
    entries = (np.array(rows, dtype=np.int32), np.array(columns, dtype=np.int32))
    moves = sp.csr_array((np.array(chances), entries), shape=(len(mixes), len(nodes)))
    return Process(np.array([position[node] for node, _ in mixes], dtype=np.intp), moves, exits)


class LinearSystem:
    """x = c + γQx on a set of nodes that is transient or discounted. Outside that set, x is zero."""

    def __init__(self, mixes: Mapping[str, Mixture], discount: Fraction) -> None:
        self.mixes, self.discount, self.nodes = mixes, discount, list(mixes)
        self._process = as_process(self.nodes, list(mixes.items()), discount)

    @cached_property
    def _green(self) -> VerifiedGreen:
        return VerifiedGreen(self._process)

    def _support(self, c: Values) -> list[bool]:
        """Return which nodes can reach a nonzero entry of `c`. At all others, x is zero."""
        accrues = np.array([i for i, node in enumerate(self.nodes) if c.get(node)], dtype=np.intp)
        return list(graph.reaching(self._process, accrues).tolist())

    def residual(self, c: Values, x: Values) -> Values:
        vector, mixes = exact_vector(x), self.mixes.items()
        return {node: c.get(node, ZERO) + mean_drift(node, mix, vector, self.discount) for node, mix in mixes}

    def solutions(self, c: Values) -> Iterator[tuple[Values, Values]]:
        """Yield ever more accurate solutions, each with its residual.

        Raises `OutOfWork` if elimination exceeds its work limit.
        """
        support, x, residual = self._support(c), Values(), {node: c.get(node, ZERO) for node in self.nodes}
        size = max(map(abs, residual.values()), default=ZERO)
        if not size:
            yield x, residual
            return
        for digits in _DIGITS:
            scale, step = Fraction(2) ** (size.numerator.bit_length() - size.denominator.bit_length()), None
            with contextlib.suppress(Inaccurate):
                step = self._green.apply(np.array([float(r / scale) for r in residual.values()])).tolist()
            if step is None:
                break
            x = {
                node: rounded(x.get(node, ZERO) + scale * Fraction(change), digits)
                for node, change, in_support in zip(self.nodes, step, support, strict=True)
                if in_support
            }
            residual = self.residual(c, x)
            size, before = max(map(abs, residual.values())), size
            if size * _LEAST_REDUCTION > before and digits > _DIGITS[0]:
                break
            yield x, residual
            if not size:
                return
        yield from ((x, self.residual(c, x)) for x in self._solutions_by_elimination(c, support))

    def _solutions_by_elimination(self, c: Values, support: list[bool]) -> Iterator[Values]:
        nodes = [node for node, in_support in zip(self.nodes, support, strict=True) if in_support]
        position, moves = {node: i for i, node in enumerate(nodes)}, [dict[int, Fraction]() for _ in nodes]
        for node, row in zip(nodes, moves, strict=True):
            for p, move in self.mixes[node]:
                for later, weight in move.weights.items():
                    if (j := position.get(later)) is not None:
                        row[j] = row.get(j, ZERO) + self.discount * p * weight / move.denominator
        amounts, clock = [c.get(node, ZERO) for node in nodes], Clock().allowing(EXACT_WORK)
        with localcontext(prec=_LONG_DIGITS[-1]):
            x = solve_by_elimination(moves, amounts, lambda x: Decimal(x.numerator) / x.denominator, clock)
        for digits in _LONG_DIGITS:
            yield {node: rounded(value, digits) for node, value in zip(nodes, x, strict=True)}
        if len(nodes) <= MOST_EXACT_NODES:  # amounts that cancel to a limit of zero need the exact solution
            x = solve_by_elimination(moves, amounts, Fraction, clock)
            if 3 * math.lcm(*(value.denominator for value in x)).bit_length() <= MOST_BITS:
                yield dict(zip(nodes, x, strict=True))

    @cached_property
    def steps(self) -> Values:
        """An upper bound N on the expected number of steps, which satisfies 1 + γQN ≤ N."""
        solutions = self.solutions(dict.fromkeys(self.nodes, Fraction(1)))
        if (found := next((f for f in solutions if all(4 * r <= 1 for r in f[1].values())), None)) is None:
            raise Inaccurate("the policy takes too many steps")
        x, residual = found
        digits = max(len(str(int(max(x.values(), default=0)))) + 2, 3)
        if not any(residual.values()) and all(n == rounded(n, digits) for n in x.values()):
            return x
        return {node: rounded(2 * n, digits) for node, n in x.items()}

    def upper_bounds(self, c: Values) -> Iterator[Values]:
        """Yield ever tighter B with c + γQB ≤ B: each is a solution plus its largest residual times N."""
        for corrections, (x, residual) in enumerate(self.solutions(c)):
            if any(residual.values()):
                margin = 0 if corrections else _LAST_DIGIT * max(map(abs, (*x.values(), *c.values())))
                pad = rounded(max(ZERO, *residual.values()) + margin, 1, +1)
                x = {node: value + pad * self.steps[node] for node, value in x.items()}
            yield x
