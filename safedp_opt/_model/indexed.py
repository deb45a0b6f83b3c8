"""The internal view of a model: arrays indexed by state and by state-action pair, with their labels."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._model.builders.headings import role_of
from safedp_opt._model.costs import ORIGINAL_COST
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.observations import Observations
from safedp_opt._model.origin import Origin
from safedp_opt._model.outcomes import Outcomes
from safedp_opt._model.sums import Pairwise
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
    """The error message for a question that needs a cost, if the model has none; otherwise empty."""
    cost_name: str
    """The column, reward model or resource that serves as the cost; empty if it has no name."""
    terminal_cost: Floats
    """By state; zeros if there are none."""
    has_terminal_cost: Mask
    """The states that were given a terminal cost, even one of zero."""
    unpaid: Mask
    """The stopping states whose amounts in the source were left out, with no terminal cost in their place."""
    resources: Mapping[str, Floats]
    sets: Mapping[str, Mask]
    """The named sets, by state. The target and the forbidden set are not among them."""
    discount: float
    is_target: Mask
    is_forbidden: Mask
    is_running: Mask
    """Marks the states that have actions. A run stops on entering any other."""
    start: Floats
    start_given: bool
    """False if nothing named the start, which is then uniform."""
    uniform_start: bool
    """Whether a uniform start was asked for."""
    step_limit: int | None
    """The number of steps after which the environment behind the model cuts an episode off."""
    description: str
    notes: tuple[str, ...]
    coordinates: Floats | None
    origin: Origin
    observations: Observations | None
    """The steps from which the probabilities are estimated; None if they are given."""
    outcomes: Outcomes | None
    """None unless given amounts depend on the outcome. `own_outcomes` covers observed ones too."""
    intervals: Intervals | None
    """For each stored transition, if the probabilities are known only to within intervals."""

    @cached_property
    def own_outcomes(self) -> Outcomes | None:
        """The amounts by outcome, if any depends on it."""
        return Outcomes.observed(self.observations, len(self.cost)) if self.observations else self.outcomes

    @cached_property
    def transition_amounts(self) -> Outcomes:
        """The amounts of each stored transition, as intervals need them."""
        own, size = Outcomes.alike(self.transitions, self.cost, self.resources), len(self.states)
        if (given := self.outcomes) is None:
            return own
        stored, listed = (
            moves.pairs.astype(np.int64) * size + moves.successors for moves in (own.moves, given.moves)
        )
        entry = np.searchsorted(stored, listed)
        for new, old in zip(*([x.cost, *x.resources.values()] for x in (own, given)), strict=True):
            new[entry] = old
            if (clash := np.flatnonzero(new[entry] != old)).size:
                raise ModelError(
                    f"{self.pair_name(given.moves.pairs[clash[0]])}: two outcomes with different amounts "
                    f"lead to {quoted(self.states[given.moves.successors[clash[0]]])}, so one interval would "
                    "have to cover both. Lead each to a state of its own."
                )
        return own

    @property
    def only_means(self) -> list[str]:
        """Of `cost` and the resources, those whose amounts by outcome the file did not give."""
        own = {"cost": self.cost, **self.amounts, **self.resources}
        lost = [np.abs(own[name]) for name in self.origin.means if name in own]
        return [
            name
            for name, amounts in [("cost", self.cost), *self.resources.items()]
            if any(np.array_equal(np.abs(amounts), means) for means in lost)
        ]

    @property
    def is_estimate(self) -> bool:
        """Whether the model is not the one that the user means, but an estimate of it."""
        return self.observations is not None and not self.observations.is_trusted

    @property
    def data_digest(self) -> str | None:
        """The same for the same observations, in whatever order and under whatever names."""
        if (seen := self.observations) is None:
            return None
        counts = np.round(
            self.transitions.data * np.repeat(seen.tries(len(self.cost)), np.diff(self.transitions.indptr))
        )
        return hashlib.sha256(np.sort(counts).astype("<f8").tobytes()).hexdigest()[:32]

    @property
    def is_unexplored(self) -> Mask:
        """The states that count as forbidden only because no step from them was observed."""
        if self.observations is None:
            return np.zeros(len(self.states), dtype=bool)
        return self.observations.is_unexplored

    @property
    def is_named_forbidden(self) -> Mask:
        """The forbidden states without the unexplored ones."""
        return self.is_forbidden & ~self.is_unexplored

    @cached_property
    def amounts(self) -> Mapping[str, Floats]:
        """The amounts by pair that a measure may name, other than `cost`. They exclude terminal costs."""
        amounts = {name: values for name, values in self.resources.items() if name != "cost"}
        if "cost" in self.resources:
            amounts.setdefault(ORIGINAL_COST, self.resources["cost"])
        if self.cost_name not in ("", "cost"):
            amounts.setdefault(self.cost_name, self.cost)
        if len(rewards := [name for name in amounts if role_of(name) == "reward"]) == 1:
            amounts.setdefault("reward", amounts[rewards[0]])
        return amounts

    @property
    def hides_risk(self) -> bool:
        """Whether the file labels states `forbidden` but none stops the run, so a risk of 0 misleads."""
        label = self.origin.labels.get("forbidden")
        return label is not None and bool(label.any()) and not self.is_forbidden.any()

    def expected(self, values: Floats | Mask) -> Floats:
        """Return each pair's expected value at the next state; for a set, its probability of entering."""
        return Pairwise(self.transitions) @ values

    @cached_property
    def step_risk(self) -> Floats:
        """K: each pair's chance to enter the forbidden set."""
        return self.expected(self.is_forbidden)

    @cached_property
    def step_success(self) -> Floats:
        """L: each pair's chance to enter the target."""
        return self.expected(self.is_target)

    @cached_property
    def charged_cost(self) -> Floats:
        """`cost` plus the expected discounted terminal cost of the state in which the step stops."""
        on_stopping = self.terminal_cost * ~self.is_running
        return self.cost + self.discount * self.expected(on_stopping) if on_stopping.any() else self.cost

    @property
    def cost_at_start(self) -> float:
        """The expected terminal cost of the runs that start in a stopping state."""
        return float(self.start @ (self.terminal_cost * ~self.is_running))

    def as_written(self, probabilities: Floats) -> Floats:
        """In an interval model, [low, high] takes the place of each stored probability."""
        own = self.intervals
        return probabilities if own is None else np.column_stack([own.lower, own.upper])

    def labels(self, which: Mask | Ints) -> tuple[Hashable, ...]:
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return tuple(self.states[i] for i in indices.tolist())

    def action(self, pair: int) -> Hashable:
        return self.actions.names[int(self.actions.codes[pair])]

    def pair_name(self, pair: int) -> str:
        return f"state {quoted(self.states[self.pair_state[pair]])}, action {quoted(self.action(pair))}"
