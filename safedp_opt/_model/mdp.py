"""The Markov decision process: immutable, validated, one sparse row per state-action pair."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from safedp_opt._model import arguments, validation
from safedp_opt._model.builders import ends as interval_ends
from safedp_opt._model.builders.arrays import array_parts
from safedp_opt._model.builders.estimate import Steps, estimated_parts
from safedp_opt._model.builders.explore import MAX_STATES, Successors, explored_parts
from safedp_opt._model.builders.frames import table_parts
from safedp_opt._model.builders.table import Table
from safedp_opt._model.coordinates import coordinates_of
from safedp_opt._model.costs import NamedCost, NoCost, SourceAmounts
from safedp_opt._model.discounting import discount_factor
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.html import summary_table
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.labels import Coded, StateIndex, look_alike
from safedp_opt._model.naming import listed_states
from safedp_opt._model.observations import TRUST, Observations
from safedp_opt._model.origin import Origin
from safedp_opt._model.outcomes import Outcomes, kept_outcomes, mean_parts
from safedp_opt._model.request import resolve_states
from safedp_opt._model.sets import by_name, named_sets, states_given, terminal_costs
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._model.unpaid import unalike, unpaid_states
from safedp_opt._tolerances import SUM_TOLERANCE


class MDP:
    """A finite Markov decision process that stops on entering a target or a forbidden state.

    Build one with `read`, `from_gymnasium` or a `from_` method. Pairs are sorted by state, and the
    actions of target and forbidden states are dropped. All arrays are read-only.
    """

    states: Sequence[Hashable]
    """The user's labels; index i of every per-state array is `states[i]`."""
    transitions: Sparse
    """(pairs, states) probabilities. In an interval model, the nominal ones."""
    pair_state: Ints
    cost: Floats
    """By pair, without the terminal costs; zeros if the model has no cost."""
    resources: Mapping[str, Floats]
    discount: float
    description: str
    notes: tuple[str, ...]
    """What was assumed while reading the model; reports repeat these."""
    coordinates: Floats | None
    """(states, axes) positions for plots, such as (row, column) on a map; NaN for a state that has none."""

    _index: StateIndex
    _actions: Coded
    _is_target: Mask
    _is_forbidden: Mask
    _is_running: Mask
    _start: Floats
    _start_given: bool
    _uniform_start: bool
    _step_limit: int | None
    _sets: Mapping[str, Mask]
    _terminal_cost: Floats
    _has_terminal_cost: Mask
    _unpaid: Mask
    _cost_fault: str
    _cost_name: str
    _origin: Origin
    _observations: Observations | None
    _outcomes: Outcomes | None
    _intervals: Intervals | None

    def __init__(
        self,
        *,
        transitions: Any,
        pair_state: Any,
        cost: Any = None,
        states: Sequence[Hashable] | None = None,
        actions: Coded | Iterable[Hashable] | None = None,
        resources: Mapping[str, Any] | None = None,
        target: Any = None,
        forbidden: Any = None,
        start: Any = None,
        uniform_start: bool = False,
        sets: Mapping[str, Any] | None = None,
        terminal_cost: Any = None,
        discount: float | str | None = None,
        discount_rate: float | str | None = None,
        normalize: bool = False,
        description: str = "",
        notes: Iterable[str] = (),
        coordinates: Any = None,
    ) -> None:
        if uniform_start and start is not None:
            raise ModelError("--start and --uniform-start both say where to start. Give only one of the two.")
        matrix = arguments.sparse_rows(transitions)
        pairs, size = matrix.shape
        index = StateIndex(arguments.state_labels(states, size))
        owner = arguments.pair_states(pair_state, pairs, size)
        is_target, is_forbidden = np.zeros((2, size), dtype=bool)
        is_target[index.indices(target, "target state")] = True
        is_forbidden[index.indices(forbidden, "forbidden state")] = True
        validation.check_disjoint(is_target, is_forbidden, index)
        is_running = ~(is_target | is_forbidden)

        kept = arguments.kept_pairs(owner, is_running)
        codes, names = arguments.action_labels(actions, owner)
        resources = {
            name: arguments.per_pair(amounts, pairs, f"resource {quoted(name)}")[kept]
            for name, amounts in arguments.named_amounts(resources).items()
        }
        cost_name, cost = cost if isinstance(cost, NamedCost) else ("", cost)
        cost = NoCost.among(resources) if cost is None else cost
        fault = cost.fault if isinstance(cost, NoCost) else ""
        vars(self).update(
            states=index.labels,
            transitions=arguments.compact(matrix)[kept],
            pair_state=owner[kept],
            cost=np.zeros(len(kept)) if fault else arguments.per_pair(cost, pairs, "the cost")[kept],
            resources=MappingProxyType(resources),
            discount=discount_factor(discount, discount_rate),
            description=str(description),
            notes=tuple(notes),
            coordinates=coordinates_of(coordinates, index),
            _index=index,
            _actions=Coded(codes[kept], names),
            _is_target=is_target,
            _is_forbidden=is_forbidden,
            _is_running=is_running,
            _start=validation.start_weights(start, index, is_running),
            _start_given=start is not None or bool(uniform_start),
            _uniform_start=bool(uniform_start),
            _step_limit=None,
            _sets={},
            _terminal_cost=np.zeros(size),
            _has_terminal_cost=np.zeros(size, dtype=bool),
            _unpaid=np.zeros(size, dtype=bool),
            _cost_fault=fault,
            _cost_name=cost_name,
            _origin=Origin(),
            _observations=None,
            _outcomes=None,
            _intervals=None,
        )
        self._validate(normalize)
        self._add(sets, terminal_cost)

    def _add(self, sets: Any, terminal_cost: Any) -> None:
        stopping = {"target": self._is_target, "forbidden": self._is_forbidden}
        masks = named_sets(sets, self._index, stopping, self._sets)
        costs = terminal_costs(terminal_cost, self._index, {**masks, **stopping}, self._terminal_cost)
        named = self._has_terminal_cost | states_given(terminal_cost, self._index, {**masks, **stopping})
        vars(self).update(_sets=masks, _terminal_cost=costs, _has_terminal_cost=named)
        self._freeze()

    def _validate(self, normalize: bool) -> None:
        name = indexed(self).pair_name
        validation.check_distinct_actions(self.pair_state, self._actions.codes, name)
        correction = validation.make_stochastic(self.transitions, name, self._index, normalize, self._twin)
        if normalize and correction > SUM_TOLERANCE:
            note = f"Probabilities were scaled to sum to 1; the worst sum was off by {correction:.3g}."
            vars(self)["notes"] = (*self.notes, note)
        validation.check_amounts(self.cost, "the cost", name)
        for resource, amounts in self.resources.items():
            validation.check_amounts(amounts, f"resource {quoted(resource)}", name)
        idle = self._is_running.copy()
        idle[self.pair_state] = False
        validation.check_has_actions(idle, self.transitions, name, self._index)

    def _freeze(self) -> None:
        matrix = self.transitions
        arrays = (matrix.data, matrix.indices, matrix.indptr, self._actions.codes, *self.resources.values())
        for value in (*arrays, *self._sets.values(), *vars(self).values()):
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
        """The states in which the process stops with success."""
        return indexed(self).labels(self._is_target)

    @property
    def forbidden(self) -> tuple[Hashable, ...]:
        """The states in which the process stops with failure."""
        return indexed(self).labels(self._is_forbidden)

    @property
    def transient(self) -> tuple[Hashable, ...]:
        """The states in which the process goes on."""
        return indexed(self).labels(self._is_running)

    @property
    def sets(self) -> dict[str, tuple[Hashable, ...]]:
        """{name: states} of the named sets, which `reach` measures. Entering one stops nothing."""
        return {name: indexed(self).labels(members) for name, members in self._sets.items()}

    @property
    def terminal_cost(self) -> dict[Hashable, float]:
        """{state: amount} that is added to the cost of a run that ends there; zeros are left out."""
        charged = self._terminal_cost != 0
        return dict(zip(indexed(self).labels(charged), self._terminal_cost[charged].tolist(), strict=True))

    @property
    def start(self) -> dict[Hashable, float]:
        """{state: probability} of the states in which a run can begin."""
        starts = self._start > 0
        return dict(zip(indexed(self).labels(starts), self._start[starts].tolist(), strict=True))

    @property
    def variables(self) -> pd.DataFrame:
        """A row for each of `states`, and a column for each variable that a model checker's file gives."""
        index = pd.Index(list(self.states), name="state", tupleize_cols=False)
        return pd.DataFrame(dict(indexed(self).origin.variables), index=index)

    @property
    def actions(self) -> tuple[Hashable, ...]:
        """The action label of each pair."""
        codes, names = self._actions
        return tuple(names[code] for code in codes.tolist())

    def replace(
        self,
        *,
        target: Any = None,
        forbidden: Any = None,
        start: Any = None,
        uniform_start: bool = False,
        discount: float | str | None = None,
        discount_rate: float | str | None = None,
        sets: Mapping[str, Any] | None = None,
        terminal_cost: Any = None,
        coordinates: Any = None,
        margin: float | str | None = None,
        relative_margin: float | str | None = None,
    ) -> MDP:
        """A copy with the given parts changed. `sets` and `terminal_cost` add to, and override, its own."""
        own, seen = indexed(self), self._observations
        target, forbidden, start = (resolve_states(own, names) for names in (target, forbidden, start))
        sets = {name: resolve_states(own, members) for name, members in by_name(sets).items()}
        if start is None and not uniform_start:
            uniform_start, is_observed = self._uniform_start, seen is not None and seen.gives_start
            start = self._start if self._start_given and not uniform_start and not is_observed else None
        if discount is None and discount_rate is None:
            discount = self.discount
        changed = assembled(
            **_dynamics(own),
            states=self.states,
            target=self._is_target if target is None else target,
            forbidden=own.is_named_forbidden if forbidden is None else forbidden,
            start=start,
            uniform_start=uniform_start,
            discount=discount,
            discount_rate=discount_rate,
            description=self.description,
            notes=self.notes,
            coordinates=self.coordinates if coordinates is None else coordinates,
            sets=self._sets,
            terminal_cost=self._terminal_cost,
        )
        if seen is not None:  # the steps from a state that used to stop are lost, not unobserved
            is_lost = indexed(changed).is_unexplored & ~own.is_unexplored
            validation.check_has_actions(is_lost, self.transitions, own.pair_name, self._index)
            changed = believed(changed, seen.is_trusted)
        changed = with_step_limit(with_origin(changed, self._origin), self._step_limit)
        vars(changed)["_has_terminal_cost"] = self._has_terminal_cost
        changed._add(sets, terminal_cost)
        left_out = self._unpaid & ~changed._has_terminal_cost
        if left_out.any() and (left_out != self._unpaid).any():
            raise unalike(indexed(changed), left_out)
        vars(changed)["_unpaid"] = left_out
        source = SourceAmounts(self.pair_state, (self.cost, *self.resources.values()))
        changed = with_unpaid(changed, source, among=self._is_running & ~changed._is_running)
        return with_margin(changed, margin, relative_margin)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        target: Any = None,
        forbidden: Any = None,
        start: Any = None,
        uniform_start: bool = False,
        cost: str | None = None,
        discount: float | str | None = None,
        discount_rate: float | str | None = None,
        normalize: bool = False,
        sets: Mapping[str, Any] | None = None,
        terminal_cost: Any = None,
        coordinates: Any = None,
        log: bool = False,
        state_columns: Sequence[str] | None = None,
    ) -> MDP:
        """A model from a table with the columns state, action, next_state, probability and cost.

        Further numeric columns are resources, and `cost` may name another column to minimise. With a column
        `count` or `episode` in place of the probability, or with `log`, the rows are observations. The other
        arguments are as in `read`.
        """
        options = {
            "start": start,
            "uniform_start": uniform_start,
            "discount": discount,
            "discount_rate": discount_rate,
            "sets": sets,
            "terminal_cost": terminal_cost,
        }
        reading = {"log": log, "state_columns": state_columns}
        given = {name: value for name, value in (options | reading).items() if value is not None}
        parts = table_parts(
            Table.from_frame(frame), target=target, forbidden=forbidden, cost=cost, given=given
        )
        return cls._assembled(**parts, **options, normalize=normalize, coordinates=coordinates)

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        cost: Any = None,
        *,
        upper: Any = None,
        reward: Any = None,
        layout: Literal["quantecon", "pymdptoolbox", "action-last"] | None = None,
        pair_state: Any = None,
        actions: Any = None,
        resources: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> MDP:
        """A model from arrays. A row of zeros is an action that the state does not have.

        Args:
            transitions: Dense (states, actions, states), or (pairs, states) with `pair_state`.
            cost: (states, actions), (states,), one for each pair, or shaped like the transitions. It is
                minimised, in every layout.
            upper: For intervals, the upper ends, shaped like `transitions`, which then are the lower ends.
            reward: The resource "reward". Without `cost`, the cost is minus the reward.
            layout: "quantecon" also takes a reward of −inf for a missing action. "pymdptoolbox" takes
                one (states, states) matrix for each action, and "action-last" (states, states, actions).
            actions: A label for each action, or for each pair if `pair_state` is given.
            resources: Further amounts by name, each shaped like the cost.
            **options: `target`, `forbidden`, `start`, `uniform_start`, `discount`, `discount_rate`,
                `normalize`, `sets`, `terminal_cost` and `coordinates` as in `read`; `states`, which are the
                labels; and `description`.
        """
        parts = array_parts(
            transitions,
            cost,
            upper=upper,
            reward=reward,
            layout=layout,
            pair_state=pair_state,
            actions=actions,
            resources=resources,
            states=options.pop("states", None),
        )
        parts["notes"] += options.pop("notes", ())
        return cls._assembled(**parts, **options)

    @classmethod
    def from_function(
        cls,
        start: Any,
        successors: Successors,
        *,
        target: Any = None,
        forbidden: Any = None,
        uniform_start: bool = False,
        discount: float | str | None = None,
        discount_rate: float | str | None = None,
        normalize: bool = False,
        max_states: int = MAX_STATES,
        sets: Mapping[str, Any] | None = None,
        terminal_cost: Any = None,
        coordinates: Any = None,
    ) -> MDP:
        """A model of the states that `start` can reach.

        Args:
            start: A state, a list of states, or {state: weight}.
            successors: From a state to {action: {"cost": ..., "next": ..., "resources": ...}}, as in a
                JSON model, with "reward" beside "cost" or in its place. "next" may also be a list of
                (state, probability), in which repeats add up; or of {"state": ..., "probability": ...,
                "cost": ...}, whose amounts add to the action's. An interval is (low, high).
            target, forbidden: A state, a list or set of states, or a predicate on states.
            uniform_start: Start with equal chance in each state that is found and does not stop.
            max_states: Exploring more states than this is an error.
            sets: {name: states}, each given like `target`.
            terminal_cost: {state or set: amount}, added to the cost of a run that ends there.
            coordinates: For plots: a function from a state to its point or None, or {state: point}.
        """
        parts = explored_parts(
            start,
            successors,
            target=target,
            forbidden=forbidden,
            max_states=max_states,
            sets=sets,
            terminal_cost=terminal_cost,
            coordinates=coordinates,
        )
        if uniform_start:
            parts |= {"start": None, "uniform_start": True}
        return assembled(cls, **parts, discount=discount, discount_rate=discount_rate, normalize=normalize)

    @classmethod
    def _assembled(cls, *, source_amounts: SourceAmounts, **parts: Any) -> MDP:
        return with_unpaid(assembled(cls, **parts), source_amounts)

    def _twin(self, pair: int) -> str:
        siblings = np.flatnonzero(self.pair_state == self.pair_state[pair]).tolist()
        action = indexed(self).action
        state = self.states[self.pair_state[pair]]
        return look_alike(action(pair), map(action, siblings)) or look_alike(state, self.states)

    def __repr__(self) -> str:
        return (
            f"MDP({len(self.states):,} states, {len(self.cost):,} pairs, "
            f"{self._is_target.sum():,} target, {self._is_forbidden.sum():,} forbidden)"
        )

    def _repr_html_(self) -> str:
        def some(which: Mask) -> str:
            names = listed_states(indexed(self), np.flatnonzero(which), most=5)
            return f"{which.sum():,}: {names}" if names else "none"

        rows = [
            (
                "size",
                f"{len(self.states):,} states, {len(self.cost):,} pairs",
            ),
            ("transitions", f"{self.transitions.nnz:,}"),
            *([("probabilities", "within intervals")] if self._intervals else []),
            *([("estimated from", self._observations.extent)] if self._observations else []),
            *([("variables", listed(self._origin.variables, 30))] if self._origin.variables else []),
            ("target", some(self._is_target)),
            ("forbidden", some(self._is_forbidden)),
            ("start", some(self._start > 0) if self._start_given else "not given"),
            ("resources", listed(self.resources) or "none"),
            *((f"set {name}", some(members)) for name, members in list(self._sets.items())[:8]),
            *([("terminal cost", some(self._terminal_cost != 0))] if self._terminal_cost.any() else []),
            ("discount", f"{self.discount:g}"),
        ]
        return summary_table(
            self.description[:200] or "MDP", [*rows, *(("note", note) for note in self.notes)]
        )


