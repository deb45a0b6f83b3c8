"""The user's objective cutoffs, targets and gaps: scale them, and correct the solver's claims for them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from safedp_opt._solvers.settings import INFINITE, Solver, Stop, Termination
from safedp_opt._tolerances import DEFAULT_GAP
from safedp_opt._tuning import PRUNING

# The solvers' names for these options, in lower case and without punctuation. CBC takes abbreviations.
_CUTOFF = "objectivebound|cutof?f?|miptolerancesuppercutoff|mipabscutoff"
_TARGET = "objectivetarget|best(obj|bd)stop|limits(primal|dual)|(simplex|mip)limits(lower|upper)obj(stop)?"
_ABSOLUTE_GAP = "mipabsgap|mipgapabs|miptolerancesabsmipgap|mipabsstop|limitsabsgap|allow(a[blegap]*)?"
_LEAST_IMPROVEMENT = "miptolerances(rel)?objdifference|mip(add|rel)cutoff|inc(r[ement]*)?"

_INFEASIBLE = (Termination.INFEASIBLE, Termination.INFEASIBLE_OR_UNBOUNDED)


def _matching_options(options: Mapping[str, Any], names: str) -> dict[str, float]:
    """Return the finite values of the options whose normalised name matches the pattern `names`."""
    numbers = {}
    for name, value in options.items():
        if re.fullmatch(names, re.sub("[_./]", "", name.lower())) and abs(float(value)) < INFINITE:
            numbers[name] = float(value)
    return numbers


def in_scaled_units(solver: Solver, scale: Callable[[float], float], factor: float) -> Solver:
    """Convert these options: `scale` maps a value of the objective, and `factor` multiplies a difference."""
    levels = {name: scale(x) for name, x in _matching_options(solver.options, f"{_CUTOFF}|{_TARGET}").items()}
    gaps = {name: factor * x for name, x in _matching_options(solver.options, _ABSOLUTE_GAP).items()}
    return replace(solver, options={**solver.options, **levels, **gaps})


def without_objective_limits(solver: Solver) -> Solver:
    """Remove the cutoffs and targets, which do not apply to the objective of an auxiliary problem."""
    dropped = _matching_options(solver.options, f"{_CUTOFF}|{_TARGET}")
    return replace(solver, options={name: x for name, x in solver.options.items() if name not in dropped})


def adjusted_stop(
    stop: Stop, objective: float | None, solver: Solver, gap: float, is_branching: bool
) -> Stop:
    """Correct the status and the bound that a solver reports for a minimisation.

    Solvers report "optimal" at whatever gap the user allowed, and ignore the solutions that a cutoff
    excluded. A bound is kept only if `is_branching`, that is, if the solver used branch and bound.
    """
    cutoff = min(_matching_options(solver.options, _CUTOFF).values(), default=math.inf)
    if stop.termination in _INFEASIBLE and cutoff < math.inf:
        stop = Stop(Termination.LIMIT, "objective cutoff", bound=cutoff)
    if not is_branching or not stop.termination.keeps_progress:
        return stop._replace(bound=None)
    has_bound = stop.bound is not None and abs(stop.bound) < INFINITE
    skips_small_improvements = any(_matching_options(solver.options, _LEAST_IMPROVEMENT).values())
    bound = -math.inf
    if stop.bound is not None and has_bound and not skips_small_improvements:
        bound = min(stop.bound, cutoff)
    if stop.termination is Termination.OPTIMAL and objective is not None and has_bound:
        allowed = (gap + DEFAULT_GAP) * max(abs(objective), abs(bound)) + PRUNING
        if skips_small_improvements or objective - bound > allowed:
            stop = Stop(Termination.LIMIT, "objective cutoff" if bound == cutoff else "gap limit", True)
    return stop._replace(bound=bound)
