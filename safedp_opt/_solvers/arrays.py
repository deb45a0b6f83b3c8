"""Solve an LP or MILP that is given as arrays, on any solver: scaled, and within the time limit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._markov.occupation import OccupationLP
from safedp_opt._markov.process import Process
from safedp_opt._solvers import highs, limits, phase_one
from safedp_opt._solvers.linear import Linear, Point, Scaling, is_well_scaled, scaled
from safedp_opt._solvers.phase_one import Basis
from safedp_opt._solvers.settings import Solver, Stop, Termination
from safedp_opt._tuning import FLOW_SCALE, PRUNING

Form = Literal["primal", "dual"] | None
"""Whether the arrays state an occupation LP, its dual, or neither."""

_PIVOTS_PER_ROW = 20  # more pivots than this mean that the simplex method is stalling


def solve_small_lp(lp: OccupationLP[Process], clock: Clock) -> Point:
    """Solve an occupation LP by HiGHS's dual simplex method, with no presolve and no Phase I.

    Each of those would take about as long as the solve. HiGHS may then fail if the limits conflict.
    """
    linear, scaling = scaled(Linear.of(lp), typical_side=FLOW_SCALE)
    options = {"presolve": "off", "simplex_iteration_limit": _PIVOTS_PER_ROW * len(linear.row_upper)}
    return _unscaled(highs.solve(linear, options, clock, 0, None), scaling)


def solve_arrays(
    linear: Linear,
    solver: Solver,
    clock: Clock,
    gap: float = 0,
    basis: Basis | None = None,
    form: Form = None,
    near: float | None = None,
) -> Point:
    """Scale the problem, solve it, and unscale the result.

    The solver's options, its progress reports and the result are all in the units of `linear`. HiGHS starts
    from the `basis`, if one is given. `near` is an estimate of a MILP's optimum, by which its objective is
    scaled.
    """
    linear, scaling = scaled(linear, near, FLOW_SCALE if form == "primal" else 1)
    unit = scaling.objective
    solver = limits.in_scaled_units(solver, lambda objective: objective * unit, unit)
    if not clock.remaining:
        point = Point(Termination.TIME_LIMIT)
    elif not linear.cost.size:
        point = Point(Termination.OPTIMAL, np.zeros(0), np.zeros(0))
    elif solver.name == "highs":
        point = _solve_with_highs(
            linear, solver, clock.converting(lambda objective: objective / unit), gap, basis, form
        )
    else:
        from safedp_opt._solvers.interfaces import solve_as_model

        point = solve_as_model(linear, solver, clock, gap)

    objective = None if point.values is None else float(linear.cost @ point.values)
    reported = Stop(point.termination, point.reason, bound=point.bound)
    stop = limits.adjusted_stop(reported, objective, solver, gap, is_branching=bool(linear.integer.any()))
    return _unscaled(point, scaling)._replace(
        termination=stop.termination,
        reason=stop.reason,
        bound=None if stop.bound is None else (stop.bound - PRUNING) / unit,
        resolution=0.0 if stop.bound is None else PRUNING / unit,
        well_scaled=is_well_scaled(linear, scaling),
    )


def _unscaled(point: Point, scaling: Scaling) -> Point:
    return point._replace(
        values=None if point.values is None else point.values * scaling.columns,
        duals=None if point.duals is None else point.duals * scaling.rows / scaling.objective,
        farkas=None if point.farkas is None else point.farkas * scaling.rows,
        ray=None if point.ray is None else point.ray * scaling.columns,
    )


def _solve_with_highs(
    linear: Linear, solver: Solver, clock: Clock, gap: float, basis: Basis | None, form: Form
) -> Point:
    """Solve an occupation LP or its dual in two phases, and any other model in one."""
    if form is None or linear.integer.any():
        return highs.solve(linear, solver.options, clock, gap, basis)
    solver = replace(solver, options=highs.with_algorithm(solver.options, linear, is_warm=basis is not None))
    clock = highs.within_own_limit(clock, solver.options)
    options = limits.without_objective_limits(solver).options
    check = phase_one.check_primal if form == "primal" else phase_one.check_dual
    first = check(linear, basis, lambda auxiliary, start: highs.solve(auxiliary, options, clock, gap, start))
    if first is not None and first.termination in (Termination.INFEASIBLE, Termination.UNBOUNDED):
        return first
    if first is not None and first.termination in (Termination.LIMIT, Termination.TIME_LIMIT):
        return Point(first.termination, iterations=first.iterations, reason=first.reason)
    second = highs.solve(linear, solver.options, clock, gap, basis)
    return second._replace(iterations=sum(point.iterations or 0 for point in (first, second) if point))
