"""What the model writers share: names as text, and the choices state by state."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._files.labelled import self_loops
from safedp_opt._model import unpaid
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.origin import Choices
from safedp_opt._model.types import Floats, Mask, sp
from safedp_opt._model.validation import check_distinct_actions

_STATES_AT_ONCE = 10_000


class Choice(NamedTuple):
    action: int
    """The code of its name."""
    amounts: list[float]
    """The cost, then each resource."""
    successors: list[int]
    probabilities: list[Any]
    """Numbers, or for intervals [low, high]."""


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


def check_can_be_written(mdp: Indexed) -> None:
    """No format holds a step limit, or the amounts on stopping states."""
    if mdp.step_limit is not None:
        raise ModelError(
            f"no file holds the environment's limit of {mdp.step_limit:,} steps. Build the model from "
            f"env.unwrapped, and pass horizon={mdp.step_limit} with each question."
        )
    if mdp.unpaid.any():
        states = listed(mdp.labels(mdp.unpaid))
        raise ModelError(f"the copy would lack the amounts on {states}, where the run stops. {unpaid.REMEDY}")


def check_fits_own_format(mdp: Indexed) -> None:
    """JSON and CSV have no place for two things that a model checker's file can say."""
    if mdp.origin.cut is not None:
        roles = [role for role, mask in _stopping(mdp).items() if (mask & mdp.origin.cut).any()]
        raise ModelError(
            f"the model goes on after the states labelled {listed(roles)}, and this format would lose that "
            "part. Write .umb or .drn, which keep it; or stop there, by reading the model with "
            f"{' '.join(f'--{role} {role}' for role in roles)}."
        )
    if _has_open_start(mdp):
        raise ModelError(
            "the model has several initial states without weights, which this format cannot say. Write .umb "
            "or .drn; or choose one with --start, or make them equally likely with --start init."
        )


def _has_open_start(mdp: Indexed) -> bool:
    return mdp.origin.initial is not None and not mdp.start_given


def _stopping(mdp: Indexed) -> dict[str, Mask]:
    return {"target": mdp.is_target, "forbidden": mdp.is_forbidden}


def _idle_labels(mdp: Indexed) -> dict[str, Mask]:
    """The file's labels `target` and `forbidden`, where the model was read so as not to stop at them."""
    stopping = _stopping(mdp)
    return {role: mask for role, mask in mdp.origin.labels.items() if mask.any() and not stopping[role].any()}


def stated(mdp: Indexed, states: list[str]) -> dict[str, Any]:
    """What a model checker's format has no place for."""
    parts: dict[str, Any] = {} if _has_open_start(mdp) else {"start": start_by_name(mdp, states)}
    parts["discount"] = mdp.discount
    if mdp.cost_fault:
        parts["cost"] = None
    if mdp.description:
        parts["description"] = mdp.description
    if mdp.states != range(len(states)):
        parts["states"] = states
    if mdp.terminal_cost.any():
        parts["terminal_cost"] = terminal_cost_by_name(mdp, states)
    if mdp.origin.means:
        parts["means"] = mdp.origin.means
    if mdp.origin.reward_order:
        parts["reward_order"] = mdp.origin.reward_order
    # The label `init` marks the start, and DRN cannot record a label that holds in no state.
    if sets := {name: mask for name, mask in mdp.sets.items() if name == "init" or not mask.any()}:
        parts["sets"] = {name: [states[i] for i in np.flatnonzero(mask)] for name, mask in sets.items()}
    return parts | {role: [] for role in _idle_labels(mdp)}


def unseen_by_storm(mdp: Indexed, place: str) -> list[str]:
    """Notes on what `stated` keeps in `place`, and changes an answer."""
    kept = {
        "The discount is": mdp.discount != 1,
        "The start weights are": mdp.start_given and (mdp.start > 0).sum() > 1,
        "The terminal costs are": mdp.terminal_cost.any(),
    }
    notes = [f"{what} kept in {place}, which Storm ignores." for what, applies in kept.items() if applies]
    if means := mdp.origin.means:
        notes.append(f"Each action has only its mean of {listed(means)}. For tails, write JSON or CSV.")
    return notes


def labels(mdp: Indexed) -> dict[str, Mask]:
    """A model checker's labels: the start, the stopping sets and the named sets."""
    sets = {name: mask for name, mask in mdp.sets.items() if name != "init"}
    return {"init": mdp.start > 0, **_stopping(mdp), **_idle_labels(mdp), **sets}


