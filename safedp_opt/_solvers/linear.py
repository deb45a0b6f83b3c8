"""A linear Pyomo model as arrays, scaled so that solvers' absolute tolerances make sense."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._markov.occupation import OccupationLP
from safedp_opt._model.errors import ModelError
from safedp_opt._model.types import Floats, Mask, Sparse, sp
from safedp_opt._solvers.settings import INFINITE, Termination
from safedp_opt._tuning import SOLVER_TOLERANCE

_SMALLEST_ENTRY = 2.0**-29  # HiGHS drops entries up to 1e-9 by default, and others are similar
_LARGEST_ENTRY = 2.0**20
_LARGEST_COST = 2.0**50
_LARGEST_VALUE = 2.0**8
_TRUSTED_M = 1e5  # on slow-exit models, wrong bounds were seen from 4e5
_TRUSTED_SPREAD = 1e7
MILP_OPTIMUM = 2.0**13
"""A MILP's optimum is scaled to this, so that the pruning tolerance is a hundredth of the default gap."""


@dataclass(frozen=True, eq=False)
class Linear:
    """Minimise cost·x with row_lower ≤ matrix x ≤ row_upper and lower ≤ x ≤ upper."""

    matrix: Sparse
    cost: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    guess: Floats
    """The variables' values before the solve; NaN where there is none."""

    @classmethod
    def continuous(
        cls, matrix: Sparse, cost: Floats, rows: tuple[Floats, Floats], bounds: tuple[Floats, Floats]
    ) -> "Linear":
        """An LP, with the lower and upper limits of its rows and of its variables."""
        return cls(matrix, cost, *rows, *bounds, np.zeros(len(cost), dtype=bool), np.full(len(cost), np.nan))

    @classmethod
    def of(cls, lp: OccupationLP[Any]) -> "Linear":
        (rows, columns, values), upper = lp.matrix, lp.right_hand_side.astype(float)
        count = len(lp.source)
        places = (rows.astype(np.int32), columns.astype(np.int32))
        matrix = sp.csr_array((values.astype(float), places), shape=(len(upper), count))
        matrix.eliminate_zeros()
        lower = np.where(np.arange(len(upper)) < lp.equations, upper, -np.inf)
        return cls.continuous(
            matrix, lp.coefficients[0], (lower, upper), (np.zeros(count), np.full(count, np.inf))
        )


class Point(NamedTuple):
    """A solver's answer for a `Linear`."""

    termination: Termination
    values: Floats | None = None
    duals: Floats | None = None
    bound: float | None = None
    iterations: int | None = None
    reason: str = ""
    error: str = ""
    farkas: Floats | None = None
    """Candidate Farkas multipliers that prove infeasibility, one for each row, with the signs of `duals`."""
    ray: Floats | None = None
    """A candidate direction of unbounded improvement, with an entry for each column."""
    resolution: float = 0.0
    well_scaled: bool = True
    """`resolution` and `well_scaled` have the same meaning as in `Outcome`."""


class Compiled(NamedTuple):
    linear: Linear
    variables: list[Any]
    constraints: list[Any]
    """The Pyomo constraint of each row. A ranged constraint has two rows."""
    sense: int
    offset: float


class Scaling(NamedTuple):
    """x = columns · scaled x; each row and the objective are multiplied by their factor."""

    rows: Floats
    columns: Floats
    objective: float


def compile_model(model: Any) -> Compiled:
    # Imported here, since the LPs that are stated as arrays need no Pyomo.
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

    # A ranged constraint becomes two rows. Stored as a bound and a width, a huge bound would absorb the
    # other.
    form = LinearStandardFormCompiler().write(
        model, format=StandardFormFormat.MIXED_STANDARD_FORM, set_sense=None
    )
    kind, rhs = np.array([row.bound_type for row in form.rows]), np.asarray(form.rhs, dtype=float)
    sense = int(form.objectives[0].sense)
    limits = np.array([variable.bounds for variable in form.columns], dtype=float).reshape(-1, 2)
    linear = Linear(
        matrix=sp.csr_array(form.A, dtype=float),
        cost=sense * form.c.toarray()[0].astype(float),
        row_lower=np.where(kind == 1, -np.inf, rhs),
        row_upper=np.where(kind == -1, np.inf, rhs),
        lower=np.nan_to_num(limits[:, 0], nan=-np.inf),
        upper=np.nan_to_num(limits[:, 1], nan=np.inf),
        integer=np.array([variable.is_integer() for variable in form.columns], dtype=bool),
        guess=np.array([variable.value for variable in form.columns], dtype=float),
    )
    if not np.isfinite(np.concatenate([linear.matrix.data, linear.cost, rhs])).all():
        raise ModelError(
            "the Pyomo model has an infinite or NaN coefficient. Correct the constraint that holds it."
        )
    linear.matrix.eliminate_zeros()
    return Compiled(
        linear, form.columns, [row.constraint for row in form.rows], sense, float(form.c_offset[0])
    )


