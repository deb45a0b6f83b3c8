"""Arrays as pandas tables and as JSON, in the user's labels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints
from safedp_opt._results.variables import with_variables, without_variables


def _labels(names: Sequence[Hashable], which: Ints) -> pd.Index[Any]:
    """Return the labels unconverted: a tuple is one label, and 1 stays a number even next to "a"."""
    if isinstance(names, range):
        return pd.Index(names.start + names.step * which.astype(np.int64))
    return pd.Index([names[i] for i in which.tolist()], dtype=object, tupleize_cols=False)


def state_index(mdp: Indexed, states: Ints) -> pd.Index[Any]:
    return _labels(mdp.states, states).rename("state")


def state_table(mdp: Indexed, **columns: Any) -> pd.DataFrame:
    """A row for each transient state, from arrays over all states."""
    states = np.flatnonzero(mdp.is_running)
    if mdp.hides_risk:
        columns |= {name: np.full(len(mdp.states), np.nan) for name in columns.keys() & {"risk", "relative"}}
    table = pd.DataFrame(
        {name: column[states] for name, column in columns.items()}, index=state_index(mdp, states)
    )
    return with_variables(table, mdp, states)


def action_index(mdp: Indexed, pairs: Ints) -> pd.Index[Any]:
    return _labels(mdp.actions.names, mdp.actions.codes[pairs])


def pair_labels(mdp: Indexed, pairs: Ints) -> pd.DataFrame:
    actions = action_index(mdp, pairs)
    return pd.DataFrame({"state": _labels(mdp.states, mdp.pair_state[pairs]), "action": actions})


def pair_table(mdp: Indexed, name: str, amounts: Floats) -> pd.DataFrame:
    """A row for each pair with a nonzero amount."""
    pairs = np.flatnonzero(amounts)
    return with_variables(
        pair_labels(mdp, pairs).assign(**{name: amounts[pairs]}), mdp, mdp.pair_state[pairs]
    )


def finite(number: Any) -> float | None:
    """A plain float, or None for what is missing or infinite."""
    return float(number) + 0.0 if number is not None and math.isfinite(number) else None


def json_names(mdp: Indexed) -> list[str]:
    names = [str(label) for label in mdp.states]
    if len(set(names)) < len(names):
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise ModelError(f"two states are both written {quoted(twice)} in JSON. Rename one of them.")
    return names


def states_json(mdp: Indexed, table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    names = json_names(mdp)
    keys = [names[i] for i in np.flatnonzero(mdp.is_running).tolist()]
    return dict(zip(keys, records(without_variables(table, mdp)), strict=True))


def policy_json(mdp: Indexed, probabilities: Floats) -> dict[str, dict[str, float]]:
    names, pairs = json_names(mdp), np.flatnonzero(probabilities)
    policy: dict[str, dict[str, float]] = {}
    entries = (
        mdp.pair_state[pairs].tolist(),
        mdp.actions.codes[pairs].tolist(),
        probabilities[pairs].tolist(),
    )
    for state, code, share in zip(*entries, strict=True):
        policy.setdefault(names[state], {})[str(mdp.actions.names[code])] = share
    return policy


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as JSON objects."""

    def plain(value: Any) -> Any:
        if isinstance(value, float):
            return finite(value)
        if isinstance(value, str):
            return str(value)
        return None if value is pd.NA else value

    return [{str(key): plain(value) for key, value in row.items()} for row in table.to_dict("records")]
