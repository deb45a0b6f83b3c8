"""A model from NumPy or SciPy arrays, in our own layouts or in those of other libraries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model import arguments
from safedp_opt._model.builders.transitions import Transitions
from safedp_opt._model.costs import with_reward
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

_LAYOUTS = ("quantecon", "pymdptoolbox", "action-last")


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
    """The arguments of `MDP` that the arrays give, and the states that are `charged` some amount."""
    if layout not in (None, *_LAYOUTS):
        raise unknown("layout", layout, _LAYOUTS)
    if layout in (None, "quantecon") and pair_state is not None:
        rows = _by_pair(transitions, pair_state, actions)
    elif pair_state is not None:
        raise ModelError(f"the {layout} layout has no pair_state. Leave it out.")
    elif layout == "pymdptoolbox":
        rows = _by_action(transitions, actions)
    else:
        rows = _by_state(transitions, actions, action_last=layout == "action-last")

    rewards = None if reward is None else rows.per_pair(reward, "the reward")
    parts = with_reward(
        None if cost is None else rows.per_pair(cost, "the cost"),
        rewards,
        {
            name: rows.per_pair(values, f"resource {quoted(name)}")
            for name, values in arguments.named_amounts(resources).items()
        },
    )
    costs, notes = parts["cost"], parts["notes"]
    if cost is not None and reward is None and layout:
        notes.append("The second array was read as a cost. Pass rewards as reward=.")
    present = _has_entries(rows.matrix)
    if layout == "quantecon" and costs is not None:
        present &= (costs != np.inf) & (rewards is None or rewards != -np.inf)
    charged = np.zeros(len(present), dtype=bool)
    for amounts in (*parts["resources"].values(), *[costs] * (costs is not None)):
        charged |= np.isfinite(amounts) & (amounts != 0)
    kept = slice(None) if present.all() else np.flatnonzero(present)
    return {
        "transitions": rows.matrix if isinstance(kept, slice) else rows.matrix[kept],
        "pair_state": rows.pair_state[kept],
        "cost": None if costs is None else costs[kept],
        "actions": Coded(rows.actions.codes[kept], rows.actions.names),
        "resources": {name: values[kept] for name, values in parts["resources"].items()},
        "charged": rows.pair_state[charged],
        "notes": notes + _on_empty_rows(rows, charged),
    }


def _on_empty_rows(rows: _Rows, charged: Mask) -> list[str]:
    """Some libraries end the run by a row of zeros. A state with no other row must stop here too."""
    filled = _has_entries(rows.matrix)
    if filled.all():
        return []
    acts = np.bincount(rows.pair_state[filled], minlength=rows.matrix.shape[1]) > 0
    if not (lost := np.flatnonzero(charged & ~filled & acts[rows.pair_state])).size:
        return []
    action = quoted(rows.actions.names[rows.actions.codes[lost[0]]])
    return [
        f"Actions with an amount but a row of zeros are left out: {lost.size:,}, such as {action} in the "
        f"state at index {rows.pair_state[lost[0]]}. To end the run, an action must lead to a target."
    ]


def _has_entries(matrix: Sparse) -> Mask:
    if matrix.data.all():
        return np.diff(matrix.indptr) > 0
    return np.diff(np.append(0, np.cumsum(matrix.data != 0))[matrix.indptr]) > 0


def _by_pair(transitions: Any, pair_state: Any, actions: Any) -> _Rows:
    matrix = arguments.sparse_rows(transitions)
    pairs, size = matrix.shape
    owner = arguments.pair_states(pair_state, pairs, size)
    labels = arguments.action_labels(actions, owner)

    def per_pair(values: Any, what: str) -> Floats:
        array: Any = values if sp.issparse(values) else arguments.float_array(values, what)
        if array.shape == matrix.shape:
            return _expected(matrix, arguments.sparse_rows(array), what)
        return arguments.per_pair(array, pairs, what)

    return _Rows(matrix, owner, labels, per_pair)


def _by_state(transitions: Any, actions: Any, action_last: bool) -> _Rows:
    if hasattr(transitions, "tocsr") and transitions.ndim == 2:
        raise ModelError("a (pairs, states) matrix needs pair_state=, the state of each row.")
    dense = arguments.float_array(transitions, "transitions")
    axes = "(states, states, actions)" if action_last else "(states, actions, states)"
    if dense.ndim != 3 or dense.shape[0] != dense.shape[1 if action_last else 2]:
        raise ModelError(
            f"transitions has shape {dense.shape}; it needs {axes}. Pass layout='pymdptoolbox' for (actions, "
            "states, states), layout='action-last' for (states, states, actions), no layout for (states, "
            "actions, states), and pair_state= for (pairs, states)."
        )
    size, count = dense.shape[0], dense.shape[2 if action_last else 1]

    def by_pair(array: Floats) -> Floats:
        return (array.transpose(0, 2, 1) if action_last else array).reshape(size * count, size)

    def per_pair(values: Any, what: str) -> Floats:
        array = arguments.float_array(values, what)
        if array.shape == dense.shape:
            return _expected(matrix, by_pair(array), what)
        return _by_state_and_action(array, (size, count), what, axes).ravel()

    matrix, labels = sp.csr_array(by_pair(dense)), _same_in_each_state(actions, count)
    coded = Coded(np.tile(labels.codes, size), labels.names)
    return _Rows(matrix, np.repeat(np.arange(size), count), coded, per_pair)


def _by_state_and_action(array: Floats, shape: tuple[int, int], what: str, axes: str) -> Floats:
    if array.shape not in (shape, shape[:1]):
        raise ModelError(
            f"{what} has shape {array.shape}; it needs (states, actions) = {shape}, (states,) or {axes}."
        )
    return array if array.ndim == 2 else np.broadcast_to(array[:, None], shape)


def _by_action(transitions: Any, actions: Any) -> _Rows:
    matrix = _stacked(transitions, "transitions")
    size = matrix.shape[1]
    count = matrix.shape[0] // size

    def per_pair(values: Any, what: str) -> Floats:
        if _holds_matrices(values):
            return _expected(matrix, _stacked(values, what), what)
        array = arguments.float_array(values, what)
        return _by_state_and_action(array, (size, count), what, "(actions, states, states)").T.ravel()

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


def _expected(matrix: Sparse, amounts: "Sparse | Floats", what: str) -> Floats:
    if amounts.shape != matrix.shape:
        raise ModelError(f"{what} is given per transition, so it needs the shape of transitions.")
    entries = matrix.tocoo()
    possible = entries.data != 0
    pairs, successors = entries.row[possible], entries.col[possible]
    means = np.zeros(matrix.shape[0])
    if pairs.size:
        listing = Transitions(pairs, successors, entries.data[possible], len(means))
        means += listing.expected(np.asarray(amounts[pairs, successors]).ravel())
    return means


def _same_in_each_state(actions: Any, count: int) -> Coded:
    labels = Coded.of(range(count)) if actions is None else arguments.coded(actions)
    if len(labels.codes) != count:
        raise ModelError(f"there are {len(labels.codes)} action labels for {count} actions. Give one each.")
    return labels
