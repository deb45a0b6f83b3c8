"""The key "next" of a JSON model: {state: probability}, or a list of outcomes with amounts of their own."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._files.json_text import Where, as_numbers, as_object, as_objects, as_text, place
from safedp_opt._model.builders.ends import Ends
from safedp_opt._model.builders.listed_outcomes import OwnAmounts, with_zeros
from safedp_opt._model.errors import ModelError, located
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints


class Read(NamedTuple):
    actions: list[dict[str, Any]]
    """Each has every amount that its outcomes have."""
    successors: list[str]
    probabilities: Floats
    ends: Ints
    """The transitions of pair k are those from `ends[k]` to `ends[k + 1]`."""
    own_amounts: OwnAmounts
    intervals: Ends | None


def read(actions: list[dict[str, Any]], pair_path: Callable[[int], Where]) -> Read:
    given = [action["next"] for action in actions]
    lists = {pair: outcomes for pair, outcomes in enumerate(given) if isinstance(outcomes, list)}
    objects = as_objects(
        [{} if pair in lists else outcomes for pair, outcomes in enumerate(given)] if lists else given,
        lambda pair: (*pair_path(pair), "next"),
    )
    states: list[Any] = list(objects)
    chances: list[Any] = list(map(dict.values, objects))
    ends, own_amounts = np.cumsum([0, *map(len, given)]), OwnAmounts()
    for pair, outcomes in lists.items():
        where = (*pair_path(pair), "next")
        for k, outcome in enumerate(outcomes):
            as_object(as_object(outcome, (*where, k)).get("resources", {}), (*where, k, "resources"))
        with located(place(where)):
            actions[pair] = with_zeros(actions[pair], outcomes)
            for k, outcome in enumerate(outcomes):
                own_amounts.take(outcome, ends[pair] + k)
        states[pair] = [as_text(outcome["state"], (*where, k, "state")) for k, outcome in enumerate(outcomes)]
        chances[pair] = [outcome["probability"] for outcome in outcomes]
    successors = list(itertools.chain.from_iterable(states))
    written = list(itertools.chain.from_iterable(chances))

    def path(k: int) -> Where:
        return *pair_path(int(np.searchsorted(ends, k, "right")) - 1), "next", successors[k]

    if list not in set(map(type, written)):
        return Read(actions, successors, as_numbers(written, path), ends, own_amounts, None)
    intervals = [each if isinstance(each, list) else [each, each] for each in written]
    if (odd := np.flatnonzero(np.fromiter(map(len, intervals), int) != 2)).size:
        raise ModelError(f"{place(path(odd[0]))} must be a probability, or an interval [low, high].")
    lower, upper = (as_numbers(list(side), path) for side in zip(*intervals, strict=True))
    return Read(actions, successors, lower, ends, own_amounts, Ends(lower, upper))


def written(mdp: Indexed, states: list[str]) -> dict[int, dict[str, Any]]:
    """By pair: the actions whose amounts depend on the outcome."""
    if (outcomes := mdp.transition_amounts if mdp.intervals else mdp.own_outcomes) is None:
        return {}
    moves, actions = outcomes.moves, dict[int, dict[str, Any]]()
    amounts = np.column_stack([outcomes.cost, *outcomes.resources.values()])
    rows = np.flatnonzero(outcomes.varies[moves.pairs])
    columns = (moves.pairs, moves.successors, mdp.as_written(moves.probabilities), amounts)
    for pair, successor, probability, own in zip(*(x[rows].tolist() for x in columns), strict=True):
        outcome = with_amounts({"state": states[successor], "probability": probability}, own, mdp)
        actions.setdefault(pair, {"next": []})["next"].append(outcome)
    return actions


def with_amounts(entry: dict[str, Any], amounts: list[float], mdp: Indexed) -> dict[str, Any]:
    """An action or an outcome, with the cost and then each resource."""
    cost, *used = amounts
    resources = {"resources": dict(zip(mdp.resources, used, strict=True))} if used else {}
    return {**({} if mdp.cost_fault else {"cost": cost}), **entry, **resources}