def _inverse_power_of_two(sizes: Any) -> Floats:
    """Return the power of two nearest to 1 / size. Scaling by it causes no rounding error."""
    return np.exp2(-np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def _typical_size(numbers: Floats) -> float:
    """Return the median nonzero magnitude, raised if needed to keep the largest within a solver's range."""
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    return max(float(np.median(sizes)), float(sizes.max()) * SOLVER_TOLERANCE) if sizes.size else 1.0


def _extreme(matrix: Sparse, axis: int, reducer: np.ufunc, empty: float) -> Floats:
    entries = matrix.tocoo()
    result = np.full(matrix.shape[1 - axis], empty, dtype=float)
    reducer.at(result, entries.coords[1 - axis], np.abs(entries.data))
    return result


def big_ms(linear: Linear) -> Floats:
    """Return each column's largest M in a row x ≤ M z with a single integer z, or zero if it has none."""
    matrix, result = linear.matrix, np.zeros(len(linear.cost))
    first = matrix.indptr[:-1][np.diff(matrix.indptr) == 2]
    for own, other in ((first, first + 1), (first + 1, first)):
        ties = ~linear.integer[matrix.indices[own]] & linear.integer[matrix.indices[other]]
        np.maximum.at(result, matrix.indices[own[ties]], np.abs(matrix.data[other] / matrix.data[own])[ties])
    return result


def scaled(linear: Linear, optimum: float | None = None, typical_side: float = 1) -> tuple[Linear, Scaling]:
    """Equilibrate: bring the largest entry of each row and column, and the typical cost, close to one.

    An LP's right-hand sides are brought close to `typical_side`. A MILP is pruned by absolute tolerances, so
    if an estimate of its `optimum` is given, the objective is scaled to make that large.
    """
    matrix, continuous = linear.matrix, ~linear.integer
    rows: Floats = np.ones(matrix.shape[0])
    columns: Floats = np.ones(matrix.shape[1])
    for _ in range(6):
        size = _extreme(_scale(matrix, rows, columns), 1, np.maximum, 0)
        rows /= np.sqrt(np.where(size > 0, size, 1))
        size = _extreme(_scale(matrix, rows, columns), 0, np.maximum, 0)
        columns /= np.where(continuous & (size > 0), size, 1)
    # Keep the scaled values small: rounding error grows with them, and a MILP's presolve mistakes it for
    # infeasibility.
    columns = _inverse_power_of_two(1 / np.maximum(columns, big_ms(linear) / _LARGEST_VALUE))
    matrix = _scale(matrix, np.ones(len(rows)), columns)
    rows = _inverse_power_of_two(_extreme(matrix, 1, np.maximum, 0))
    # Scale up a row whose smallest entry a solver would drop.
    smallest = _extreme(matrix, 1, np.minimum, np.inf) * rows
    rows *= np.clip(2 * _inverse_power_of_two(np.minimum(smallest / _SMALLEST_ENTRY, 2)), 1, _LARGEST_ENTRY)
    if continuous.all():
        lower, upper = linear.row_lower, linear.row_upper
        sides = np.append((lower * rows)[lower > -INFINITE], (upper * rows)[upper < INFINITE])
        unit = _inverse_power_of_two(_typical_size(sides) / typical_side)
        rows, columns = rows * unit, columns / unit
    objective = float(_inverse_power_of_two(_typical_size(linear.cost * columns)))
    if optimum and np.isfinite(optimum) and linear.integer.any():
        wanted = min(MILP_OPTIMUM / abs(optimum), _LARGEST_COST / (np.abs(linear.cost * columns).max() or 1))
        objective = float(_inverse_power_of_two(1 / wanted))
    result = replace(
        linear,
        matrix=_scale(linear.matrix, rows, columns),
        cost=linear.cost * columns * objective,
        row_lower=linear.row_lower * rows,
        row_upper=linear.row_upper * rows,
        lower=linear.lower / columns,
        upper=linear.upper / columns,
        guess=linear.guess / columns,
    )
    return result, Scaling(rows, columns, objective)


def _scale(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    data = matrix.data * columns[matrix.indices] * np.repeat(rows, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def is_well_scaled(linear: Linear, scaling: Scaling) -> bool:
    """Whether the scaled coefficients and the original big-Ms are in a range where solvers are reliable."""
    if (big_ms(linear) * scaling.columns).max(initial=0) > _TRUSTED_M:
        return False
    sizes = [np.abs(numbers[numbers != 0]) for numbers in (linear.matrix.data, linear.cost)]
    return all(not size.size or size.max() <= _TRUSTED_SPREAD * size.min() for size in sizes)
