"""The Green operator, or fundamental matrix, G = (I − Q)⁻¹ of a chain that stops with probability one.

G is applied by sparse solves: BiCGSTAB where a factorisation would fill in, otherwise sparse LU, and GTH
elimination where LU loses too many digits. The accuracy of LU is tested on the identity G·exit = 1.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import factors, graph
from safedp_opt._markov.deadline import Inaccurate, require_time
from safedp_opt._markov.elimination import eliminated
from safedp_opt._markov.factors import Order, Solve
from safedp_opt._markov.fill import Shape, shape_of
from safedp_opt._markov.krylov import Krylov, drifts
from safedp_opt._markov.process import Process, net_inflow
from safedp_opt._markov.sparse import by_entry, flipped
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import CANCELLED, NOISE, ROUNDING, SMALLEST_TOTAL
from safedp_opt._tuning import (
    COARSE_ACCURACY,
    CORRECTION_TOLERANCE,
    FINE_ACCURACY,
    KRYLOV_TOLERANCE,
    REFINABLE,
    SOLVE_ERROR,
)

_ALWAYS_DIRECT = 600  # states; below this even full factors cost only milliseconds
_NARROW = 50  # states in a level; the factors of a narrower chain cost no more than a few sweeps
_NEARLY_ALL = 0.9
_MOST_PASSES = 30  # of refinement; each gains ten digits at states whose values are far below the rest


def _shape(chain: Process, label: Ints) -> Shape:
    """Return the shape of the largest strongly connected component, or an empty one if that is small."""
    sizes = np.bincount(label)
    if sizes.max() <= _ALWAYS_DIRECT:
        return Shape(0, 0, 0)
    members = np.flatnonzero(label == sizes.argmax())
    if len(members) > _NEARLY_ALL * chain.size:
        return shape_of(chain, members)
    return shape_of(chain.restrict(members)[0], np.arange(len(members)))


def factorising_seconds(chain: Process) -> float:
    return _shape(chain, graph.components(chain)).seconds


def is_large_plane(chain: Process) -> bool:
    """Whether most of the chain is one component that would be factorised, and is wide enough to be dear."""
    shape = _shape(chain, graph.components(chain))
    return not shape.fills_in and 2 * shape.entries > chain.moves.nnz and shape.width > _NARROW


def _stages(chain: Process, label: Ints) -> list[Ints]:
    """Split the states into up to three stages: downstream of, among and upstream of the large components.

    The list is empty if the middle stage would hold most of the states.
    """
    sizes = np.bincount(label)
    large = np.flatnonzero(4 * sizes > sizes.max())
    stage = (label >= large[0]).astype(np.int8) + (label > large[-1])
    if 2 * np.count_nonzero(stage == 1) > chain.size:
        return []
    if (stage[chain.moves.indices] > by_entry(chain.moves, stage)).any():
        return []  # SciPy's labels are in reverse topological order, but that is not guaranteed
    return [states for each in range(3) if (states := np.flatnonzero(stage == each)).size]


def _in_stages(chain: Process, stages: list[Ints]) -> Solve:
    """Return a block substitution over the stages, in which each stage chooses its own linear solver."""
    greens = [(states, Green(chain.restrict(states)[0])) for states in stages]

    def solve(rhs: Floats, transposed: bool) -> Floats:
        solution, moves = np.zeros(chain.size), flipped(chain.moves) if transposed else chain.moves
        for states, green in reversed(greens) if transposed else greens:
            solution[states] = (green.visits if transposed else green.apply)((rhs + moves @ solution)[states])
        return solution

    return solve


@dataclass
class Strategy:
    """The choice of solver and elimination order, carried from one policy's chain to the next."""

    iterative: bool = False
    mixed: bool = False
    order: Order | None = None
    fill: int = 0
    seconds: float = 0.0
    """The duration of the last factorisation."""


