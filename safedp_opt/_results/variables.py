"""The variables of a model's states, as further columns of a table and as JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from safedp_opt._model.builders.headings import heading_key, role_of
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Ints

_OWN_COLUMNS = {
    *("state", "action", "probability", "step", "seen", "phase", "nextphase", "policy", "weight", "cost"),
    *("value", "risk", "success", "visits", "frequency", "relative", "price", "leastrisk", "lowerbound"),
    "status",
}
"""As `heading_key` spells them, since that is how a table is read back."""


def headings(mdp: Indexed) -> dict[str, str]:
    """Each variable's column, the same in every table: its name, after var_ if that has another meaning."""
    names = list(mdp.origin.variables)
    columns: dict[str, str] = {}
    for name in names:
        heading = name
        if heading_key(name) in _OWN_COLUMNS or role_of(name) == "next_state":  # which marks a model
            while heading in names or heading in columns.values():
                heading = f"var_{heading}"
        columns[name] = heading
    return columns


def with_variables(table: pd.DataFrame, mdp: Indexed, states: Ints) -> pd.DataFrame:
    """`states` has the state of each row. The table's own columns stay first."""
    if not mdp.origin.variables:
        return table
    columns = {heading: mdp.origin.variables[name][states] for name, heading in headings(mdp).items()}
    return pd.concat([table, pd.DataFrame(columns, index=table.index, copy=False)], axis=1)


def without_variables(table: pd.DataFrame, mdp: Indexed) -> pd.DataFrame:
    return table.drop(columns=list(headings(mdp).values()))


def variables_json(mdp: Indexed) -> dict[str, Any]:
    """The key `variables`, if there are any: a list for each, which is far smaller than an object a state."""
    lists = {
        name: (values if np.isfinite(values).all() else np.where(np.isfinite(values), values, None)).tolist()  # type: ignore[call-overload]
        for name, values in mdp.origin.variables.items()
    }
    return {"variables": lists} if lists else {}
