"""The arguments of a model, brought into the types and shapes that it stores."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError
from safedp_opt._model.labels import Coded, is_pandas, is_unlabelled, plain_labels
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp


def float_array(values: Any, what: str) -> Floats:
    try:
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise TypeError("it has complex or masked entries")
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{what} must be an array of numbers: {error}.") from error


def _check_unlabelled(values: Any, what: str) -> None:
    """Reading by position would pass over the labels of a Series or a DataFrame."""
    if is_pandas(values) and not all(map(is_unlabelled, values.axes)):
        raise ModelError(
            f"{what} has pandas labels. Use MDP.from_arrays, which reads them; or pass .to_numpy() to go by "
            "position."
        )


def sparse_rows(transitions: Any) -> Sparse:
    """The matrix in rows of floats; it may share memory with the user's."""
    _check_unlabelled(transitions, "transitions")
    if not hasattr(transitions, "tocsr") or np.iscomplexobj(transitions):
        transitions = float_array(transitions, "transitions")
    if transitions.ndim != 2:
        raise ModelError(
            f"transitions has shape {transitions.shape}; with pair_state it needs (pairs, states)."
        )
    matrix = sp.csr_array(transitions, dtype=float)
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise ModelError(
            f"transitions has a column index outside 0 to {matrix.shape[1] - 1}. Check its shape."
        )
    return matrix


def named_amounts(resources: Any) -> dict[str, Any]:
    if resources is not None and not hasattr(resources, "items"):
        raise ModelError(f"resources is a {type(resources).__name__}. It must be a dict by name.")
    return {} if resources is None else {str(name): amounts for name, amounts in resources.items()}


def per_pair(values: object, pairs: int, what: str) -> Floats:
    _check_unlabelled(values, what)
    array = float_array(values, what)
    if array.shape != (pairs,):
        raise ModelError(f"{what} has shape {array.shape}; it needs one entry for each of the {pairs} pairs.")
    return array


def state_labels(states: Sequence[Hashable] | None, size: int) -> Sequence[Hashable]:
    if size == 0:
        raise ModelError("the model is empty. It needs at least one state.")
    if states is None:
        return range(size)
    if len(states) != size:
        raise ModelError(f"there are {len(states)} state labels for {size} states. Give one for each.")
    if isinstance(states, range):
        return states
    return plain_labels(tuple(states.tolist() if hasattr(states, "tolist") else states))


def pair_states(pair_state: Any, pairs: int, size: int) -> Ints:
    _check_unlabelled(pair_state, "pair_state")
    owner = np.asarray(pair_state)
    if owner.shape != (pairs,) or (pairs and owner.dtype.kind not in "iu"):
        raise ModelError(f"pair_state must hold one integer for each of the {pairs} rows of transitions.")
    bad = np.flatnonzero((owner < 0) | (owner >= size))
    if bad.size:
        raise ModelError(f"pair_state[{bad[0]}] is {owner[bad[0]]}. It must be from 0 to {size - 1}.")
    return owner.astype(np.intp, copy=False)


def kept_pairs(owner: Ints, is_running: Mask) -> Ints:
    """Of the given pairs, those that a model keeps, in its order."""
    order = np.argsort(owner, kind="stable")
    return order[is_running[owner[order]]]


def coded(actions: Any) -> Coded:
    if isinstance(actions, Coded):
        return actions
    try:
        return Coded.of(actions.tolist() if hasattr(actions, "tolist") else actions)
    except TypeError as error:
        raise ModelError("action labels must be hashable: use tuples in place of lists.") from error


def action_labels(actions: Any, owner: Ints) -> Coded:
    """The label of each pair; by default its position within its state."""
    if actions is None:
        codes = np.empty(len(owner), dtype=np.int32)
        counts = np.bincount(owner)
        codes[np.argsort(owner, kind="stable")] = np.arange(len(owner)) - np.repeat(
            np.cumsum(counts) - counts, counts
        )
        return Coded(codes, range(int(codes.max(initial=0)) + 1))
    labels = coded(actions)
    if len(labels.codes) != len(owner):
        raise ModelError(
            f"there are {len(labels.codes)} action labels for {len(owner)} pairs. Give one each."
        )
    return Coded(labels.codes, plain_labels(labels.names))


def compact(matrix: Sparse) -> Sparse:
    """32-bit indices where they fit: products are bound by memory traffic."""
    if max(matrix.nnz, *matrix.shape) >= 2**31:
        return matrix
    indices, indptr = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, indptr), shape=matrix.shape)
