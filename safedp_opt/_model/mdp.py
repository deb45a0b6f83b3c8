"""The Markov decision process: immutable, validated, one sparse row per state-action pair."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from safedp_opt._model import validation
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp


class MDP:
    """A finite Markov decision process that stops on entering a target or a forbidden state.

    Build one with `read`, `MDP.from_frame` or `MDP.from_arrays`. Pairs are sorted by state, and the
    actions of target and forbidden states are dropped. All arrays are read-only.
    """

    states: Sequence[Hashable]
    """The user's labels; index i of every per-state array is `states[i]`."""
    transitions: Sparse
    """(pairs, states) probabilities."""
    pair_state: Ints
    cost: Floats
    resources: Mapping[str, Floats]
    discount: float
    description: str
    notes: tuple[str, ...]
    """What was assumed while reading the model; reports repeat these."""
    coordinates: Floats | None
    """(states, 2) map positions as (row, column); NaN for a state that is not on the map."""

    _index: StateIndex
    _actions: Coded
    _is_target: Mask
    _is_forbidden: Mask
    _is_transient: Mask
    _start: Floats
    _start_given: bool

    def __init__(
        self,
        *,
        transitions: Any,
        pair_state: Any,
        cost: Any,
        states: Sequence[Hashable] | None = None,
        actions: Coded | Iterable[Hashable] | None = None,
        resources: Mapping[str, Any] | None = None,
        target: Any = None,
        forbidden: Any = None,
        start: Any = None,
        discount: float | str = 1.0,
        normalize: bool = False,
        description: str = "",
        notes: Iterable[str] = (),
        coordinates: Any = None,
    ) -> None:
        matrix = sp.csr_array(transitions, dtype=float)
        pairs, size = matrix.shape
        index = StateIndex(_state_labels(states, size))
        owner = _pair_states(pair_state, pairs, size)
        is_target, is_forbidden = np.zeros((2, size), dtype=bool)
        is_target[index.indices(target, "target state")] = True
        is_forbidden[index.indices(forbidden, "forbidden state")] = True
        validation.check_disjoint(is_target, is_forbidden, index)
        is_transient = ~(is_target | is_forbidden)

        order = np.argsort(owner, kind="stable")
        kept = order[is_transient[owner[order]]]
        codes, names = _action_labels(actions, owner, order)
        resources = {
            str(name): validation.per_pair(amounts, pairs, f"resource {quoted(name)}")[kept]
            for name, amounts in (resources or {}).items()
        }
        vars(self).update(
            states=index.labels,
            transitions=_compact(matrix[kept]),
            pair_state=owner[kept],
            cost=validation.per_pair(cost, pairs, "the cost")[kept],
            resources=MappingProxyType(resources),
            discount=validation.checked_discount(discount),
            description=str(description),
            notes=tuple(notes),
            coordinates=_coordinates(coordinates, size),
            _index=index,
            _actions=Coded(codes[kept], names),
            _is_target=is_target,
            _is_forbidden=is_forbidden,
            _is_transient=is_transient,
            _start=validation.start_weights(start, index, is_transient),
            _start_given=start is not None,
        )
        self._validate(normalize)
        self._freeze()

    def _validate(self, normalize: bool) -> None:
        name = self._pair_name
        validation.check_distinct_actions(self.pair_state, self._actions.codes, name)
        correction = validation.make_stochastic(self.transitions, name, self._index, normalize)
        if normalize and correction > validation.SUM_TOLERANCE:
            note = f"Probabilities were scaled to sum to 1; the worst sum was off by {correction:.3g}."
            vars(self)["notes"] = (*self.notes, note)
        validation.check_amounts(self.cost, "the cost", name)
        for resource, amounts in self.resources.items():
            validation.check_amounts(amounts, f"resource {quoted(resource)}", name)
        idle = self._is_transient.copy()
        idle[self.pair_state] = False
        validation.check_has_actions(idle, self.transitions, name, self._index)

    def _freeze(self) -> None:
        matrix = self.transitions
        arrays = (matrix.data, matrix.indices, matrix.indptr, self._actions.codes, *self.resources.values())
        for value in (*arrays, *vars(self).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("an MDP is immutable; `replace` returns a changed copy")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "resources": dict(self.resources), "_index": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            state, resources=MappingProxyType(state["resources"]), _index=StateIndex(state["states"])
        )
        self._freeze()

    @property
    def target(self) -> tuple[Hashable, ...]:
        return self._labels(self._is_target)

    @property
    def forbidden(self) -> tuple[Hashable, ...]:
        return self._labels(self._is_forbidden)

    @property
    def transient(self) -> tuple[Hashable, ...]:
        """The states in which the process goes on."""
        return self._labels(self._is_transient)

    @property
    def start(self) -> dict[Hashable, float]:
        return dict(zip(self._labels(self._start > 0), self._start[self._start > 0].tolist(), strict=True))

    @property
    def actions(self) -> tuple[Hashable, ...]:
        """The action label of each pair."""
        codes, names = self._actions
        return tuple(names[code] for code in codes.tolist())

    def replace(
        self, *, target: Any = None, forbidden: Any = None, start: Any = None, discount: float | None = None
    ) -> MDP:
        """A copy with the given parts changed."""
        return MDP(
            transitions=self.transitions,
            pair_state=self.pair_state,
            cost=self.cost,
            states=self.states,
            actions=self._actions,
            resources=self.resources,
            target=self._is_target if target is None else target,
            forbidden=self._is_forbidden if forbidden is None else forbidden,
            start=self._start if start is None and self._start_given else start,
            discount=self.discount if discount is None else discount,
            description=self.description,
            notes=self.notes,
            coordinates=self.coordinates,
        )

    @classmethod
    def from_arrays(cls, transitions: Any, cost: Any, **options: Any) -> MDP:
        return cls(transitions=transitions, cost=cost, **options)

    def _labels(self, which: Mask | Ints) -> tuple[Hashable, ...]:
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return tuple(self.states[i] for i in indices.tolist())

    def _action(self, pair: int) -> Hashable:
        return self._actions.names[self._actions.codes[pair]]

    def _pair_name(self, pair: int) -> str:
        return f"state {quoted(self.states[self.pair_state[pair]])}, action {quoted(self._action(pair))}"

    def __repr__(self) -> str:
        return (
            f"MDP({len(self.states):,} states, {len(self.cost):,} pairs, "
            f"{self._is_target.sum():,} target, {self._is_forbidden.sum():,} forbidden)"
        )


