"""The columns of a table that hold its cost and its resources."""

import numpy as np

from safedp_opt._model.builders.headings import heading_key, role_of
from safedp_opt._model.builders.table import Table
from safedp_opt._model.costs import MINUS, NamedCost, NoCost, displaced_cost, taken_as_cost
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.spelling import spelling_key
from safedp_opt._model.types import Floats, Mask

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
_SETTINGS = {"discount": "--discount", "discountfactor": "--discount", "gamma": "--discount"}
_SETTINGS |= {"horizon": "--horizon", "terminalcost": "--terminal-cost", "forbidden": "--forbidden"}
"""Headings of what only an option can say."""


def may_be_resource(heading: str) -> bool:
    return heading.strip().casefold() not in _NEVER_RESOURCES and not heading.startswith("Unnamed: ")


def amounts_of(
    table: Table, others: list[int], incidental: set[int], cost: str | None, notes: list[str]
) -> tuple[NamedCost | NoCost, dict[str, Floats], list[int]]:
    """The cost and the resources of each row, and the columns that they come from, but the `incidental`."""
    chosen, negated, doubt = None, False, ""
    try:
        chosen, negated = cost_column(table, others, cost)
    except ModelError as error:
        if cost is not None:
            raise
        doubt = f"{str(error).removesuffix('.')}, or choose with --cost (cost=)."
    headed = [k for k in others if k != chosen and may_be_resource(table.header[k])]
    numeric = [k for k in headed if table.is_numeric(k)]
    names = [table.header[k] for k in numeric]
    if len(set(keys := names if table.verbatim else list(map(spelling_key, names)))) < len(keys):
        raise ModelError(f"two columns are headed {quoted(max(keys, key=keys.count))}. Rename one.")
    own = {} if chosen is None else {table.header[chosen]: table.numbers(chosen)}
    try:
        resources = {table.header[k]: table.numbers(k) for k in numeric}
    except ModelError as error:
        raise ModelError(f"{error} If the column is not a resource, head it 'note'.") from None
    costs: NamedCost | NoCost
    amounts = [k for k in numeric if k not in incidental]
    if chosen is None and (amounts or doubt):
        candidates = [table.header[k] for k in amounts]
        costs = NoCost(doubt) if doubt else NoCost.among(candidates, "there is no 'cost' column")
    elif chosen is None:
        costs = NamedCost("", np.ones(len(table.row_labels)))
        notes.append("The table has no cost column, so each step costs 1.")
    elif role_of(name := table.header[chosen]) == "reward":
        resources.setdefault("reward", own[name])
        costs, negated = NamedCost("", 0.0 - own[name]), True
        notes.append(f"Column {quoted(name)} is a reward: the cost is minus the reward.")
    else:
        costs = taken_as_cost(name, negated, own, notes)
        resources |= own
        if cost is None and "reward" in map(role_of, names):
            notes.append("The table has a cost and a reward: the cost is minimised, the reward a resource.")
    if chosen is not None and "cost" in resources:
        notes.append(displaced_cost("-" * negated + table.header[chosen]))
    notes += _unheeded(table, headed, numeric)
    return costs, resources, amounts if chosen is None else [chosen, *amounts]


def _unheeded(table: Table, headed: list[int], numeric: list[int]) -> list[str]:
    """On the columns that seem to say more than is read from them."""
    notes = [
        f"Column {quoted(table.header[k])} does not take the place of {option}."
        for k in headed
        if (option := _SETTINGS.get(heading_key(table.header[k])))
    ]
    if unread := [table.header[k] for k in headed if k not in numeric and table.may_hold_amounts(k)]:
        notes.append(f"Not read, since they hold too few plain numbers: the columns {listed(unread)}.")
    return notes


def cost_column(table: Table, others: list[int], cost: str | None) -> tuple[int | None, bool]:
    """The column, and whether `cost` puts a minus sign before it."""
    if cost is None:
        found = table.find("cost")
        return table.find("reward") if found is None else found, False
    sign = MINUS.match(cost)
    for name, negated in [(cost, False), *([(cost[sign.end() :], True)] if sign else [])]:
        named = [k for k in others if table.header[k] == name]
        named = named or [k for k in others if heading_key(table.header[k]) == heading_key(name)]
        if len(named) > 1:
            raise ModelError(f"two columns are headed {quoted(name)}. Rename one.")
        if named:
            return named[0], negated
    raise unknown("cost column", cost, (table.header[k] for k in others))


def charged_rows(table: Table, columns: list[int]) -> Mask:
    """The rows with an amount other than zero."""
    charged = np.zeros(len(table.row_labels), dtype=bool)
    for column in columns:
        charged |= table.nonzero(column)
    return charged
