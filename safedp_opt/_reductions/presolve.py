"""Presolve: make the states and pairs that a feasible policy can use into the arrays of a `CMDP`."""

from typing import Any

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon
from safedp_opt._checks.scope import Scope
from safedp_opt._reductions import collapse, tail
from safedp_opt._reductions.problem import Problem, arrays_of, selection
from safedp_opt._reductions.totals import total_problem


def apply(scope: Scope) -> Problem[Any]:
    if scope.question.is_total:
        return total_problem(scope)
    if scope.question.is_partly_discounted:
        return tail.apply(scope)
    return collapse.apply(scope) if scope.question.horizon is None else _horizon_problem(scope)


def _horizon_problem(scope: Scope) -> Problem[FiniteHorizon]:
    """Nothing is dropped, since the usable pairs depend on the step."""
    question, horizon = scope.question, FiniteHorizon.of(scope.question, scope.barring)
    process = horizon.process
    arrays = arrays_of(question, selection(np.arange(process.pairs), process.pairs))
    return Problem(horizon, process, question.start, states=np.arange(process.size), **arrays)
