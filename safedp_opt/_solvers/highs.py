"""HiGHS, called directly: Pyomo's interface takes no basis, hides dropped entries and swallows Ctrl-C."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import highspy
import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.types import Floats, Mask
from safedp_opt._solvers.interrupts import deferred_interrupt
from safedp_opt._solvers.linear import Linear, Point
from safedp_opt._solvers.settings import Stop, Termination
from safedp_opt._tuning import SMALLEST_COEFFICIENT, SOLVER_TOLERANCE

SMALL_LP = 500
"""Up to this many states, the simplex method solves an occupation LP quickly from a cold start."""

_STATUS = highspy.HighsModelStatus
_TERMINATIONS = {
    _STATUS.kOptimal: Termination.OPTIMAL,
    _STATUS.kInfeasible: Termination.INFEASIBLE,
    _STATUS.kUnbounded: Termination.UNBOUNDED,
    _STATUS.kUnboundedOrInfeasible: Termination.INFEASIBLE_OR_UNBOUNDED,
    _STATUS.kTimeLimit: Termination.TIME_LIMIT,
    _STATUS.kIterationLimit: Termination.LIMIT,
    _STATUS.kSolutionLimit: Termination.LIMIT,
    _STATUS.kMemoryLimit: Termination.LIMIT,
    _STATUS.kObjectiveBound: Termination.LIMIT,
    _STATUS.kObjectiveTarget: Termination.LIMIT,
}
_DEFAULTS = {
    "small_matrix_value": SMALLEST_COEFFICIENT,
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_abs_gap": 0.0,
}


def options_for(options: Mapping[str, Any], clock: Clock, gap: float) -> dict[str, Any]:
    return {**_DEFAULTS, "mip_rel_gap": gap, "time_limit": min(clock.remaining, 1e30), **options}


def configured(options: Mapping[str, Any]) -> Any:
    """Return a silent HiGHS with these options. They are checked here, as HiGHS ignores a misspelt one."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.silent()
    for name, value in options.items():
        if highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
            raise ModelError(
                f"HiGHS has no option {quoted(name)}.{nearest(name, known)} See its option list."
            )
        if highs.setOptionValue(name, str(value)) == highspy.HighsStatus.kError:
            raise ModelError(
                f"HiGHS rejects {quoted(value)} for its option {quoted(name)}. See its option list."
            )
    return highs


def within_own_limit(clock: Clock, options: Mapping[str, Any]) -> Clock:
    """A clock that also ends at the option `time_limit`, so that several runs share that limit."""
    return clock.within(float(options.get("time_limit", np.inf)))


def with_algorithm(options: Mapping[str, Any], linear: Linear, is_warm: bool) -> dict[str, Any]:
    """Choose the interior-point method for a large occupation LP that has no basis to start from.

    The simplex method needs several pivots for each state, each dearer as the basis fills in. The user's
    choice of a method, or any option of the simplex method, is respected.
    """
    wants_simplex = is_warm or any(name.startswith("simplex") for name in options)
    if wants_simplex or min(linear.matrix.shape) <= SMALL_LP:
        return dict(options)
    return {"solver": "ipm", **options}


def solve(
    linear: Linear, options: Mapping[str, Any], clock: Clock, gap: float, basis: tuple[Mask, Mask] | None
) -> Point:
    """`basis` marks the basic columns and rows to start from."""
    clock = within_own_limit(clock, options)
    point = _run(linear, options_for(options, clock, gap), clock, basis)
    if point.termination is Termination.FAILED and not clock.remaining:  # a run that is cut short may fail
        return point._replace(termination=Termination.TIME_LIMIT, bound=None)
    return point


def solve_without_presolve(linear: Linear, clock: Clock, basis: tuple[Mask, Mask] | None = None) -> Point:
    """Solve a small, already scaled LP inside a search, without presolve, which would take longer."""
    return solve(linear, {"presolve": "off"}, clock.silent(), 0, basis)