def assembled(
    kind: type[MDP] = MDP,
    /,
    steps: Steps | None = None,
    outcomes: Transitions | None = None,
    ends: interval_ends.Ends | None = None,
    **parts: Any,
) -> MDP:
    """The model with these arguments. With observed `steps`, or with `outcomes`, the amounts are by those.

    Steps also stand for the transitions. Intervals' `ends` are by outcome, or else by stored transition.
    """
    if ends is not None:
        mdp = _with_ends(kind, outcomes, ends, parts)
    elif steps is not None:
        parts, observations = estimated_parts(steps, parts)
        mdp = kind(**parts)
        vars(mdp)["_observations"] = observations
    elif outcomes is not None:
        mdp = kind(**mean_parts(outcomes, parts))
        pairs = arguments.kept_pairs(np.asarray(parts["pair_state"]), mdp._is_running)
        vars(mdp)["_outcomes"] = kept_outcomes(outcomes, parts, pairs)
    else:
        mdp = kind(**parts)
    return mdp


def _with_ends(
    kind: type[MDP], outcomes: Transitions | None, ends: interval_ends.Ends, parts: dict[str, Any]
) -> MDP:
    """The intervals' errors need the names of the pairs, which come from the same model with plain loops."""
    moves, owner = outcomes or Transitions.of(parts["transitions"]), np.asarray(parts["pair_state"])
    size, pairs = parts["transitions"].shape[1], np.arange(len(owner))
    loops = Transitions(pairs, owner, np.ones(len(owner)), len(owner)).matrix(size)
    index = StateIndex(arguments.state_labels(parts.get("states"), size))
    stops = np.bincount(owner, minlength=size) == 0
    for role in ("target", "forbidden"):
        stops[index.indices(parts.get(role), f"{role} state")] = True
    names = indexed(
        MDP(
            transitions=loops,
            pair_state=owner,
            target=stops,
            states=index.labels,
            actions=parts.get("actions"),
        )
    )
    kept = arguments.kept_pairs(owner, names.is_running)

    def name(pair: int) -> str:
        return names.pair_name(int(np.argmax(kept == pair)))

    moves, ends = interval_ends.checked(moves, ends, kept, name, lambda state: quoted(names.states[state]))
    parts["transitions"] = moves.matrix(size)
    mdp = assembled(kind, outcomes=outcomes and moves, **parts)
    _set_intervals(mdp, moves, ends, kept)
    return mdp