class Green:
    """Fast solves with I − Q, usually to full precision. Use `VerifiedGreen` for a proof of accuracy."""

    def __init__(self, chain: Process, strategy: Strategy | None = None) -> None:
        self.chain = chain
        self._strategy = strategy = strategy or Strategy()
        self._stages: list[Ints] = []
        is_large = chain.size > _ALWAYS_DIRECT and not strategy.iterative
        if is_large:
            require_time()
        if is_large and strategy.order and not strategy.order.suits(chain):
            strategy.order = None
        if is_large and (strategy.order is None or self._is_scattered) and self._shape.fills_in:
            self._stages = _stages(chain, self._label)
            strategy.iterative, strategy.mixed = not self._stages, self._shape.is_mixed and not drifts(chain)
        self._krylov = Krylov(chain, strategy.mixed)
        self.iterative = strategy.iterative

    @property
    def is_direct(self) -> bool:
        """Whether the whole chain is solved by a direct method."""
        return not self.iterative and not self._stages

    def apply(self, amounts: Floats) -> Floats:
        """G·amounts: the expected total from each state."""
        return self._solve(amounts, False)

    def improve(
        self, rhs: Floats, guess: Floats, transposed: bool = False, tolerance: float = FINE_ACCURACY
    ) -> Floats:
        """Return G·rhs, or rhs·G if `transposed`, to a normwise `tolerance`. A `guess` saves iterations."""
        if (
            self.iterative
            and rhs.any()
            and (found := self._improved(rhs, guess, transposed, tolerance)) is not None
        ):
            if not transposed and np.abs(found).min() <= FINE_ACCURACY * np.abs(found).max():
                # Make true zeros exact, since a relative gap cannot close on rounding noise.
                found *= graph.reaching(self.chain, np.flatnonzero(rhs))
            return np.maximum(found, 0) if rhs.min() >= 0 else found
        return self._solve(rhs, transposed)

    def _improved(
        self, rhs: Floats, guess: Floats | None, transposed: bool, tolerance: float
    ) -> Floats | None:
        if guess is None:
            return self._krylov.solve(rhs, transposed, tolerance)
        moves, leave = self.chain.moves, self.chain.leave
        residual = rhs - leave * guess + (self.chain.inflow(guess) if transposed else moves @ guess)
        goal = tolerance * np.linalg.norm(rhs / leave) + CANCELLED * np.linalg.norm(guess)
        with np.errstate(all="ignore"):
            step = self._krylov.solve(residual, transposed, float(goal / np.linalg.norm(residual / leave)))
        return None if step is None else guess + step

    def roughly(self, rhs: Floats, transposed: bool, scale: Floats) -> Floats | None:
        """Iterate to a few digits of a solution whose entries are about proportional to `scale`."""
        return self._krylov.solve(rhs, transposed, COARSE_ACCURACY, scale)

    def improve_each(self, rows: Floats, guesses: Floats, tolerance: float = FINE_ACCURACY) -> Floats:
        return np.array(
            [self.improve(*each, tolerance=tolerance) for each in zip(rows, guesses, strict=True)]
        )

    def visits(self, start: Floats, guess: Floats | None = None) -> Floats:
        """start·G: the expected number of visits to each state. A `guess` saves iterations."""
        return self._solve(start, True, guess=guess)

    def _solve(self, rhs: Floats, transposed: bool, guess: Floats | None = None) -> Floats:
        if not rhs.any():
            return np.zeros(len(rhs))
        if len(rhs) > _ALWAYS_DIRECT:
            require_time()
        with np.errstate(all="ignore"):
            solution = self._iterate(rhs, transposed, guess) if self.iterative else None
            if solution is None and self.iterative and rhs.min() < 0 < rhs.max():
                # Cancellation defeats the relative stopping test, so solve for each sign separately.
                gains, losses = (self._solve(np.maximum(part, 0), transposed) for part in (rhs, -rhs))
                return gains - losses
            if solution is None:
                self.iterative = self._strategy.iterative = False
                solve, refinements = self._factors
                solution = solve(rhs, transposed)
                for _ in range(refinements):
                    solution += solve(self._residual(rhs, solution, transposed), transposed)
        if not np.isfinite(solution).all():
            raise Inaccurate("the policy's totals are too large for floating point")
        return np.maximum(solution, 0) if rhs.min() >= 0 else solution

    @cached_property
    def _factors(self) -> tuple[Solve, int]:
        """A direct solver, and how many refinements its solutions need."""
        if self._stages:
            return _in_stages(self.chain, self._stages), 0
        try:
            solve = self._factorise()
        except RuntimeError:  # exactly singular after rounding
            return eliminated(self.chain).solve, 0
        if (
            self.chain.size > _ALWAYS_DIRECT
            and self._is_scattered
            and self._label.max() == self.chain.size - 1
        ):
            return solve, 0  # without cycles nothing is subtracted
        error = np.abs(solve(self.chain.exit, False) - 1).max()
        if not error <= REFINABLE:
            return eliminated(self.chain).solve, 0
        return solve, 0 if error <= 2 * ROUNDING else 1 if error <= SOLVE_ERROR else 3

    @property
    def _label(self) -> Ints:
        return graph.components(self.chain)

    @cached_property
    def _shape(self) -> Shape:
        return _shape(self.chain, self._label)

    @cached_property
    def _is_scattered(self) -> bool:
        """Whether every strongly connected component holds less than half of the states."""
        if self._strategy.order is not None and self.chain.size <= factors.HARMLESS:
            return False  # finding the components would cost more than it could save
        return self.chain.size > 2 * int(np.bincount(self._label).max())

    def _factorise(self) -> Solve:
        """Factorise by components if the chain is large and scattered; otherwise whole, reusing the order."""
        chain, strategy, found = self.chain, self._strategy, None
        if chain.size > _ALWAYS_DIRECT:
            require_time(self._shape.seconds if strategy.order is None else strategy.seconds)
        began = time.perf_counter()
        if chain.size > _ALWAYS_DIRECT and self._is_scattered:
            found = factors.by_components(chain, self._label)
        found = found or factors.whole(chain, strategy.order)
        if found.order is None or strategy.order is None:
            strategy.order, strategy.fill = found.order, found.fill
        elif found.fill > 2 * strategy.fill:
            strategy.order = None
        strategy.seconds = time.perf_counter() - began
        return found.solve

    def _residual(self, rhs: Floats, solution: Floats, transposed: bool) -> Floats:
        if transposed:
            return net_inflow(self.chain, solution) + rhs
        return rhs + self.chain.drift(solution)[0]

    def _iterate(self, rhs: Floats, transposed: bool, guess: Floats | None) -> Floats | None:
        """Solve by BiCGSTAB with iterative refinement, to a small relative error at every state.

        Returns None if that does not converge.
        """
        leave, moves = self.chain.leave, flipped(self.chain.moves) if transposed else self.chain.moves
        if (solution := self._improved(rhs, guess, transposed, KRYLOV_TOLERANCE)) is None:
            return None
        if guess is not None:  # the guess may be nonzero at states that this chain cannot reach
            solution *= graph.reachable(self.chain, np.flatnonzero(rhs))
        for _ in range(_MOST_PASSES):
            # Scaling by the solution makes the small entries count as much as the large ones.
            size = np.abs(solution) + (np.abs(rhs) + moves @ np.abs(solution)) / leave
            size = np.maximum(size, max(size.min(where=size > 0, initial=1), SMALLEST_TOTAL))
            residual = self._residual(rhs, solution, transposed)
            wanted = ROUNDING / 4 / np.abs(residual / (leave * size)).max()
            tolerance = float(np.clip(wanted, KRYLOV_TOLERANCE, CORRECTION_TOLERANCE))
            if (step := self._krylov.solve(residual, transposed, tolerance, size)) is None:
                break
            solution += step
            if np.abs(step / size).max() * tolerance <= NOISE / 2:
                return solution
        return None


class Renumbered(NamedTuple):
    """A Green operator with its states renumbered, so that its state i becomes `place[i]`."""

    green: Green
    place: Ints
    solved: Sequence[tuple[Floats, Floats]] = ()
    """Right-hand sides with their known solutions, in the operator's own numbering."""

    def apply(self, amounts: Floats) -> Floats:
        own = amounts[self.place]
        known = next((totals for given, totals in self.solved if np.array_equal(given, own)), None)
        return self._back(self.green.apply(own) if known is None else known)

    def visits(self, start: Floats) -> Floats:
        return self._back(self.green.visits(start[self.place]))

    def _back(self, solution: Floats) -> Floats:
        result = np.empty_like(solution)
        result[self.place] = solution
        return result
