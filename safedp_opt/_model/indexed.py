"""A model as the other packages see it: states and pairs by number, with the way to their labels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._model.errors import quoted
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.types import Floats, Ints, Mask, Sparse


@dataclass(frozen=True, eq=False)
class Indexed:
    """The arrays of an `MDP`, shared with it and read-only. Unlike the `MDP`, this is no public interface."""

    states: Sequence[Hashable]
    index: StateIndex
    actions: Coded
    transitions: Sparse
    pair_state: Ints
    cost: Floats
    """By pair, without the terminal costs; zeros if there is a `cost_fault`."""
    cost_fault: str
    """Why the model has no cost, as the error for a question that needs one; empty if it has one."""
    terminal_cost: Floats
    """By state; zeros if there are none."""
    resources: Mapping[str, Floats]
    sets: Mapping[str, Mask]
    """The named sets, by state. The target and the forbidden set are not among them."""
    discount: float
    is_target: Mask
    is_forbidden: Mask
    is_transient: Mask
    start: Floats
    start_given: bool
    description: str
    notes: tuple[str, ...]
    coordinates: Floats | None

    @cached_property
    def step_risk(self) -> Floats:
        """K: each pair's chance to enter the forbidden set."""
        return np.asarray(self.transitions @ self.is_forbidden.astype(float))

    @cached_property
    def step_success(self) -> Floats:
        """L: each pair's chance to enter the target."""
        return np.asarray(self.transitions @ self.is_target.astype(float))

    def labels(self, which: Mask | Ints) -> tuple[Hashable, ...]:
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return tuple(self.states[i] for i in indices.tolist())

    def action(self, pair: int) -> Hashable:
        return self.actions.names[int(self.actions.codes[pair])]

    def pair_name(self, pair: int) -> str:
        return f"state {quoted(self.states[self.pair_state[pair]])}, action {quoted(self.action(pair))}"