class Sequel:
    """Solves LPs of one shape in turn, each from the optimal basis of the last one with the same costs."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._basis = clock.silent(), None
        self._cost: Floats = np.zeros(0)

    def solve(self, linear: Linear) -> Point:
        if not np.array_equal(linear.cost, self._cost):  # that basis would not be dual feasible
            self._basis, self._cost = None, linear.cost
        options = options_for(with_algorithm({}, linear, self._basis is not None), self._clock, 0)
        highs = configured(options)
        point = _solved(highs, linear, self._clock, self._basis)
        if point.termination is Termination.OPTIMAL:
            self._basis = highs.getBasis()
        return point


def _run(linear: Linear, options: Mapping[str, Any], clock: Clock, basis: tuple[Mask, Mask] | None) -> Point:
    highs = configured(options)
    if "threads" in options:
        highspy.Highs.resetGlobalScheduler(True)  # otherwise the first solve's thread count stays in force
    return _solved(highs, linear, clock, None if basis is None else _basis(*basis))


def _solved(highs: Any, linear: Linear, clock: Clock, basis: Any) -> Point:
    has_integers = bool(linear.integer.any())
    if highs.passModel(*_arrays(linear)) == highspy.HighsStatus.kError:
        return Point(Termination.FAILED, error="HiGHS rejects the model")
    if basis is not None:
        highs.setBasis(basis)
    if has_integers and (known := np.flatnonzero(np.isfinite(linear.guess))).size:
        highs.setSolution(len(known), known.astype(np.int32), linear.guess[known])
    with interruptible(highs, clock, has_integers):
        highs.run()

    stop, solution = stop_of(highs), highs.getSolution()
    has_duals = stop.termination is Termination.OPTIMAL and solution.dual_valid
    has_ray = stop.termination is Termination.INFEASIBLE and highs.getDualRayExist()[1]
    return Point(
        stop.termination,
        values=np.array(solution.col_value) if stop.feasible else None,
        duals=np.array(solution.row_dual) if has_duals else None,
        bound=stop.bound,
        iterations=iterations_of(highs),
        reason=stop.reason,
        farkas=np.array(highs.getDualRay()[2]) if has_ray else None,
    )


def stop_of(highs: Any) -> Stop:
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == _STATUS.kInterrupt:  # our clock interrupted it, since Ctrl-C would have raised an exception
        status = _STATUS.kTimeLimit
    termination = _TERMINATIONS.get(status, Termination.FAILED)
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return Stop(
        termination,
        highs.modelStatusToString(status),
        termination is Termination.OPTIMAL or (termination.keeps_progress and feasible),
        info.mip_dual_bound if info.valid and info.mip_node_count >= 0 else None,
    )


def iterations_of(highs: Any) -> int:
    info = highs.getInfo()
    return int(max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0))


def _arrays(linear: Linear) -> tuple[Any, ...]:
    """Return the arguments of `passModel`. Building a `HighsLp` would convert the entries one by one."""
    matrix, kinds = linear.matrix, (int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize))
    numbers = (linear.cost, linear.lower, linear.upper, linear.row_lower, linear.row_upper)
    entries = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    sizes = (*matrix.shape[::-1], matrix.nnz)
    return (*sizes, *kinds, 0.0, *numbers, *entries, linear.integer.astype(np.int32))


def _basis(columns: Mask, rows: Mask) -> Any:
    states = (highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic)
    basis: Any = highspy.HighsBasis()
    basis.col_status = [states[basic] for basic in columns.tolist()]
    basis.row_status = [states[basic] for basic in rows.tolist()]
    return basis


@contextlib.contextmanager
def interruptible(highs: Any, clock: Clock, has_integers: bool) -> Iterator[None]:
    """Stop HiGHS at Ctrl-C or the end of the clock, and pass its progress on."""

    def poll(event: Any) -> None:
        if pressed() or not clock.remaining:
            event.interrupt()
        elif clock.progress and has_integers:
            clock.report(
                event.data_out.mip_node_count, event.data_out.mip_dual_bound, event.data_out.mip_primal_bound
            )
        elif clock.progress:
            clock.report(max(event.data_out.simplex_iteration_count, 0), np.nan, np.nan)

    with deferred_interrupt() as pressed, contextlib.ExitStack() as subscriptions:
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            callback.subscribe(poll)
            subscriptions.callback(callback.unsubscribe, poll)
        yield
