"""The variables of a model's states, as further columns of a table and as JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from safedp_opt._model.builders.headings import heading_key, role_of
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.spent_columns import SPENT
from safedp_opt._model.types import Ints

_OWN_COLUMNS = {
    *("state", "action", "probability", "step", "seen", "phase", "nextphase", "policy", "weight", "cost"),
    *("value", "risk", "success", "visits", "frequency", "relative", "price", "leastrisk", "lowerbound"),
    "status",
}
"""The columns of result tables, normalised as `heading_key` does when a table is read back."""


def headings(mdp: Indexed) -> dict[str, str]:
    """Return each variable's column heading: its name, prefixed by var_ if the name has another meaning."""
    names = list(mdp.origin.variables)
    columns: dict[str, str] = {}
    for name in names:
        heading = name
        is_a_total = name.startswith(SPENT) and name.removeprefix(SPENT) in ("cost", *mdp.amounts)
        # A column for the next state would make the table look like a model when it is read back.
        if heading_key(name) in _OWN_COLUMNS or role_of(name) == "next_state" or is_a_total:
            while heading in names or heading in columns.values():
                heading = f"var_{heading}"
        columns[name] = heading
    return columns


def with_variables(table: pd.DataFrame, mdp: Indexed, states: Ints) -> pd.DataFrame:
    """Append a column for each state variable. `states` gives the state of each row."""
    if not mdp.origin.variables:
        return table
    columns = {heading: mdp.origin.variables[name][states] for name, heading in headings(mdp).items()}
    return pd.concat([table, pd.DataFrame(columns, index=table.index, copy=False)], axis=1)


def without_variables(table: pd.DataFrame, mdp: Indexed) -> pd.DataFrame:
    return table.drop(columns=list(headings(mdp).values()))


def variables_json(mdp: Indexed) -> dict[str, Any]:
    """Return the JSON entry `variables`, if there are any: one list per variable, to keep the file small."""
    lists = {
        name: (values if np.isfinite(values).all() else np.where(np.isfinite(values), values, None)).tolist()  # type: ignore[call-overload]
        for name, values in mdp.origin.variables.items()
    }
    return {"variables": lists} if lists else {}
