"""A model from NumPy or SciPy arrays, in our own layouts or in those of QuantEcon and pymdptoolbox."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model import arguments
from safedp_opt._model.builders.transitions import Transitions
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Floats, Ints, Sparse, sp


class _Rows(NamedTuple):
    """One row for each pair, and the way to bring a cost or a resource into that order."""

    matrix: Sparse
    pair_state: Ints
    actions: Coded
    per_pair: Callable[[Any, str], Floats]


def array_parts(
    transitions: Any,
    cost: Any,
    *,
    reward: Any,
    layout: str | None,
    pair_state: Any,
    actions: Any,
    resources: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The arguments of `MDP` that the arrays give."""
    resources = arguments.named_amounts(resources)
    if cost is not None and reward is not None and "reward" in resources:
        raise ModelError("the reward is given twice: as reward= and in resources=. Keep one.")
    if layout not in (None, "quantecon", "pymdptoolbox"):
        raise unknown("layout", layout, ("quantecon", "pymdptoolbox"))
    if layout == "pymdptoolbox":
        if pair_state is not None:
            raise ModelError("the pymdptoolbox layout has no pair_state. Leave it out.")
        rows = _by_action(transitions, actions)
    else:
        rows = (
            _by_state(transitions, actions)
            if pair_state is None
            else _by_pair(transitions, pair_state, actions)
        )

    notes = []
    rewards = None if reward is None else rows.per_pair(reward, "the reward")
    costs = None if cost is None else rows.per_pair(cost, "the cost")
    if costs is None and rewards is not None:
        costs = 0.0 - rewards
        notes.append("The model has rewards: the cost is minus the reward.")
    elif costs is not None and rewards is None and layout:
        notes.append(f"The second array was read as a cost. Pass {layout}'s rewards as reward=.")
    amounts = {name: rows.per_pair(values, f"resource {quoted(name)}") for name, values in resources.items()}
    present = _has_entries(rows.matrix)
    if rewards is not None:
        amounts.setdefault("reward", rewards)
    if layout == "quantecon" and costs is not None:
        present &= (costs != np.inf) & (rewards is None or rewards != -np.inf)
    kept = slice(None) if present.all() else np.flatnonzero(present)
    return {
        "transitions": rows.matrix if isinstance(kept, slice) else rows.matrix[kept],
        "pair_state": rows.pair_state[kept],
        "cost": None if costs is None else costs[kept],
        "actions": Coded(rows.actions.codes[kept], rows.actions.names),
        "resources": {name: values[kept] for name, values in amounts.items()},
        "notes": notes,
    }


def _has_entries(matrix: Sparse) -> np.ndarray:
    if matrix.data.all():
        return np.diff(matrix.indptr) > 0
    return np.diff(np.append(0, np.cumsum(matrix.data != 0))[matrix.indptr]) > 0


def _by_pair(transitions: Any, pair_state: Any, actions: Any) -> _Rows:
    matrix = arguments.sparse_rows(transitions)
    pairs, size = matrix.shape
    owner = arguments.pair_states(pair_state, pairs, size)
    labels = arguments.action_labels(actions, owner)
    return _Rows(matrix, owner, labels, lambda values, what: arguments.per_pair(values, pairs, what))


def _by_state(transitions: Any, actions: Any) -> _Rows:
    if hasattr(transitions, "tocsr") and transitions.ndim == 2:
        raise ModelError("a (pairs, states) matrix needs pair_state=, the state of each row.")
    dense = arguments.float_array(transitions, "transitions")
    if dense.ndim != 3 or dense.shape[0] != dense.shape[2]:
        raise ModelError(
            f"transitions has shape {dense.shape}; it needs (states, actions, states). For (actions, states, "
            "states) pass layout='pymdptoolbox', and for (pairs, states) pass pair_state=."
        )
    size, count, _ = dense.shape

    def per_pair(values: Any, what: str) -> Floats:
        array = arguments.float_array(values, what)
        if array.shape != (size, count):
            raise ModelError(f"{what} has shape {array.shape}; it needs (states, actions) = {size, count}.")
        return array.ravel()

    labels = _same_in_each_state(actions, count)
    return _Rows(
        sp.csr_array(dense.reshape(size * count, size)),
        np.repeat(np.arange(size), count),
        Coded(np.tile(labels.codes, size), labels.names),
        per_pair,
    )


def _by_action(transitions: Any, actions: Any) -> _Rows:
    matrix = _stacked(transitions, "transitions")
    size = matrix.shape[1]
    count = matrix.shape[0] // size

    def per_pair(values: Any, what: str) -> Floats:
        if _holds_matrices(values):
            return _expected(matrix, _stacked(values, what), what)
        array = arguments.float_array(values, what)
        if array.shape not in ((size,), (size, count)):
            raise ModelError(
                f"{what} has shape {array.shape}; it needs (states, actions) = {size, count}, (states,) "
                "or (actions, states, states)."
            )
        return np.tile(array, count) if array.ndim == 1 else array.T.ravel()

    labels = _same_in_each_state(actions, count)
    coded = Coded(np.repeat(labels.codes, size), labels.names)
    return _Rows(matrix, np.tile(np.arange(size), count), coded, per_pair)


def _holds_matrices(values: Any) -> bool:
    if (
        not isinstance(values, list | tuple | np.ndarray)
        or getattr(values, "ndim", 1) == 0
        or not len(values)
    ):
        return False
    return bool(sp.issparse(values[0])) or arguments.float_array(values[0], "each matrix").ndim == 2


def _stacked(matrices: Any, what: str) -> Sparse:
    blocks = [arguments.sparse_rows(block) for block in matrices] if _holds_matrices(matrices) else []
    size = blocks[0].shape[0] if blocks else 0
    if not size or any(block.shape != (size, size) for block in blocks):
        raise ModelError(f"in the pymdptoolbox layout, {what} needs one (states, states) matrix per action.")
    return sp.csr_array(sp.vstack(blocks, format="csr"))


def _expected(matrix: Sparse, amounts: Sparse, what: str) -> Floats:
    if amounts.shape != matrix.shape:
        raise ModelError(f"{what} is given per transition, so it needs the shape of transitions.")
    entries = matrix.tocoo()
    if not entries.nnz:
        return np.zeros(matrix.shape[0])
    listing = Transitions(entries.row, entries.col, entries.data, matrix.shape[0])
    return listing.expected(np.asarray(amounts[entries.row, entries.col]).ravel())


def _same_in_each_state(actions: Any, count: int) -> Coded:
    labels = Coded.of(range(count)) if actions is None else arguments.coded(actions)
    if len(labels.codes) != count:
        raise ModelError(f"there are {len(labels.codes)} action labels for {count} actions. Give one each.")
    return labels
