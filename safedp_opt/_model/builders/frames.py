"""A model from a table with one transition a row."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from safedp_opt._model.arguments import NamedCost, NoCost, displaced_cost
from safedp_opt._model.builders.table import Table, heading_key, role_of
from safedp_opt._model.builders.transitions import Transitions
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.types import Floats, Ints, Mask

_NEVER_RESOURCES = {
    "",
    "index",
    "id",
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "description",
}


def table_parts(table: Table, *, target: Any, forbidden: Any, cost: str | None) -> dict[str, Any]:
    """The arguments of `MDP` that a transition table gives."""
    state, action, successor, probability = map(
        table.require, ("state", "action", "next_state", "probability")
    )
    if not len(table.row_labels):
        raise ModelError("the table is empty below its header. Add one row for each transition.")
    table, states, stops, (sources, successors) = _rows_in_use(table, state, successor, target, forbidden)
    actions = table.filled_names(action)
    pairs, keys = pd.factorize(sources.astype(np.int64) * len(actions.names) + actions.codes)
    pair_state, pair_action = np.divmod(keys, max(len(actions.names), 1))
    probabilities = table.probabilities(probability)
    if (probabilities < 0).any():
        row = int(np.argmax(probabilities < 0))
        raise ModelError(
            f"{table.row(row)} (state {quoted(states[sources[row]])}, action "
            f"{quoted(actions.names[actions.codes[row]])}): the probability is {probabilities[row]:g}. "
            "It must be from 0 to 1."
        )
    transitions = Transitions(pairs, successors, probabilities, len(keys))
    costs, resources, notes = _amounts(table, {state, action, successor, probability}, cost)
    return {
        "transitions": transitions.matrix(len(states)),
        "pair_state": pair_state,
        "cost": costs
        if isinstance(costs, NoCost)
        else NamedCost(costs.name, transitions.expected(costs.amounts)),
        "states": states,
        "actions": Coded(pair_action.astype(np.int32), actions.names),
        "resources": {name: transitions.expected(amounts) for name, amounts in resources.items()},
        "target": stops[0],
        "forbidden": stops[1],
        "notes": (*table.notes, *notes),
    }


def _rows_in_use(
    table: Table, state: int, successor: int, target: Any, forbidden: Any
) -> tuple[Table, tuple[Hashable, ...], Mask, Ints]:
    """The rows that leave no target or forbidden state, the states, those two sets, and each row's ends."""
    codes, states = table.names(state, successor)
    ends = codes.reshape(2, -1)
    table.check_filled(state, ends[0])
    index = StateIndex(states)
    stops = np.zeros((2, len(states)), dtype=bool)
    stops[0, index.indices(target, "target state")] = True
    stops[1, index.indices(forbidden, "forbidden state")] = True
    mentioned = stops[0] | stops[1]
    used = ~mentioned[ends[0]]
    table, ends = table.rows(used), ends[:, used]
    table.check_filled(successor, ends[1])
    mentioned[ends] = True
    renumbered = np.cumsum(mentioned, dtype=np.int32) - 1
    return table, tuple(itertools.compress(states, mentioned)), stops[:, mentioned], renumbered[ends]


def _amounts(
    table: Table, taken: set[int], cost: str | None
) -> tuple[NamedCost | NoCost, dict[str, Floats], list[str]]:
    """The cost of each row, the resources of each row, and what was assumed."""
    others = [k for k in range(len(table.header)) if k not in taken]
    chosen, doubt = None, ""
    try:
        chosen = _cost_column(table, others, cost)
    except ModelError as error:
        if cost is not None:
            raise
        doubt = f"{str(error).removesuffix('.')}, or choose with --cost (cost=)."
    numeric = [k for k in others if k != chosen and may_be_resource(table.header[k]) and table.is_numeric(k)]
    names = [table.header[k] for k in numeric]
    if len(set(names)) < len(names):
        raise ModelError(f"two columns are headed {quoted(max(names, key=names.count))}. Rename one.")
    notes = []
    costs: NamedCost | NoCost
    reward = {}
    if chosen is None and (numeric or doubt):
        costs = NoCost(
            doubt
            or f"there is no 'cost' column. Add one, or choose from {listed(names)} with --cost (cost=), "
            "--minimize or --maximize."
        )
    elif chosen is None:
        costs = NamedCost("", np.ones(len(table.row_labels)))
        notes.append("The table has no cost column, so each step costs 1.")
    else:
        costs = NamedCost(table.header[chosen], table.numbers(chosen))
        if role_of(table.header[chosen]) == "reward":
            reward = {} if "reward" in names else {"reward": costs.amounts}
            costs = NamedCost("", 0.0 - costs.amounts)
            notes.append(f"Column {quoted(table.header[chosen])} is a reward: the cost is minus the reward.")
        elif cost is None and "reward" in map(role_of, names):
            notes.append("The table has a cost and a reward: the cost is minimised, the reward a resource.")
        if "cost" in names:
            notes.append(displaced_cost(table.header[chosen]))
    try:
        return costs, {table.header[k]: table.numbers(k) for k in numeric} | reward, notes
    except ModelError as error:
        raise ModelError(f"{error} If the column is not a resource, head it 'note'.") from None


def _cost_column(table: Table, others: list[int], cost: str | None) -> int | None:
    if cost is None:
        found = table.find("cost")
        return table.find("reward") if found is None else found
    named = [k for k in others if table.header[k] == cost]
    named = named or [k for k in others if heading_key(table.header[k]) == heading_key(cost)]
    if not named:
        raise unknown("cost column", cost, (table.header[k] for k in others))
    if len(named) > 1:
        raise ModelError(f"two columns are headed {quoted(cost)}. Rename one.")
    return named[0]


def may_be_resource(heading: str) -> bool:
    return heading.strip().casefold() not in _NEVER_RESOURCES and not heading.startswith("Unnamed: ")
