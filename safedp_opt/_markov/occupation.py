"""The occupation-measure LP, stated once for every solver: Pyomo's, HiGHS and the exact simplex method.

y(k) ≥ 0 is the expected number of uses of state-action pair k, and Δ = I − Q has a row for each pair. Row 0
of the amounts t is the objective, and row c is the usage of limit c. This is Altman's LP:

    minimise  t₀·y
    flow      Δᵀy = start
    limits    t_c·y ≤ limit(c)
    relative  Σ_{k at i} excess(k) y(k) ≤ 0,   at each state i with a pair of positive excess

For long-run averages, Hordijk and Kallenberg add x(k) ≥ 0, the long-run frequency of each recurrent pair,
with its own Δ and with the rates a. The objective and the limits gain a·x, and the equations become

    flow      (Δᵀy)(j) + Σ {x(k): the home of k's state is j} = start(j)
    balance   Δᵀx = 0

The arrays hold floats, or else fractions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.types import Ints

Numbers = NDArray[Any]
Entries = tuple[Ints, Ints, Numbers]
"""A sparse matrix as rows, columns and values. Values at the same position add up."""


class Dynamics(Protocol):
    """The transition probabilities Q, under the names that a `Process` gives them."""

    @property
    def size(self) -> int: ...

    @property
    def owner(self) -> Ints: ...

    @property
    def leave(self) -> Numbers: ...

    @property
    def entries(self) -> Entries: ...


class ListedDynamics(NamedTuple):
    """Dynamics in numbers of any type, which SciPy's sparse matrices could not hold."""

    size: int
    owner: Ints
    leave: Numbers
    entries: Entries

    @classmethod
    def of(cls, size: int, pairs: list[tuple[int, Any, dict[int, Any]]]) -> "ListedDynamics":
        """Each pair is its state, its probability of leaving that, and its probability for each successor."""
        rows = [k for k, (_, _, moves) in enumerate(pairs) for _ in moves]
        columns = [state for _, _, moves in pairs for state in moves]
        chances = [chance for _, _, moves in pairs for chance in moves.values()]
        return cls(
            size,
            np.array([state for state, _, _ in pairs], dtype=np.intp),
            np.array([leave for _, leave, _ in pairs]),
            (np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp), np.array(chances)),
        )


D = TypeVar("D", bound=Dynamics)


@dataclass(frozen=True, eq=False)
class LongRun(Generic[D]):
    """The part of the LP that describes the long run."""

    process: D
    """The recurrent pairs, which a policy can use for ever."""
    home: Ints
    """For each state of `process`: the state of the transient phase from which a run settles there."""
    rates: Numbers
    """a, of shape (1 + limits, recurrent pairs)."""


@dataclass(frozen=True, eq=False)
class OccupationLP(Generic[D]):
    """The variables are y and then x. The rows are in the order `flow`, `balance`, `limits`, `relative`."""

    process: D
    start: Numbers
    amounts: Numbers
    """t, of shape (1 + limits, pairs)."""
    limits: Numbers
    excess: Numbers | None = None
    """K − qL for each pair, under a relative bound."""
    long_run: LongRun[D] | None = None

    @property
    def equations(self) -> int:
        """The number of `flow` and `balance` rows."""
        return self.process.size + (self.long_run.process.size if self.long_run else 0)

    @cached_property
    def coefficients(self) -> Numbers:
        """The objective and the limits' rows, over all the variables."""
        return np.hstack([self.amounts, self.long_run.rates]) if self.long_run else self.amounts

    @cached_property
    def violating_states(self) -> Ints:
        """The states that have a `relative` row."""
        owner = self.process.owner
        return owner[:0] if self.excess is None else np.unique(owner[self.excess > 0])

    @property
    def source(self) -> Ints:
        """For each variable, the state whose `flow` row supplies it."""
        if self.long_run is None:
            return self.process.owner
        return np.append(self.process.owner, self.long_run.home[self.long_run.process.owner])

    @property
    def right_hand_side(self) -> Numbers:
        balance = np.zeros(self.equations - self.process.size, dtype=int)
        relative = np.zeros(len(self.violating_states), dtype=int)
        return np.concatenate([self.start, balance, self.limits, relative])

    @property
    def matrix(self) -> Entries:
        transient = self.process
        blocks = _transposed_laplacian(transient, 0, 0)

        if self.long_run is not None:
            x = np.arange(len(transient.owner), len(self.source))
            blocks += [(self.source[x], x, np.ones(len(x), dtype=int))]
            blocks += _transposed_laplacian(self.long_run.process, transient.size, len(transient.owner))

        usage = self.coefficients[1:]
        limit, variable = np.nonzero(usage)
        blocks += [(self.equations + limit, variable, usage[limit, variable])]

        if self.excess is not None:
            y = np.flatnonzero(np.isin(transient.owner, self.violating_states))
            row = np.searchsorted(self.violating_states, transient.owner[y])
            blocks += [(self.equations + len(self.limits) + row, y, self.excess[y])]

        rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
        return rows, columns, values


def _transposed_laplacian(process: Dynamics, first_row: int, first_column: int) -> list[Entries]:
    """Δᵀ as two blocks: the outflow of each state, and minus its inflow."""
    pair, successor, probability = process.entries
    outflow = (first_row + process.owner, first_column + np.arange(len(process.owner)), process.leave)
    return [outflow, (first_row + successor, first_column + pair, -probability)]
