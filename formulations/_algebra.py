"""Helpers that the formulations share: index sets, rules with one index, and solutions as arrays."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from safedp_opt._model.types import Floats

Duals = dict[Any, float]
"""By constraint: the change in the optimum per unit of its right-hand side."""

Values = list[tuple[Any, float]]
"""Variables, each with a value."""


class Primal(NamedTuple):
    """A policy's action probabilities and occupation measure, by pair, and its risk from each state."""

    probabilities: Floats
    flow: Floats
    risk: Floats


class Prices(NamedTuple):
    """A solution of the dual: l for each state, λ for each limit, and ν for each relative-safety row."""

    potential: Floats
    limits: Floats
    relative: Floats


def one_index(rule: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Pass a tuple index to a rule as one argument. Pyomo would unpack it into several."""

    @functools.wraps(rule)
    def whole(m: Any, *index: Any) -> Any:
        return rule(m, index if len(index) > 1 else index[0])

    return whole


def weighted_sum(amounts: Mapping[Any, float], variable: Any) -> Any:
    """Σ amounts[k] · variable[k], in a third of the time that Pyomo takes to add it up."""
    return LinearExpression([MonomialTermExpression((amount, variable[k])) for k, amount in amounts.items()])


def values_of(variables: Iterable[Any]) -> Floats:
    """The variables' values, with zero for one that the solver never saw."""
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def duals_of(constraints: Iterable[Any], duals: Duals) -> Floats:
    """The constraints' duals, with zero for one that the solver never saw."""
    return np.array([duals.get(constraint, 0.0) for constraint in constraints], dtype=float)


def paired(components: Iterable[Any], numbers: Floats) -> Values:
    """Each component with its number. Adding zero turns −0.0 into 0.0."""
    return list(zip(components, (numbers + 0.0).tolist(), strict=True))


def index_set(members: Any, doc: str) -> Any:
    """A Pyomo set of positions or of labels. Labels may be tuples of different lengths."""
    if isinstance(members, range):
        return pyo.RangeSet(0, len(members) - 1, doc=doc)
    lengths = {len(member) if isinstance(member, tuple) else 1 for member in members} or {1}
    return pyo.Set(initialize=members, dimen=lengths.pop() if len(lengths) == 1 else None, doc=doc)
