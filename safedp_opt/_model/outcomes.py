"""Amounts that depend on an action's outcome. An expected total needs their mean, but a tail needs each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._model.costs import NamedCost, NoCost
from safedp_opt._model.observations import Observations
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import SIGNIFICANT


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The outcomes of each pair, in the order of the pairs. Several may have the same successor."""

    moves: Transitions
    cost: Floats
    resources: Mapping[str, Floats]
    """By outcome, like the cost."""

    @classmethod
    def of(cls, moves: Transitions, cost: Floats, resources: Mapping[str, Floats]) -> Outcomes | None:
        """Without the outcomes that cannot happen, or whose pair is −1. None if the means say everything."""
        rows = np.flatnonzero((moves.pairs >= 0) & (moves.probabilities > 0))
        rows = rows[np.argsort(moves.pairs[rows], kind="stable")]
        pairs, chances = moves.pairs[rows], moves.probabilities[rows]
        sums = np.bincount(pairs, chances)
        chances = chances / np.where(np.abs(sums - 1) > SIGNIFICANT, sums, 1)[pairs]
        kept = Transitions(pairs, moves.successors[rows], chances, len(sums))
        found = cls(kept, cost[rows], {name: amounts[rows] for name, amounts in resources.items()})
        return found if found.varies.any() else None

    @classmethod
    def alike(cls, matrix: Sparse, cost: Floats, resources: Mapping[str, Floats]) -> Outcomes:
        """Those of a model whose amounts are by pair."""
        moves = Transitions.of(matrix)
        return cls(moves, cost[moves.pairs], {name: x[moves.pairs] for name, x in resources.items()})

    @classmethod
    def observed(cls, seen: Observations, pairs: int) -> Outcomes | None:
        """Observed steps that are alike in everything are one outcome."""
        columns = (seen.successor, seen.cost, *seen.resources.values(), seen.pair)
        order = np.lexsort(columns)
        is_new = np.logical_or.reduce([np.diff(column[order], prepend=np.nan) != 0 for column in columns])
        rows, counts = order[is_new], np.bincount(is_new.cumsum() - 1, seen.count[order]).astype(float)
        moves = Transitions(seen.pair[rows], seen.successor[rows], counts, pairs)
        return cls.of(moves, seen.cost[rows], {name: x[rows] for name, x in seen.resources.items()})

    @property
    def varies(self) -> Mask:
        """Marks the pairs whose outcomes differ in some amount."""
        return np.asarray(sum(map(self.moves.varies, (self.cost, *self.resources.values()))), dtype=bool)


def mean_parts(moves: Transitions, parts: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `MDP`, from those whose cost and resources are given by outcome."""
    cost = parts["cost"]
    if isinstance(cost, NamedCost):
        cost = cost._replace(amounts=moves.expected(cost.amounts))
    elif not isinstance(cost, NoCost | None):
        cost = moves.expected(cost)
    return {**parts, "cost": cost, "resources": {k: moves.expected(x) for k, x in parts["resources"].items()}}


def kept_outcomes(moves: Transitions, parts: Mapping[str, Any], pairs: Ints) -> Outcomes | None:
    """From the same arguments: the outcomes of a model that has these of the given `pairs`, in this order."""
    position, cost = np.full(moves.pair_count, -1), parts["cost"]
    position[pairs] = np.arange(len(pairs))
    cost = np.zeros(len(moves.pairs)) if isinstance(cost, NoCost | None) else getattr(cost, "amounts", cost)
    renumbered = Transitions(position[moves.pairs], moves.successors, moves.probabilities, moves.pair_count)
    return Outcomes.of(renumbered, cost, parts["resources"])
