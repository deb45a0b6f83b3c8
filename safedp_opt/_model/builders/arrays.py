"""A model from NumPy or SciPy arrays, in our own layouts or in those of other libraries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model import arguments
from safedp_opt._model.builders import matlab
from safedp_opt._model.builders.axes import Axis, aligned, dimensions, states_named_by
from safedp_opt._model.builders.ends import Ends
from safedp_opt._model.builders.pair_amounts import Pairs, is_indexed_by_pair, state_first
from safedp_opt._model.builders.transposed import check_not_transposed, misfit
from safedp_opt._model.costs import SourceAmounts, with_reward
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.labels import Coded, StateIndex, is_pandas, is_unlabelled
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp
from safedp_opt._tolerances import SUM_TOLERANCE

_LAYOUTS = ("quantecon", "pymdptoolbox", "action-last")


class _ByOutcome(NamedTuple):
    """Amounts that were given for each transition."""

    amounts: Floats
    """For each stored entry of the transitions."""
    means: Floats


class _Rows(NamedTuple):
    """One row for each pair, and the way to bring a cost or a resource into that order."""

    matrix: Sparse
    pair_state: Ints
    actions: Coded
    per_pair: Callable[[Any, str], Floats | _ByOutcome]

    def pair_name(self, pair: int, states: Any) -> str:
        state = self.pair_state[pair]
        if states is not None and len(states) == self.matrix.shape[1]:
            state = list(states)[state]
        return f"state {quoted(state)}, action {quoted(self.actions.names[self.actions.codes[pair]])}"


def array_parts(
    transitions: Any,
    cost: Any,
    *,
    upper: Any,
    reward: Any,
    layout: str | None,
    pair_state: Any,
    actions: Any,
    resources: Mapping[str, Any] | None,
    states: Any = None,
) -> dict[str, Any]:
    """The arguments of `MDP` that the arrays give, and their `source_amounts`."""
    if layout not in (None, *_LAYOUTS):
        raise unknown("layout", layout, _LAYOUTS)
    by_state = layout in (None, "quantecon")
    if pair_state is not None and not by_state:
        raise ModelError(f"the {layout} layout has no pair_state. Leave it out.")
    states, actions = matlab.names_in(states), matlab.names_in(actions)
    if states is None and not by_state:
        states = states_named_by(transitions, by_rows=True)
    if states is None and layout != "action-last":
        states = states_named_by(transitions, by_rows=False)
    state_axis = Axis("state", states if isinstance(states, range | None) else list(states))

    def rows_of(given: Any) -> _Rows:
        if pair_state is not None or (by_state and is_indexed_by_pair(given)):
            return _by_pair(state_first(given), pair_state, state_axis, actions)
        if not by_state:
            return _by_action(given, state_axis, actions, action_last=layout == "action-last")
        if layout is None:
            _check_not_by_action(given)
        return _by_state(given, state_axis, actions)

    rows = rows_of(transitions if upper is None else upper)
    lower = None if upper is None else _lower_ends(rows_of(transitions).matrix, rows, states)
    if upper is None:
        _check_not_transposed(rows, states)

    own = {"the cost": cost, "the reward": reward}
    cost, reward = (None if values is None else rows.per_pair(values, what) for what, values in own.items())
    resources = {
        name: rows.per_pair(values, f"resource {quoted(name)}")
        for name, values in arguments.named_amounts(resources).items()
    }

    def converted(convert: Callable[[Any], Floats]) -> dict[str, Any]:
        costs, rewards = (None if values is None else convert(values) for values in (cost, reward))
        return with_reward(costs, rewards, {name: convert(values) for name, values in resources.items()})

    parts = converted(_means)
    costs, notes = parts["cost"], parts["notes"]
    if cost is not None and reward is None and layout:
        notes.append("The second array was read as a cost. Pass rewards as reward=.")
    present = _has_entries(rows.matrix)
    if layout == "quantecon" and costs is not None:
        present &= (costs != np.inf) & (reward is None or _means(reward) != -np.inf)
    charged = np.zeros(len(present), dtype=bool)
    given = [amounts for amounts in (*parts["resources"].values(), costs) if amounts is not None]
    for amounts in given:
        charged |= np.isfinite(amounts) & (amounts != 0)
    kept = slice(None) if present.all() else np.flatnonzero(present)
    matrix, outcomes = rows.matrix if isinstance(kept, slice) else rows.matrix[kept], None
    if any(isinstance(values, _ByOutcome) for values in (cost, reward, *resources.values())):
        outcomes, pairs = Transitions.of(matrix), Transitions.of(rows.matrix).pairs
        parts = converted(lambda x: (x.amounts if isinstance(x, _ByOutcome) else x[pairs])[present[pairs]])
    else:
        parts = converted(lambda values: values[kept])
    return {
        "transitions": matrix,
        "outcomes": outcomes,
        "ends": None
        if lower is None
        else Ends(lower[present[Transitions.of(rows.matrix).pairs]], matrix.data),
        "pair_state": rows.pair_state[kept],
        "cost": parts["cost"],
        "actions": Coded(rows.actions.codes[kept], rows.actions.names),
        "resources": parts["resources"],
        "source_amounts": SourceAmounts(rows.pair_state, given),
        "notes": notes + _on_empty_rows(rows, charged, given, states),
        **({} if states is None else {"states": states}),
    }


def _lower_ends(lower: Sparse, upper: _Rows, states: Any) -> Floats:
    """For each stored entry of the upper ends."""
    if lower.shape != upper.matrix.shape:
        raise ModelError("upper needs the shape of transitions, which hold the lower ends.")
    if (stray := (abs(lower) - abs(lower).multiply(upper.matrix.astype(bool))).nonzero()[0]).size:
        raise ModelError(
            f"{upper.pair_name(stray[0], states)}: an upper end is 0, and its lower end is not. Give the "
            "lower ends first, and the upper ones in upper=."
        )
    return _by_outcome(upper.matrix, lower, "transitions").amounts


def _means(amounts: Floats | _ByOutcome) -> Floats:
    return amounts.means if isinstance(amounts, _ByOutcome) else amounts


def _check_not_transposed(rows: _Rows, states: Any) -> None:
    sums = rows.matrix.sum(axis=1)
    if misfit(sums[sums != 0]) > SUM_TOLERANCE:
        entries = rows.matrix.tocoo()
        check_not_transposed(
            rows.pair_state[entries.row],
            rows.actions.codes[entries.row],
            entries.col,
            entries.data,
            np.zeros(rows.matrix.shape[1], dtype=bool),
            lambda entry: rows.pair_name(entries.row[entry], states),
        )


def _on_empty_rows(rows: _Rows, charged: Mask, amounts: list[Floats], states: Any) -> list[str]:
    """A row of zeros is a missing action here, but some libraries end the run by one.

    An amount that it shares with another action only fills the array; one of its own leaves the choice open.
    """
    filled, owner = _has_entries(rows.matrix), rows.pair_state
    if filled.all():
        return []
    acts = np.bincount(owner[filled], minlength=rows.matrix.shape[1]) > 0
    if not (lost := charged & ~filled & acts[owner]).any():
        return []
    for values in amounts:
        keys = owner + 1j * np.where(np.isfinite(values), values, 0)  # a state and an amount as one number
        if (own := np.flatnonzero(lost & (keys.imag != 0) & ~np.isin(keys, keys[filled]))).size:
            raise ModelError(
                f"{rows.pair_name(own[0], states)}: its probabilities are all 0, but it has an amount of its "
                "own. If the action ends the run, let it lead to a target. If the state has no such action, "
                "set its amounts to 0."
            )
    example = rows.pair_name(int(lost.argmax()), states)
    return [f"Actions with a row of zeros are left out: {lost.sum():,}, such as {example}."]


def _has_entries(matrix: Sparse) -> Mask:
    if matrix.data.all():
        return np.diff(matrix.indptr) > 0
    return np.diff(np.append(0, np.cumsum(matrix.data != 0))[matrix.indptr]) > 0


def _by_pair(transitions: Any, pair_state: Any, states: Axis, actions: Any) -> _Rows:
    labelled = (part.index for part in (transitions, pair_state, actions) if is_pandas(part))
    index = next((index for index in labelled if not is_unlabelled(index)), None)
    pairs = Axis("pair", None if index is None else list(index))
    matrix = arguments.sparse_rows(aligned(transitions, "transitions", (pairs, states)))
    count, size = matrix.shape
    names = arguments.state_labels(states.labels, size)
    if pair_state is None:
        pair_state = list(map(StateIndex(names).index, transitions.index.get_level_values(0)))
        actions = transitions.index.get_level_values(1) if actions is None else actions
    owner = arguments.pair_states(aligned(pair_state, "pair_state", (pairs,)), count, size)
    labels = arguments.action_labels(aligned(actions, "actions", (pairs,)), owner)

    def per_pair(values: Any, what: str) -> Floats | _ByOutcome:
        values, rows = state_first(values), pairs
        if is_pandas(values) and (by_label := Pairs(names, owner, labels)).is_by_state(values, what, index):
            if values.ndim == 2 and actions is None:
                raise ModelError(f"{what} is by state and action, so each pair needs its label in actions=.")
            return by_label.from_states(values, what)
        if is_indexed_by_pair(values) and (index is None or index.nlevels != 2):
            rows = Axis(
                "pair", [(names[i], labels.names[k]) for i, k in zip(owner, labels.codes, strict=True)]
            )
        values = aligned(values, what, (rows,), (rows, states))
        array: Any = values if sp.issparse(values) else arguments.float_array(values, what)
        if array.shape == matrix.shape:
            return _by_outcome(matrix, arguments.sparse_rows(array), what)
        return arguments.per_pair(array, count, what)

    return _Rows(matrix, owner, labels, per_pair)


def _check_not_by_action(transitions: Any) -> None:
    """A list of square matrices usually has one for each action, but the default layout has one a state."""
    blocks = matlab.matrices_in(transitions)
    if not isinstance(blocks, list | tuple) or dimensions(blocks) != 3:
        return
    first = blocks[0]
    shape = getattr(first, "shape", None) or (len(first), len(first[0]))
    if shape[0] == shape[1] > 1:
        raise ModelError(
            "transitions is a list of square matrices, so it needs a layout. Pass layout='pymdptoolbox' if "
            "each is the (states, states) matrix of an action, or layout='quantecon' if each is the "
            "(actions, states) matrix of a state."
        )


def _by_state(transitions: Any, states: Axis, actions: Any) -> _Rows:
    if hasattr(transitions, "tocsr") and transitions.ndim == 2:
        raise ModelError("a (pairs, states) matrix needs pair_state=, the state of each row.")
    axes = (states, _action_axis(actions), states)
    shape = "(states, actions, states)"
    dense = arguments.float_array(aligned(transitions, "transitions", axes), "transitions")
    if dense.ndim != 3 or dense.shape[0] != dense.shape[2]:
        raise _wrong_shape(dense, shape)
    size, count = dense.shape[:2]

    def per_pair(values: Any, what: str) -> Floats | _ByOutcome:
        if _is_stacked(values, states):
            return _from_stacked(values, what, rows, states)
        array = arguments.float_array(aligned(values, what, axes[:1], axes[:2], axes), what)
        if array.shape == dense.shape:
            return _by_outcome(matrix, array.reshape(size * count, size), what)
        return _by_state_and_action(array, (size, count), what, shape).ravel()

    matrix, labels = (
        sp.csr_array(dense.reshape(size * count, size)),
        _same_in_each_state(axes[1].labels, count),
    )
    coded = Coded(np.tile(labels.codes, size), labels.names)
    rows = _Rows(matrix, np.repeat(np.arange(size), count), coded, per_pair)
    return rows


def _is_stacked(values: Any, states: Axis) -> bool:
    """Is it a Series by (state, action)? States that are tuples also give an index of two levels."""
    if not is_indexed_by_pair(values) or values.ndim != 1:
        return False
    return states.labels is None or None in map(StateIndex(states.labels).find, values.index)


def _from_stacked(values: Any, what: str, rows: _Rows, states: Axis) -> Floats:
    names = arguments.state_labels(states.labels, rows.matrix.shape[1])
    pairs = Pairs(names, rows.pair_state, rows.actions)
    return pairs.from_stacked(state_first(values), what, needed=_has_entries(rows.matrix))


def _action_axis(actions: Any) -> Axis:
    if actions is None:
        return Axis("action", None)
    codes, names = arguments.coded(actions)
    return Axis("action", [names[code] for code in codes])


def _wrong_shape(transitions: Floats, shape: str) -> ModelError:
    return ModelError(
        f"transitions has shape {transitions.shape}; it needs {shape}. Pass layout='pymdptoolbox' for "
        "(actions, states, states), layout='action-last' for (states, states, actions), no layout for "
        "(states, actions, states), and pair_state= for (pairs, states)."
    )


def _by_state_and_action(array: Floats, shape: tuple[int, int], what: str, axes: str) -> Floats:
    if array.shape == shape:
        return array
    if array.shape not in ((shape[0],), (shape[0], 1)):  # a vector from MATLAB is a column
        raise ModelError(
            f"{what} has shape {array.shape}; it needs (states, actions) = {shape}, (states,) or {axes}."
        )
    return np.broadcast_to(array.reshape(-1, 1), shape)


def _by_action(transitions: Any, states: Axis, actions: Any, action_last: bool) -> _Rows:
    action_axis = _action_axis(actions)
    shape = "(states, states, actions)" if action_last else "(actions, states, states)"

    def action_first(values: Any, what: str) -> Any:
        """MATLAB's cells hold one matrix for each action, in either layout."""
        if not action_last or matlab.holds_cells(values):
            return aligned(matlab.matrices_in(values), what, (action_axis, states, states))
        dense = arguments.float_array(aligned(values, what, (states, states, action_axis)), what)
        if dense.ndim == 3 and dense.shape[0] == dense.shape[1]:
            return dense.transpose(2, 0, 1)
        if values is transitions:
            raise _wrong_shape(dense, shape)
        raise ModelError(f"{what} has shape {dense.shape}; given per transition, it needs {shape}.")

    matrix = _stacked(action_first(transitions, "transitions"), "transitions")
    size = matrix.shape[1]
    count = matrix.shape[0] // size

    def per_pair(values: Any, what: str) -> Floats | _ByOutcome:
        if _is_stacked(values, states):
            return _from_stacked(values, what, rows, states)
        if dimensions(matlab.matrices_in(values)) == 3:
            return _by_outcome(matrix, _stacked(action_first(values, what), what), what)
        array = arguments.float_array(aligned(values, what, (states,), (states, action_axis)), what)
        return _by_state_and_action(array, (size, count), what, shape).T.ravel()

    labels = _same_in_each_state(action_axis.labels, count)
    coded = Coded(np.repeat(labels.codes, size), labels.names)
    rows = _Rows(matrix, np.tile(np.arange(size), count), coded, per_pair)
    return rows