def _state_labels(states: Sequence[Hashable] | None, size: int) -> Sequence[Hashable]:
    if size == 0:
        raise ModelError("the model is empty. It needs at least one state.")
    if states is None:
        return range(size)
    if len(states) != size:
        raise ModelError(f"there are {len(states)} state labels for {size} states. Give one for each.")
    if isinstance(states, range):
        return states
    return tuple(states.tolist() if hasattr(states, "tolist") else states)


def _pair_states(pair_state: Any, pairs: int, size: int) -> Ints:
    owner = np.asarray(pair_state)
    if owner.shape != (pairs,) or (pairs and owner.dtype.kind not in "iu"):
        raise ModelError(f"pair_state must hold one integer for each of the {pairs} rows of transitions.")
    bad = np.flatnonzero((owner < 0) | (owner >= size))
    if bad.size:
        raise ModelError(f"pair_state[{bad[0]}] is {owner[bad[0]]}. It must be from 0 to {size - 1}.")
    return owner.astype(np.intp)


def _action_labels(actions: Coded | Iterable[Hashable] | None, owner: Ints, order: Ints) -> Coded:
    if actions is None:
        codes = np.empty(len(owner), dtype=np.int32)
        counts = np.bincount(owner)
        codes[order] = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
        return Coded(codes, range(int(codes.max(initial=0)) + 1))
    if not isinstance(actions, Coded):
        try:
            actions = Coded.of(actions.tolist() if hasattr(actions, "tolist") else actions)
        except TypeError as error:
            raise ModelError("action labels must be hashable: use tuples in place of lists.") from error
    if len(actions.codes) != len(owner):
        raise ModelError(
            f"there are {len(actions.codes)} action labels for {len(owner)} pairs. Give one each."
        )
    return actions


def _coordinates(coordinates: Any, size: int) -> Floats | None:
    if coordinates is None:
        return None
    array = np.array(coordinates, dtype=float)
    if array.shape != (size, 2):
        raise ModelError(f"coordinates has shape {array.shape}; it needs a (row, column) for each state.")
    return array


def _compact(matrix: Sparse) -> Sparse:
    """32-bit indices where they fit: products are bound by memory traffic."""
    if max(matrix.nnz, *matrix.shape) >= 2**31:
        return matrix
    indices, indptr = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, indptr), shape=matrix.shape)
