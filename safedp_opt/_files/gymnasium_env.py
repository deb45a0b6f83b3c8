"""A model from a Gymnasium environment that lists its transitions, as the toy-text ones do."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from safedp_opt._model.builders.transitions import Transitions
from safedp_opt._model.errors import ModelError, listed, unknown
from safedp_opt._model.imports import require
from safedp_opt._model.labels import StateIndex
from safedp_opt._model.mdp import MDP
from safedp_opt._model.sets import by_name, members_mask
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._model.validation import start_weights

"""Of state, action, next state and reward."""

_FALL_REWARD = -100


class _Outcomes(NamedTuple):
    """One entry for each outcome that the environment lists."""

    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    terminated: Mask


def from_gymnasium(
    env: Any,
    forbidden: Any = None,
    cost: Literal["reward", "steps"] = "reward",
    *,
    start: Any = None,
    discount: float | str = 1.0,
    sets: Mapping[str, Any] | None = None,
    terminal_cost: Any = None,
) -> MDP:
    """A model of an environment with a transition table `P`, such as FrozenLake, CliffWalking or Taxi.

    States are the integer observations and actions the integer actions. An episode that terminates
    without a forbidden event has reached the target.

    Args:
        forbidden: States, or a predicate `(state, action, next_state, reward)` whose transitions lead to
            an added state "forbidden". By default, FrozenLake's holes and CliffWalking's falls.
        cost: "reward" for minus the reward, or "steps" for 1 a step. Either way the reward is
            also the resource "reward".
        start: By default, the environment's own start distribution.
        sets: {name: observations} for `reach`: one, a list, a mask, or a predicate on observations.
        terminal_cost: {state or set: amount}, added to the cost of a run that ends there.
    """
    if cost not in ("reward", "steps"):
        raise unknown("cost", cost, ("reward", "steps"))
    core, notes = _unwrapped(env)
    size = len(core.P)
    outcomes = _outcomes(core.P)
    observations = StateIndex(range(size))
    if start is None:
        start = getattr(core, "initial_state_distrib", None)
        start = None if start is None else np.asarray(start, dtype=float)
    weights = start_weights(start, observations, np.ones(size, dtype=bool))

    is_forbidden, is_event = _forbidden(core, outcomes, observations, forbidden)
    is_target = _terminal_states(outcomes, weights if start is not None else None, size) & ~is_forbidden
    stops = is_target | is_forbidden
    goes_on = ~stops[outcomes.state]
    # An episode can also end on a move into a state in which other episodes go on.
    added = {"done": outcomes.terminated & ~stops[outcomes.successor] & ~is_event, "forbidden": is_event}
    states: list[Hashable] = list(range(size))
    successor = outcomes.successor.copy()
    for name, ending in added.items():
        if (ending & goes_on).any():
            successor[ending] = len(states)
            states.append(name)

    keys, pair = np.unique(np.column_stack([outcomes.state, outcomes.action]), axis=0, return_inverse=True)
    moves = Transitions(pair.ravel(), successor, outcomes.probability, len(keys))
    if cost == "reward":
        notes.append("The cost is minus the environment's reward.")
    if not (is_forbidden[outcomes.successor] | is_event)[goes_on].any():
        notes.append(
            "No transition is forbidden, so every policy has risk 0. Pass forbidden= to say which are."
        )
    extra = states[size:]
    rewards = moves.expected(outcomes.reward)
    return MDP(
        transitions=moves.matrix(len(states)),
        pair_state=keys[:, 0],
        actions=keys[:, 1],
        cost=0.0 - rewards if cost == "reward" else np.ones(len(keys)),
        resources={"reward": rewards},
        sets={name: _in_model(members, observations) for name, members in by_name(sets).items()},
        terminal_cost=terminal_cost,
        states=states if extra else None,
        target=np.append(is_target, np.array([name == "done" for name in extra], dtype=bool)),
        forbidden=np.append(is_forbidden, np.array([name == "forbidden" for name in extra], dtype=bool)),
        start=None if start is None else np.pad(weights, (0, len(extra))),
        discount=discount,
        description=getattr(getattr(env, "spec", None), "id", type(core).__name__),
        notes=notes,
        coordinates=_coordinates(core, len(states)),
    )


def _in_model(members: Any, observations: StateIndex) -> Any:
    """A predicate or a mask speaks of observations, and knows nothing of the added states."""
    is_mask = (
        isinstance(members, list | np.ndarray)
        and len(members) == len(observations.labels)
        and all(isinstance(member, bool | np.bool_) for member in members)
    )
    return np.flatnonzero(members_mask(members, observations)) if callable(members) or is_mask else members


def _unwrapped(env: Any) -> tuple[Any, list[str]]:
    gymnasium = require("gymnasium", "gym", "from_gymnasium")
    core = getattr(env, "unwrapped", env)
    if not hasattr(core, "P"):
        raise ModelError(
            f"{type(core).__name__} has no transition table P. Pass an environment that has one, such as "
            "gymnasium.make('FrozenLake-v1'), or describe the model with MDP.from_function."
        )
    if getattr(core, "fickle_passenger", False):
        raise ModelError("a fickle passenger is not in Taxi's transition table. Use fickle_passenger=False.")
    wrappers = []
    while isinstance(env, gymnasium.Wrapper):
        wrappers.append(env)
        env = env.env
    changing = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper, gymnasium.RewardWrapper)
    notes = []
    if names := [type(wrapper).__name__ for wrapper in wrappers if isinstance(wrapper, changing)]:
        notes.append(f"The model is of the bare environment, without the wrappers {listed(names)}.")
    if any(isinstance(wrapper, gymnasium.wrappers.TimeLimit) for wrapper in wrappers):
        notes.append("The environment's step limit is not part of the model.")
    return core, notes


def _outcomes(table: Any) -> _Outcomes:
    try:
        rows = [
            (state, action, successor, probability, reward, terminated)
            for state in range(len(table))
            for action, outcomes in (
                table[state].items() if hasattr(table[state], "items") else enumerate(table[state])
            )
            for probability, successor, reward, terminated in outcomes
            if probability != 0
        ]
        kinds = (np.intp, np.intp, np.intp, float, float, bool)
        found = _Outcomes(*map(np.array, zip(*rows, strict=True), kinds))
    except (TypeError, ValueError, LookupError) as error:
        raise ModelError(
            "P[state][action] must list (probability, next_state, reward, terminated), "
            "for the states 0, 1, 2, ... and whole-number actions."
        ) from error
    if not 0 <= found.successor.min() <= found.successor.max() < len(table):
        raise ModelError(f"P leads to a state outside 0 to {len(table) - 1}. List every state in P.")
    return found


def _is(core: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(core).__mro__)


def _forbidden(core: Any, outcomes: _Outcomes, observations: StateIndex, given: Any) -> tuple[Mask, Mask]:
    """The forbidden states, and the forbidden outcomes."""
    states = np.zeros(len(observations.labels), dtype=bool)
    events = np.zeros(len(outcomes.state), dtype=bool)
    if callable(given):
        columns = (outcomes.state, outcomes.action, outcomes.successor, outcomes.reward)
        events[:] = [bool(holds) for holds in map(given, *(column.tolist() for column in columns))]
    elif given is not None:
        states[observations.indices(given, "forbidden state")] = True
    elif _is(core, "FrozenLakeEnv"):
        states[:] = core.desc.ravel() == b"H"
    elif _is(core, "CliffWalkingEnv"):
        events[:] = outcomes.reward == _FALL_REWARD
    return states, events


def _terminal_states(outcomes: _Outcomes, start: Floats | None, size: int) -> Mask:
    """The states in which episodes end, and in which none from the start goes on."""
    going = ~outcomes.terminated
    terminal = np.zeros(size, dtype=bool)
    terminal[outcomes.successor[outcomes.terminated]] = True
    sources = np.flatnonzero(~terminal if start is None else start)
    tails = np.append(outcomes.state[going], np.full(len(sources), size))  # one root before the start
    heads = np.append(outcomes.successor[going], sources)
    graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1))
    terminal[sp.csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]] = False
    return terminal


def _coordinates(core: Any, count: int) -> Floats | None:
    if not (_is(core, "FrozenLakeEnv") or _is(core, "CliffWalkingEnv")):
        return None
    rows, columns = core.desc.shape if _is(core, "FrozenLakeEnv") else core.shape
    coordinates = np.full((count, 2), np.nan)
    coordinates[: rows * columns] = np.column_stack(np.divmod(np.arange(rows * columns), columns))
    return coordinates
