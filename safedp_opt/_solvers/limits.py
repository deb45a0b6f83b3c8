"""The user's limits on the objective: their units, and what they leave of a solver's claims."""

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
_LEAST_GAIN = "miptolerances(rel)?objdifference|mip(add|rel)cutoff|inc(r[ement]*)?"

_INFEASIBLE = (Termination.INFEASIBLE, Termination.INFEASIBLE_OR_UNBOUNDED)


def _numbers(options: Mapping[str, Any], names: str) -> dict[str, float]:
    numbers = {}
    for name, value in options.items():
        if re.fullmatch(names, re.sub("[_./]", "", name.lower())) and abs(float(value)) < INFINITE:
            numbers[name] = float(value)
    return numbers


def in_scaled_units(solver: Solver, scale: Callable[[float], float], factor: float) -> Solver:
    """`scale` converts a value of the objective, and `factor` a difference of two."""
    levels = {name: scale(x) for name, x in _numbers(solver.options, f"{_CUTOFF}|{_TARGET}").items()}
    gaps = {name: factor * x for name, x in _numbers(solver.options, _ABSOLUTE_GAP).items()}
    return replace(solver, options={**solver.options, **levels, **gaps})


def without_objective_limits(solver: Solver) -> Solver:
    """For an auxiliary problem, to whose objective the user's cutoffs and targets do not apply."""
    dropped = _numbers(solver.options, f"{_CUTOFF}|{_TARGET}")
    return replace(solver, options={name: x for name, x in solver.options.items() if name not in dropped})


def adjusted_stop(stop: Stop, objective: float | None, solver: Solver, gap: float, searched: bool) -> Stop:
    """What stands of a minimisation's `stop`. Only a model that is `searched` by branching has a bound.

    Solvers say "optimal" at any gap that they are given, and forget what a cutoff kept them from seeing.
    """
    cutoff = min(_numbers(solver.options, _CUTOFF).values(), default=math.inf)
    if stop.termination in _INFEASIBLE and cutoff < math.inf:
        stop = Stop(Termination.LIMIT, "objective cutoff", bound=cutoff)
    if not searched or not stop.termination.keeps_progress:
        return stop._replace(bound=None)
    known = stop.bound is not None and abs(stop.bound) < INFINITE
    skips = any(_numbers(solver.options, _LEAST_GAIN).values())
    bound = min(stop.bound, cutoff) if stop.bound is not None and known and not skips else -math.inf
    if stop.termination is Termination.OPTIMAL and objective is not None and known:
        allowed = (gap + DEFAULT_GAP) * max(abs(objective), abs(bound)) + PRUNING
        if skips or objective - bound > allowed:
            stop = Stop(Termination.LIMIT, "objective cutoff" if bound == cutoff else "gap limit", True)
    return stop._replace(bound=bound)