def _set_intervals(mdp: MDP, moves: Transitions, ends: interval_ends.Ends, kept: Ints) -> None:
    if mdp._outcomes is not None and (ends.lower < ends.upper).any():
        # This refuses outcomes that share a successor, and so an interval, but differ in their amounts.
        vars(mdp)["_outcomes"] = indexed(mdp).transition_amounts
    vars(mdp)["_intervals"] = interval_ends.by_entry(moves, ends, kept, mdp.transitions)


def with_margin(
    mdp: MDP, margin: float | str | None = None, relative_margin: float | str | None = None
) -> MDP:
    """The interval model in which each probability that is not 0 is widened."""
    if margin is None and relative_margin is None:
        return mdp
    if (own := indexed(mdp)).intervals is not None:
        raise ModelError("the model has intervals already. Leave out --margin and --relative-margin.")
    if own.is_estimate:
        raise ModelError(
            "a margin round an estimate from observations guarantees nothing. Leave it out; or pass "
            f"{TRUST}, to take the estimate as the nominal model."
        )
    ends, moves = (
        interval_ends.widened(mdp.transitions.data, margin, relative_margin),
        Transitions.of(mdp.transitions),
    )
    changed = copy.copy(mdp)
    vars(changed).update(_observations=None, _outcomes=own.own_outcomes)
    _set_intervals(changed, moves, ends, np.arange(len(mdp.cost)))
    return changed