def _stacked(matrices: Any, what: str) -> Sparse:
    blocks = [arguments.sparse_rows(block) for block in matrices] if dimensions(matrices) == 3 else []
    size = blocks[0].shape[0] if blocks else 0
    if not size or any(block.shape != (size, size) for block in blocks):
        raise ModelError(f"in this layout, {what} needs one (states, states) matrix per action.")
    return sp.csr_array(sp.vstack(blocks, format="csr"))


def _by_outcome(matrix: Sparse, amounts: "Sparse | Floats", what: str) -> _ByOutcome:
    if amounts.shape != matrix.shape:
        raise ModelError(f"{what} is given per transition, so it needs the shape of transitions.")
    moves, own = Transitions.of(matrix), np.zeros(len(matrix.data))
    if (possible := np.flatnonzero(matrix.data)).size:  # the amount of any other entry may be anything
        own[possible] = np.asarray(amounts[moves.pairs[possible], moves.successors[possible]]).ravel()
    return _ByOutcome(own, moves.expected(own))


def _same_in_each_state(actions: Any, count: int) -> Coded:
    labels = Coded.of(range(count)) if actions is None else arguments.coded(actions)
    if len(labels.codes) != count:
        raise ModelError(f"there are {len(labels.codes)} action labels for {count} actions. Give one each.")
    return labels
