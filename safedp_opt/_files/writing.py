"""What the model writers share: names as text, and the choices state by state."""

import itertools
import shlex
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Mask
from safedp_opt._model.validation import check_distinct_actions

MOST_OPTIONS = 12
_STATES_AT_ONCE = 10_000


class Choice(NamedTuple):
    action: int
    """The code of its name."""
    amounts: list[float]
    """The cost, then each resource."""
    successors: list[int]
    probabilities: list[float]


def names_as_text(mdp: Indexed) -> tuple[list[str], Coded, list[str]]:
    """The states, the action of each pair, and a note if any label was not text."""
    states = list(map(str, mdp.states))
    if len(set(states)) < len(states):
        twice = Counter(states).most_common(1)[0][0]
        raise ModelError(f"two states are both written {quoted(twice)}. Rename one.")
    texts = Coded.of(map(str, mdp.actions.names))
    actions = Coded(texts.codes[mdp.actions.codes], texts.names)
    check_distinct_actions(mdp.pair_state, actions.codes, mdp.pair_name)
    plain = _are_plain(mdp.states) and _are_plain(mdp.actions.names)
    return states, actions, [] if plain else ["Labels are written as text, and come back as text."]


def start_by_name(mdp: Indexed, states: list[str]) -> dict[str, float] | None:
    if not mdp.start_given:
        return None
    return {states[i]: float(mdp.start[i]) for i in np.flatnonzero(mdp.start)}


def stated(mdp: Indexed, states: list[str]) -> dict[str, Any]:
    """The arguments of `MDP` for which a model checker's format has no place."""
    parts: dict[str, Any] = {"start": start_by_name(mdp, states), "discount": mdp.discount}
    if mdp.cost_fault:
        parts["cost"] = None
    if mdp.description:
        parts["description"] = mdp.description
    if mdp.states != range(len(states)):
        parts["states"] = states
    return parts


def labels(mdp: Indexed, notes: list[str]) -> dict[str, Mask]:
    """A model checker's labels: the start, the stopping sets and the named sets."""
    masks = {"init": mdp.start > 0, "target": mdp.is_target, "forbidden": mdp.is_forbidden}
    for name, members in mdp.sets.items():
        label = name
        if name == "init" and (members != masks["init"]).any():
            while label in mdp.sets:
                label += "_"
            notes.append(f"The set 'init' is labelled {quoted(label)}, since 'init' marks the start.")
        masks[label] = members
    return masks


def terminal_cost_by_name(mdp: Indexed, states: list[str]) -> dict[str, float]:
    return {states[i]: float(mdp.terminal_cost[i]) for i in np.flatnonzero(mdp.terminal_cost)}


def terminal_cost_lost(mdp: Indexed, states: list[str]) -> list[str]:
    options = (
        f"--terminal-cost {shlex.quote(f'{states[i]}={mdp.terminal_cost[i]}')}"
        for i in np.flatnonzero(mdp.terminal_cost)
    )
    return [f"The terminal costs are left out. {remedy(options)}"] if mdp.terminal_cost.any() else []


def remedy(options: Iterable[str]) -> str:
    """The options that bring back what a file lacks, unless they are too many to type."""
    first = list(itertools.islice(options, MOST_OPTIONS + 1))
    if not 0 < len(first) <= MOST_OPTIONS:
        return "Give them again when reading it, or write JSON, which holds them."
    return f"Read it with: {' '.join(first)}"


def coordinates_lost(mdp: Indexed) -> list[str]:
    return [] if mdp.coordinates is None else ["The states' map coordinates are left out; JSON holds them."]


def variables_lost(mdp: Indexed) -> list[str]:
    names = listed(mdp.origin.variables)
    return [f"The states' variables are left out: {names}. UMB holds them."] if names else []


def choices_by_state(mdp: Indexed) -> Iterator[list[Choice]]:
    """One list for each state, empty where the process stops."""
    firsts = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1))
    for state in range(0, len(mdp.states), _STATES_AT_ONCE):
        bounds = firsts[state : state + _STATES_AT_ONCE + 1]
        pairs = slice(bounds[0], bounds[-1])
        rows = mdp.transitions[pairs]
        ends, successors, probabilities = rows.indptr.tolist(), rows.indices.tolist(), rows.data.tolist()
        amounts = np.column_stack([values[pairs] for values in (mdp.cost, *mdp.resources.values())]).tolist()
        choices = [
            Choice(
                action, amounts[k], successors[ends[k] : ends[k + 1]], probabilities[ends[k] : ends[k + 1]]
            )
            for k, action in enumerate(mdp.actions.codes[pairs].tolist())
        ]
        yield from (choices[a:b] for a, b in itertools.pairwise((bounds - bounds[0]).tolist()))


def _are_plain(labels: Sequence[Hashable]) -> bool:
    """Text and whole numbers are found again by either spelling."""
    return all(issubclass(kind, str | int | np.integer) for kind in set(map(type, labels)))