def rewards(mdp: Indexed) -> dict[str, Floats]:
    """A model checker's reward models. The cost comes first, under its own name if it has one."""
    if "" in mdp.resources:
        raise ModelError("a resource has an empty name, which this format cannot hold. Rename it.")
    name = mdp.cost_name or "cost"
    while name in mdp.resources:
        name += "_"
    return {**({} if mdp.cost_fault else {name: mdp.cost}), **mdp.resources}


def with_choices_everywhere(mdp: Indexed, actions: Coded) -> Indexed:
    """The model with these names for its actions, and with a choice in every state, as a checker needs.

    A stopping state gets back the choices that its file gave it, or else a self-loop whose name is None.
    Storm takes one amount for each choice, so those that depend on the outcome are marked as means.
    """
    blocks = [Choices(mdp.transitions, mdp.pair_state, actions, mdp.cost, mdp.resources)]
    has_none = ~mdp.is_running
    if (kept := mdp.origin.cut_choices) is not None:
        has_none[kept.pair_state] = False
        blocks.append(replace(kept, actions=Coded(kept.actions.codes, list(map(str, kept.actions.names)))))
    stopped = np.flatnonzero(has_none)
    unnamed, zeros = Coded(np.zeros_like(stopped), [None]), np.zeros(len(stopped))
    loops = self_loops(stopped, len(mdp.states))
    blocks.append(Choices(loops, stopped, unnamed, zeros, dict.fromkeys(mdp.resources, zeros)))

    pair_state = np.concatenate([block.pair_state for block in blocks])
    order = np.argsort(pair_state, kind="stable")
    names = Coded.of(name for block in blocks for name in block.actions.names)
    firsts = np.cumsum([0, *(len(block.actions.names) for block in blocks)])
    codes = np.concatenate([block.actions.codes + firsts[k] for k, block in enumerate(blocks)])
    transitions = sp.vstack([block.transitions for block in blocks], format="csr")[order]
    transitions.sum_duplicates()  # a file may list successors in any order
    return replace(
        mdp,
        origin=replace(mdp.origin, means=_names_of_means(mdp)),
        transitions=transitions,
        pair_state=pair_state[order],
        actions=Coded(names.codes[codes[order]], names.names),
        cost=np.concatenate([block.cost for block in blocks])[order],
        resources={
            name: np.concatenate([block.resources[name] for block in blocks])[order] for name in mdp.resources
        },
    )


def _names_of_means(mdp: Indexed) -> tuple[str, ...]:
    """Among the model checker's reward models."""
    lost, outcomes = mdp.only_means, mdp.own_outcomes
    if outcomes is not None:
        by_outcome = [("cost", outcomes.cost), *outcomes.resources.items()]
        lost += [name for name, amounts in by_outcome if outcomes.moves.varies(amounts).any()]
    own = [*([] if mdp.cost_fault else ["cost"]), *mdp.resources]
    return tuple(name for name, known in zip(rewards(mdp), own, strict=True) if known in lost)


def terminal_cost_by_name(mdp: Indexed, states: list[str]) -> dict[str, float]:
    return {states[i]: float(mdp.terminal_cost[i]) for i in np.flatnonzero(mdp.terminal_cost)}


def coordinates_lost(mdp: Indexed) -> list[str]:
    return [] if mdp.coordinates is None else ["The states' map coordinates are left out; JSON holds them."]


def variables_lost(mdp: Indexed) -> list[str]:
    names = listed(mdp.origin.variables)
    return [f"The states' variables are left out: {names}. UMB holds them."] if names else []


def nominal_lost(mdp: Indexed) -> list[str]:
    if mdp.intervals is None or np.allclose(mdp.intervals.centre(), mdp.transitions.data, atol=0):
        return []
    return [
        "The nominal probabilities will be the intervals' centres; CSV holds them. The worst case is the "
        "same."
    ]


def choices_by_state(mdp: Indexed) -> Iterator[list[Choice]]:
    """One list for each state, empty where the process stops."""
    firsts = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1))
    chances, offsets = mdp.as_written(mdp.transitions.data), mdp.transitions.indptr
    for state in range(0, len(mdp.states), _STATES_AT_ONCE):
        bounds = firsts[state : state + _STATES_AT_ONCE + 1]
        pairs = slice(bounds[0], bounds[-1])
        rows = mdp.transitions[pairs]
        ends, successors = rows.indptr.tolist(), rows.indices.tolist()
        probabilities = chances[offsets[bounds[0]] : offsets[bounds[-1]]].tolist()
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