def with_probabilities(mdp: MDP, chances: Floats) -> MDP:
    """The ordinary model in which nature has picked these, one for each stored transition."""
    own = indexed(mdp)
    moves = dataclasses.replace(Transitions.of(mdp.transitions), probabilities=chances)
    cost, resources = own.transition_amounts.cost, own.transition_amounts.resources
    changed = copy.copy(mdp)
    vars(changed).update(
        transitions=moves.matrix(len(mdp.states)),
        cost=moves.expected(cost),
        resources=MappingProxyType({name: moves.expected(x) for name, x in resources.items()}),
        _outcomes=Outcomes.of(moves, cost, resources),
        _intervals=None,
    )
    changed.transitions.eliminate_zeros()
    changed._freeze()
    return changed


def _dynamics(mdp: Indexed) -> dict[str, Any]:
    """The arguments of `assembled` that give the model's transitions and amounts."""
    source = mdp.observations or (mdp.transition_amounts if mdp.intervals else mdp.outcomes) or mdp
    cost = NoCost(mdp.cost_fault) if mdp.cost_fault else NamedCost(mdp.cost_name, source.cost)
    amounts = {"cost": cost, "resources": source.resources}
    if (seen := mdp.observations) is None:
        return amounts | {
            "transitions": mdp.transitions,
            "pair_state": mdp.pair_state,
            "actions": mdp.actions,
            "outcomes": source.moves if isinstance(source, Outcomes) else None,
            "ends": mdp.intervals
            and interval_ends.Ends(mdp.intervals.lower, mdp.intervals.upper, has_nominal=True),
        }
    actions = Coded(mdp.actions.codes[seen.pair], mdp.actions.names)
    steps = Steps(mdp.pair_state[seen.pair], actions, seen.successor, seen.count, seen.episodes)
    return amounts | {"steps": steps}


