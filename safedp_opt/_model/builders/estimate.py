"""From observed steps to the arguments of `MDP` for their estimate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.builders.numbering import numbered_pairs
from safedp_opt._model.costs import NamedCost, NoCost
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.observations import Episodes, Observations
from safedp_opt._model.types import Floats, Ints, Mask


class Steps(NamedTuple):
    """Observed steps, one a row."""

    state: Ints
    action: Coded
    successor: Ints
    counts: Floats
    episodes: Episodes | None


def estimated_parts(steps: Steps, parts: Mapping[str, Any]) -> tuple[dict[str, Any], Observations]:
    """`parts` are the other arguments of `MDP`, with the cost and the resources given by row."""
    index = StateIndex(parts["states"])
    size = len(index.labels)
    is_target, is_forbidden = np.zeros((2, size), dtype=bool)
    is_target[index.indices(parts["target"], "target state")] = True
    is_forbidden[index.indices(parts["forbidden"], "forbidden state")] = True
    goes_on = ~(is_target | is_forbidden)
    kept = goes_on[steps.state] & (steps.counts > 0)
    pair, firsts = _pairs(steps, kept)
    is_unexplored = goes_on & (np.bincount(steps.state[firsts], minlength=size) == 0)

    given = NoCost.among(parts["resources"]) if parts["cost"] is None else parts["cost"]
    cost = given if isinstance(given, NamedCost | NoCost) else NamedCost("", given)
    episodes, has_start = steps.episodes, parts.get("start") is not None or parts.get("uniform_start")
    observations = Observations(
        pair,
        steps.successor[kept],
        steps.counts[kept],
        np.zeros(len(pair)) if isinstance(cost, NoCost) else cost.amounts[kept],
        {name: amounts[kept] for name, amounts in parts["resources"].items()},
        None if episodes is None else episodes._replace(of_row=episodes.of_row[kept]),
        is_unexplored,
        gives_start=episodes is not None and not has_start,
    )

    pairs = len(firsts)
    if isinstance(cost, NamedCost):
        cost = cost._replace(amounts=observations.means(observations.cost, pairs))
    estimate = {
        "transitions": observations.probabilities(pairs),
        "pair_state": steps.state[firsts],
        "actions": Coded(steps.action.codes[firsts], steps.action.names),
        "cost": cost,
        "resources": {name: observations.means(x, pairs) for name, x in observations.resources.items()},
        "target": is_target,
        "forbidden": is_forbidden | is_unexplored,
    }
    if episodes is not None and observations.gives_start:
        estimate["start"] = np.bincount(episodes.first_state, minlength=size) / len(episodes.first_state)
    return {**parts, **estimate}, observations


def _pairs(steps: Steps, kept: Mask) -> tuple[Ints, Ints]:
    """The pair of each row that is kept, in the order of an `MDP`; and each pair's first row among all."""
    pairs, firsts = numbered_pairs(steps.state[kept], Coded(steps.action.codes[kept], steps.action.names))
    firsts = np.flatnonzero(kept)[firsts]
    order = np.argsort(steps.state[firsts], kind="stable")
    return np.argsort(order).astype(np.int32)[pairs], firsts[order]
