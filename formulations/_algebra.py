"""What the formulations share: an empty model, rules that take one index, and values as arrays."""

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

Reading = tuple[Floats | None, Floats | None, Floats | None]
"""What a solved LP says: the flow, the potential and the prices. A solver without duals leaves some out."""


class Primal(NamedTuple):
    """A policy's figures, in the order of a model's pairs and states."""

    probabilities: Floats
    flow: Floats
    risk: Floats


class Prices(NamedTuple):
    """A solution of the dual: l by state, λ by limit, and ν by tempted state."""

    potential: Floats
    limits: Floats
    relative: Floats


def one_index(rule: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Pyomo spreads a tuple over a rule's arguments. This hands it over whole, as any other label."""

    @functools.wraps(rule)
    def whole(m: Any, *index: Any) -> Any:
        return rule(m, index if len(index) > 1 else index[0])

    return whole


def weighted_sum(amounts: Mapping[Any, float], variable: Any) -> Any:
    """Σ amounts[k] · variable[k], in a third of the time that Pyomo takes to add it up."""
    return LinearExpression(
        list(
            map(
                MonomialTermExpression, zip(amounts.values(), map(variable.__getitem__, amounts), strict=True)
            )
        )
    )


def values_of(variables: Iterable[Any]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def duals_of(constraints: Iterable[Any], duals: Duals) -> Floats:
    return np.array([duals.get(constraint, 0.0) for constraint in constraints], dtype=float)


def paired(components: Iterable[Any], numbers: Floats) -> Values:
    return list(zip(components, (numbers + 0.0).tolist(), strict=True))


def index_set(members: Any, doc: str) -> Any:
    if isinstance(members, range):
        return pyo.RangeSet(0, len(members) - 1, doc=doc)
    lengths = {len(member) if isinstance(member, tuple) else 1 for member in members} or {1}
    return pyo.Set(initialize=members, dimen=lengths.pop() if len(lengths) == 1 else None, doc=doc)