def believed(mdp: MDP, trust_estimate: bool = True) -> MDP:
    """With `trust_estimate`, the model whose estimated probabilities count as the true ones."""
    if not trust_estimate or (seen := indexed(mdp).observations) is None or seen.is_trusted:
        return mdp
    changed = copy.copy(mdp)
    vars(changed)["_observations"] = dataclasses.replace(seen, is_trusted=True)
    return changed


def extended(mdp: MDP, sets: Any, terminal_cost: Any) -> MDP:
    """As `replace` with these two alone, but the large arrays are shared and not checked again."""
    if sets is None and terminal_cost is None:
        return mdp
    changed = copy.copy(mdp)
    changed._add(sets, terminal_cost)
    return changed


def with_unpaid(mdp: MDP, source: SourceAmounts, among: Mask | None = None) -> MDP:
    """`among` are the stopping states whose rows the source still has; by default, all."""
    unpaid = unpaid_states(indexed(mdp), source, ~mdp._is_running if among is None else among)
    if not unpaid.any():
        return mdp
    changed = copy.copy(mdp)
    vars(changed)["_unpaid"] = mdp._unpaid | unpaid
    changed._freeze()
    return changed


def read_from(mdp: MDP, source: object) -> MDP:
    """The model with its file's name in the error that a missing cost will raise."""
    if not mdp._cost_fault:
        return mdp
    changed = copy.copy(mdp)
    vars(changed)["_cost_fault"] = f"{source}: {mdp._cost_fault}"
    return changed


def with_origin(mdp: MDP, origin: Origin) -> MDP:
    """While no start is given, a run begins in one of the file's initial states, if it has several."""
    changed = copy.copy(mdp)
    vars(changed)["_origin"] = origin
    if origin.initial is not None and not mdp._start_given:
        vars(changed)["_start"] = origin.initial / origin.initial.sum()
        changed._freeze()
    return changed


def with_step_limit(mdp: MDP, steps: int | None) -> MDP:
    changed = copy.copy(mdp)
    vars(changed)["_step_limit"] = steps
    return changed


def indexed(mdp: MDP) -> Indexed:
    """The view of a model that the other packages work on."""
    if not isinstance(mdp, MDP):
        raise ModelError(f"the model is a {type(mdp).__name__}, not an MDP. Load it with `read` first.")
    parts: dict[str, Any] = {name.removeprefix("_"): part for name, part in vars(mdp).items()}
    parts["resources"] = dict(mdp.resources)  # a read-only mapping cannot be pickled
    return Indexed(**parts)
