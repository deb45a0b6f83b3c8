"""HiGHS, called directly: Pyomo's interface takes no basis, hides dropped entries and swallows Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import highspy
import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._model.errors import ModelError, nearest, quoted
from safedp_opt._model.types import Mask
from safedp_opt._solvers.linear import Linear, Point
from safedp_opt._solvers.settings import Termination
from safedp_opt._tuning import SMALLEST_COEFFICIENT, SOLVER_TOLERANCE

_STATUS = highspy.HighsModelStatus
_TERMINATIONS = {
    _STATUS.kOptimal: Termination.OPTIMAL,
    _STATUS.kInfeasible: Termination.INFEASIBLE,
    _STATUS.kUnbounded: Termination.UNBOUNDED,
    _STATUS.kUnboundedOrInfeasible: Termination.INFEASIBLE_OR_UNBOUNDED,
    _STATUS.kTimeLimit: Termination.TIME_LIMIT,
    _STATUS.kInterrupt: Termination.TIME_LIMIT,
}
_DEFAULTS = {
    "small_matrix_value": SMALLEST_COEFFICIENT,
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_abs_gap": 0.0,
}


def configured(options: Mapping[str, Any]) -> Any:
    """A silent HiGHS with these options. Left to itself, it ignores a misspelt one."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.silent()
    for name, value in {**_DEFAULTS, **options}.items():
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


def solve(
    linear: Linear, options: Mapping[str, Any], clock: Clock, gap: float, basis: tuple[Mask, Mask] | None
) -> Point:
    """`basis` marks the basic columns and rows to start from."""
    highs = configured({"mip_rel_gap": gap, "time_limit": min(clock.remaining, 1e30), **options})
    if "threads" in options:
        highspy.Highs.resetGlobalScheduler(True)  # otherwise the first solve fixes the count for good
    if highs.passModel(_model(linear)) == highspy.HighsStatus.kError:
        return Point(Termination.FAILED)
    if basis is not None:
        highs.setBasis(_basis(*basis))
    known = np.flatnonzero(np.isfinite(linear.guess))
    if linear.integer.any() and known.size:
        highs.setSolution(len(known), known.astype(np.int32), linear.guess[known])
    with _interruptible(highs, clock, bool(linear.integer.any())):
        highs.run()
    termination = _TERMINATIONS.get(highs.getModelStatus(), Termination.FAILED)
    info, solution = highs.getInfo(), highs.getSolution()
    iterations = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    found = termination is Termination.OPTIMAL or (termination is Termination.TIME_LIMIT and feasible)
    return Point(
        termination,
        values=np.array(solution.col_value) if found else None,
        duals=np.array(solution.row_dual)
        if termination is Termination.OPTIMAL and solution.dual_valid
        else None,
        bound=info.mip_dual_bound if linear.integer.any() else None,
        iterations=iterations,
    )


def _model(linear: Linear) -> Any:
    lp: Any = highspy.HighsLp()
    matrix = linear.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = linear.cost, linear.lower, linear.upper
    lp.row_lower_, lp.row_upper_ = linear.row_lower, linear.row_upper
    if linear.integer.any():
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        lp.integrality_ = [kinds[whole] for whole in linear.integer.tolist()]
    return lp


def _basis(columns: Mask, rows: Mask) -> Any:
    states = (highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic)
    basis: Any = highspy.HighsBasis()
    basis.col_status = [states[basic] for basic in columns.tolist()]
    basis.row_status = [states[basic] for basic in rows.tolist()]
    return basis


@contextlib.contextmanager
def _interruptible(highs: Any, clock: Clock, whole: bool) -> Iterator[None]:
    """Stop HiGHS at Ctrl-C, and raise it once HiGHS has returned: an exception cannot cross its frames."""
    pressed: list[int] = []

    def poll(event: Any) -> None:
        if pressed or not clock.remaining:
            event.interrupt()
        elif clock.progress and whole:
            clock.report(
                event.data_out.mip_node_count, event.data_out.mip_dual_bound, event.data_out.mip_primal_bound
            )
        elif clock.progress:
            clock.report(max(event.data_out.simplex_iteration_count, 0), np.nan, np.nan)

    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(poll)
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
