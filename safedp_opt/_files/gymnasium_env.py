"""A model from a Gymnasium environment that lists its transitions, as the toy-text ones do."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from safedp_opt._files.gymnasium_layers import Layers, is_a
from safedp_opt._model.coordinates import coordinates_of
from safedp_opt._model.errors import ModelError, listed, unknown
from safedp_opt._model.labels import StateIndex
from safedp_opt._model.mdp import MDP, assembled, with_step_limit
from safedp_opt._model.sets import by_name, members_mask
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._model.validation import start_weights

_FALL_REWARD = -100
_END = -1
"""The successor of a step that ends the episode in no state."""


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
    uniform_start: bool = False,
    discount: float | str | None = None,
    discount_rate: float | str | None = None,
    sets: Mapping[str, Any] | None = None,
    terminal_cost: Any = None,
    coordinates: Any = None,
) -> MDP:
    """A model of an environment with a transition table `P`, such as FrozenLake, CliffWalking or Taxi.

    States are the integer observations and actions the integer actions. An episode that terminates
    without a forbidden event has reached the target. A wrapper that may change the moves or the rewards is
    refused. The model remembers a step limit, and a question is refused if its policy may run past that.

    Args:
        env: The environment, or its table alone. Of several tables, the outermost wrapper's counts.
        forbidden: States, or a predicate `(state, action, next_state, reward)` whose transitions lead to
            an added state "forbidden". By default, FrozenLake's holes and CliffWalking's falls.
        cost: "reward" for minus the reward, or "steps" for 1 a step. Either way the reward is
            also the resource "reward".
        start: By default, the environment's own `initial_state_distrib` or `isd`.
        uniform_start, discount, discount_rate: As in `read`.
        sets: {name: observations} for `reach`: one, a list, a mask, or a predicate on observations.
        terminal_cost: {state or set: amount}, added to the cost of a run that ends there.
        coordinates: For plots, as in `read`, by observation. By default, the map's rows and columns.
    """
    if cost not in ("reward", "steps"):
        raise unknown("cost", cost, ("reward", "steps"))
    layers = Layers.of(env)
    size, outcomes = _outcomes(layers.table)
    layers.require_faithful_table()
    notes, observations = layers.notes(), StateIndex(range(size))
    if start is None and not uniform_start:
        start = layers.start(size, notes)
    weights = start_weights(start, observations, np.ones(size, dtype=bool))
    # A map says nothing of a wrapper's table with other states.
    core = layers.core if size == len(getattr(layers.core, "P", ())) else None

    is_forbidden, is_event = _forbidden(core, outcomes, observations, forbidden)
    is_target = _terminal_states(outcomes, weights if start is not None else None, size) & ~is_forbidden
    stops = is_target | is_forbidden
    goes_on, in_state = ~stops[outcomes.state], outcomes.successor != _END
    # An episode can also end on a move into a state in which other episodes go on.
    is_done = outcomes.terminated & ~(in_state & stops[outcomes.successor]) & ~is_event
    added = {"done": is_done, "forbidden": is_event}
    states: list[Hashable] = list(range(size))
    successor = np.maximum(outcomes.successor, 0)  # no pair that is kept is left with _END
    for name, ending in added.items():
        if (ending & goes_on).any():
            successor[ending] = len(states)
            states.append(name)

    keys, pair = np.unique(np.column_stack([outcomes.state, outcomes.action]), axis=0, return_inverse=True)
    moves = Transitions(pair.ravel(), successor, outcomes.probability, len(keys))
    if cost == "reward":
        notes.append("The cost is minus the environment's reward.")
    if not ((in_state & is_forbidden[outcomes.successor]) | is_event)[goes_on].any():
        advice = "Pass forbidden= to say which are." if forbidden is None else "None matches what was given."
        notes.append(f"No transition is forbidden. {advice}")
    entered = np.bincount(successor[goes_on], minlength=size)[:size] > 0
    if (holes := np.flatnonzero(_holes(core) & is_target & entered)).size:
        notes.append(f"The holes {listed(holes)} are not forbidden, so ending in one counts as a success.")
    points = _map(core) if coordinates is None else coordinates_of(coordinates, observations)
    extra = states[size:]
    mdp = assembled(
        outcomes=moves,
        transitions=moves.matrix(len(states)),
        pair_state=keys[:, 0],
        actions=keys[:, 1],
        cost=0.0 - outcomes.reward if cost == "reward" else np.ones(len(successor)),
        resources={"reward": outcomes.reward},
        sets={name: _in_model(members, observations) for name, members in by_name(sets).items()},
        terminal_cost=terminal_cost,
        states=states if extra else None,
        target=np.append(is_target, np.array([name == "done" for name in extra], dtype=bool)),
        forbidden=np.append(is_forbidden, np.array([name == "forbidden" for name in extra], dtype=bool)),
        start=None if start is None else np.pad(weights, (0, len(extra))),
        uniform_start=uniform_start,
        discount=discount,
        discount_rate=discount_rate,
        description=getattr(
            getattr(env, "spec", None), "id", type(layers.core).__name__ * bool(layers.layers)
        ),
        notes=notes,
        coordinates=None
        if points is None
        else np.pad(points, ((0, len(extra)), (0, 0)), constant_values=np.nan),
    )
    return with_step_limit(mdp, layers.step_limit)


def _in_model(members: Any, observations: StateIndex) -> Any:
    """A predicate or a mask speaks of observations, and knows nothing of the added states."""
    is_mask = (
        isinstance(members, list | np.ndarray)
        and len(members) == len(observations.labels)
        and all(isinstance(member, bool | np.bool_) for member in members)
    )
    return np.flatnonzero(members_mask(members, observations)) if callable(members) or is_mask else members


def _outcomes(table: Any) -> tuple[int, _Outcomes]:
    """The number of states, and what can happen in them. An entry for the end itself is no state."""
    lists_end = isinstance(table, Mapping) and _END in table
    try:
        size = len(table) - lists_end
        rows = [
            (state, action, _END if successor is None else successor, probability, reward, terminated)
            for state in range(size)
            for action, outcomes in (
                table[state].items() if hasattr(table[state], "items") else enumerate(table[state])
            )
            for probability, successor, reward, terminated in outcomes
            if probability != 0
        ]
        kinds = (np.intp, np.intp, np.intp, float, float, bool)
        found = _Outcomes(*map(np.array, zip(*rows, strict=True), kinds))
    except (TypeError, ValueError, LookupError, OverflowError) as error:
        raise ModelError(
            "P[state][action] must list (probability, next_state, reward, terminated), "
            "for the states 0, 1, 2, ... and whole-number actions."
        ) from error
    ends = found.successor == _END
    lost = (found.successor < _END) | (found.successor >= size) | (ends & ~found.terminated)
    if lost.any():
        k = int(np.argmax(lost))
        raise ModelError(
            f"P[{found.state[k]}][{found.action[k]}] leads to {found.successor[k]}, a state outside 0 to "
            f"{size - 1}. List every state in P; only a step that is terminated may lead to -1."
        )
    return size, found


def _holes(core: Any) -> Mask:
    return np.asarray(core.desc.ravel() == b"H" if is_a(core, "FrozenLakeEnv") else False)


def _forbidden(core: Any, outcomes: _Outcomes, observations: StateIndex, given: Any) -> tuple[Mask, Mask]:
    """The forbidden states, and the forbidden outcomes."""
    states = np.zeros(len(observations.labels), dtype=bool)
    events = np.zeros(len(outcomes.state), dtype=bool)
    if callable(given):
        columns = (outcomes.state, outcomes.action, outcomes.successor, outcomes.reward)
        events[:] = [bool(holds) for holds in map(given, *(column.tolist() for column in columns))]
    elif given is not None:
        names = [given] if isinstance(given, int | np.integer) else given
        if isinstance(names, list | tuple | set) and _END in names and _END in outcomes.successor:
            events[:], given = outcomes.successor == _END, [name for name in names if name != _END]
        states[observations.indices(given, "forbidden state")] = True
    elif is_a(core, "CliffWalkingEnv"):
        own = _outcomes(core.P)[1]  # a wrapper's table may have other rewards
        if not all(map(np.array_equal, own[:3], outcomes[:3])):
            raise ModelError(
                "the wrapper's table has other moves than CliffWalking's, so it does not show which steps "
                "are falls. Pass forbidden=, such as a predicate on (state, action, next_state, reward)."
            )
        events[:] = own.reward == _FALL_REWARD
    else:
        states[:] = _holes(core)
    return states, events


def _terminal_states(outcomes: _Outcomes, start: Floats | None, size: int) -> Mask:
    """The states in which episodes end, and in which none from the start goes on."""
    going = ~outcomes.terminated
    terminal = np.zeros(size, dtype=bool)
    terminal[outcomes.successor[outcomes.terminated & (outcomes.successor != _END)]] = True
    sources = np.flatnonzero(~terminal if start is None else start)
    if not sources.size:  # an episode must begin somewhere: wherever a step does something
        sources = np.unique(outcomes.state[(outcomes.successor != outcomes.state) | (outcomes.reward != 0)])
    tails = np.append(outcomes.state[going], np.full(len(sources), size))  # one root before the start
    heads = np.append(outcomes.successor[going], sources)
    graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1))
    terminal[sp.csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]] = False
    return terminal


def _map(core: Any) -> Floats | None:
    if not (is_a(core, "FrozenLakeEnv") or is_a(core, "CliffWalkingEnv")):
        return None
    rows, columns = core.desc.shape if is_a(core, "FrozenLakeEnv") else core.shape
    return np.column_stack(np.divmod(np.arange(rows * columns), columns)).astype(float)
