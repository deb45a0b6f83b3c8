"""Model checkers' models: numbered states, labels for sets of states, and reward models."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from safedp_opt._files.options import Options
from safedp_opt._files.state_names import LabelMasks, StateNames
from safedp_opt._model.builders.ends import Ends
from safedp_opt._model.costs import NamedCost, NoCost, displaced_cost, names_a_gain, signed, taken_as_cost
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.limits import MOST_CELLS
from safedp_opt._model.mdp import MDP, with_origin
from safedp_opt._model.origin import Choices, Origin
from safedp_opt._model.sets import STOPPING
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp

NO_STOP = "No state stops the process"


@dataclass(frozen=True, eq=False)
class LabelledModel:
    transitions: Sparse
    pair_state: Ints
    """In rising order."""
    actions: Coded
    """Names may repeat within a state; None stands for no name."""
    labels: Mapping[str, Sequence[int] | Ints]
    rewards: Mapping[str, Floats]
    """The state's reward plus the choice's, per pair."""
    notes: tuple[str, ...] = ()
    stated: Mapping[str, Any] = field(default_factory=dict)
    """In a file that we wrote, what the format has no place for. See `stated.py`."""
    origin: Origin = field(default_factory=Origin)
    state_rewards: Mapping[str, Floats] = field(default_factory=dict)
    """By state, for the reward models that have them. Only a state without a choice needs them."""
    branch_rewards: Mapping[str, Floats] = field(default_factory=dict)
    """For the reward models that depend on the outcome: the whole reward of each entry of `transitions`."""
    upper: Floats | None = None
    """In an interval model: the upper end of each entry of `transitions`, which hold the lower ones."""


def unsupported(kind: str) -> ModelError:
    return ModelError(
        f"this is {kind}. Only MDPs and DTMCs in discrete time, whose probabilities are numbers or "
        "intervals, can be read."
    )


def single_rewards(lower: Floats, upper: Floats) -> Floats:
    """An interval model's file writes each reward as an interval too."""
    if (wide := np.flatnonzero(lower != upper)).size:
        raise ModelError(
            f"a reward is the interval [{lower[wide[0]]:g}, {upper[wide[0]]:g}], but only probabilities may "
            "be intervals. Give each reward at its worst end."
        )
    return lower


def reward_names(names: Iterable[str]) -> list[str]:
    """Unnamed reward models are called rew0, rew1, ... by position, as Storm does."""
    filled = [name or f"rew{k}" for k, name in enumerate(names)]
    if len(set(filled)) < len(filled):
        raise ModelError(f"two reward models are called {quoted(max(filled, key=filled.count))}. Rename one.")
    return filled


def build(model: LabelledModel, options: Options) -> MDP:
    size, stated = model.transitions.shape[1], dict(model.stated)
    names = StateNames(stated.get("states") or range(size), LabelMasks(model.labels, size), model.origin)
    notes = list(model.notes)
    given, labelled = _stopping(model, names, options, notes)
    stopping = {role: (given | labelled).get(role, names.nowhere()) for role in STOPPING}
    has_discount = options.discount is not None or options.discount_rate is not None
    if not (any(mask.any() for mask in stopping.values()) or stated or has_discount):
        labels = listed(model.labels, 20) or "none"
        notes.append(f"{NO_STOP}: name some with --target. The file's labels: {labels}.")
    model = _with_self_loops(model, stopping["target"] | stopping["forbidden"], notes)
    start, initial = _start(model, names) if options.start is None else (None, None)
    cost, resources = _cost(model, options.cost, notes)
    actions = _distinct_actions(model.actions, model.pair_state)
    origin = replace(
        model.origin,
        labels={role: names.labels[role] for role in STOPPING if role in model.labels},
        initial=initial,
        init_label=names.labels.get("init"),
        reward_order=tuple(stated.pop("reward_order", model.origin.reward_order)),
        means=tuple(stated.pop("means", model.origin.means)),
    )
    cut = np.logical_or.reduce([names.nowhere(), *labelled.values()])
    if _goes_on(model, cut):
        pairs = np.flatnonzero(cut[model.pair_state])
        choices = Choices(
            _nominal(model)[pairs],
            model.pair_state[pairs],
            Coded(actions.codes[pairs], actions.names),
            np.zeros(len(pairs)) if isinstance(cost, NoCost) else cost.amounts[pairs],
            {name: amounts[pairs] for name, amounts in resources.items()},
        )
        origin = replace(origin, cut=cut, cut_choices=choices)
    parts = {
        **stated,
        **stopping,
        "transitions": model.transitions,
        "pair_state": model.pair_state,
        "cost": cost,
        "resources": resources,
        "actions": actions,
        "start": start,
        "sets": {**_label_sets(model, names, notes), **stated.get("sets", {})},
        "notes": notes,
    }
    if model.upper is not None:
        parts["ends"] = _ends(model)
    if model.branch_rewards:
        parts |= _by_outcome(model, options.cost)
    return with_origin(_remaining(options, names).build(parts), origin)


def _ends(model: LabelledModel) -> Ends:
    """The loops that were added for states without a choice come last."""
    lower = model.transitions.data
    return Ends(lower, lower if model.upper is None else np.append(model.upper, lower[len(model.upper) :]))


def _nominal(model: LabelledModel) -> Sparse:
    if model.upper is None:
        return model.transitions
    rows, ends = model.transitions, _ends(model)
    centre = Intervals(np.unique(rows.indptr), ends.lower, ends.upper).centre()
    return sp.csr_array((centre, rows.indices, rows.indptr), shape=rows.shape)


def _by_outcome(model: LabelledModel, cost_name: str | None) -> dict[str, Any]:
    """The amounts of each transition. Those that were added for states without a choice come last."""
    moves = Transitions.of(model.transitions)
    rewards = {name: amounts[moves.pairs] for name, amounts in model.rewards.items()}
    for name, amounts in model.branch_rewards.items():
        rewards[name][: len(amounts)] = amounts
    cost, resources = _cost(replace(model, rewards=rewards), cost_name, [])
    return {"outcomes": moves, "cost": cost, "resources": resources}


def _remaining(options: Options, names: StateNames) -> Options:
    """The options that `build` has not applied itself, with states in place of labels and expressions."""
    sets = names.sets(options.sets)
    terminal_cost = names.terminal_costs(options.terminal_cost, sets)
    start = None if options.start is None else names.start(options.start)
    return replace(
        options,
        target=None,
        forbidden=None,
        cost=None,
        start=start,
        sets=sets or None,
        terminal_cost=terminal_cost,
    )


def _stopping(
    model: LabelledModel, names: StateNames, options: Options, notes: list[str]
) -> tuple[dict[str, Mask], dict[str, Mask]]:
    """The target and forbidden sets: those that the options give, and those taken from the file's labels."""
    given, labelled = {}, {}
    for role in STOPPING:
        label = names.labels.get(role, names.nowhere())
        if (chosen := getattr(options, role)) is not None:
            mask = given[role] = names.mask(chosen, role)
            notes += names.notes_on(chosen, role, mask)
            if mask.any() and (label & ~mask).any() and not model.stated:
                notes.append(
                    f"The file's label {role!r} is not in use: {role!r} means the set given with --{role}."
                )
        elif role in model.labels and role not in model.stated and not _is_read_whole(model, options, label):
            labelled[role] = label
            if not model.stated:
                notes.append(f"The states labelled {role!r} were taken as the {role} set.")
    for role, other in (STOPPING, STOPPING[::-1]):
        if role in labelled and other in given and (both := labelled[role] & given[other]).any():
            raise ModelError(
                f"state {quoted(names.states[int(np.argmax(both))])} is given with --{other}, and the file "
                f'labels it {role!r}. Narrow --{other}, as in \'"goal" & !"{role}"\', or set '
                f"the label aside with --{role} '(false)'."
            )
    return given, labelled


def _is_read_whole(model: LabelledModel, options: Options, label: Mask) -> bool:
    """With target=[], no label stops the run. In our own files, one that leads nowhere still does."""
    asked = isinstance(options.target, list | tuple) and not options.target
    return asked and (not model.stated or _goes_on(model, label))


def _goes_on(model: LabelledModel, states: Mask) -> bool:
    """Whether the file moves on from any of these states, or pays a reward there."""
    pairs = np.flatnonzero(states[model.pair_state])
    rows = model.transitions[pairs]
    moves = (rows.indices != np.repeat(model.pair_state[pairs], np.diff(rows.indptr))).any()
    return bool(moves) or any(amounts[pairs].any() for amounts in model.rewards.values())


def _label_sets(model: LabelledModel, names: StateNames, notes: list[str]) -> dict[str, Mask]:
    """Our own files have `init` only because the format needs it."""
    skipped = {*STOPPING, "init"} if model.stated else set(STOPPING)
    kept = [name for name in model.labels if name.strip() and name not in skipped]
    if len(kept) * len(names.states) > MOST_CELLS:
        notes.append("The labels are too many to keep as sets; --set NAME=LABEL keeps one.")
        return {}
    return {name: names.labels[name] for name in kept}


def _start(model: LabelledModel, names: StateNames) -> tuple[Any, Mask | None]:
    """The file's start, if it has one; and otherwise its initial states, if it has several."""
    initial = names.labels.get("init", names.nowhere())
    if "start" in model.stated:
        stated, index = model.stated["start"], StateIndex(names.states)
        if stated is not None and set(map(index.find, stated)) != set(np.flatnonzero(initial).tolist()):
            raise ModelError("the start in the first comment and the 'init' labels differ. Pass --start.")
        return stated, None
    if initial.sum() > 1:
        return None, initial
    return initial if initial.any() else None, None


def _cost(
    model: LabelledModel, name: str | None, notes: list[str]
) -> tuple[NamedCost | NoCost, dict[str, Floats]]:
    resources = dict(model.rewards)
    if name is None and "cost" in model.stated:
        return NoCost.among(resources), resources
    if name is None and not resources:
        notes.append("The file has no reward model, so each step costs 1.")
        return NamedCost("", np.ones(len(model.pair_state))), {}
    if name is None and len(resources) > 1 and not model.stated:
        return NoCost.among(resources, "there are several reward models"), resources
    chosen = next(iter(resources)) if name is None else name
    if name is None and names_a_gain(chosen) and not model.stated:
        return NoCost.among(resources, "the only reward model may be a gain"), resources
    name, negated = signed(chosen, resources)
    if name not in resources:
        raise unknown("reward model", chosen, resources)
    if chosen != "cost" and "cost" in resources:
        notes.append(displaced_cost(chosen))
    return taken_as_cost(name, negated, resources, notes), resources


def _with_self_loops(model: LabelledModel, stopping: Mask, notes: list[str]) -> LabelledModel:
    """As in PRISM, a state without a choice gets a self-loop, which earns the state's reward."""
    is_stuck = np.ones(len(stopping), dtype=bool)
    is_stuck[model.pair_state] = False
    if not is_stuck.any():
        return model
    if (noted := np.flatnonzero(is_stuck & ~stopping)).size:
        notes.append(f"States without a choice stay where they are for ever: {listed(noted)}.")
    stuck = np.flatnonzero(is_stuck)
    earned = {name: amounts[stuck] for name, amounts in model.state_rewards.items()}
    codes, names = model.actions
    return replace(
        model,
        transitions=sp.vstack([model.transitions, self_loops(stuck, len(stopping))], format="csr"),
        pair_state=np.append(model.pair_state, stuck),
        actions=Coded(np.pad(codes, (0, len(stuck)), constant_values=len(names)), (*names, None)),
        rewards={
            name: np.append(amounts, earned.get(name, np.zeros(len(stuck))))
            for name, amounts in model.rewards.items()
        },
    )


def self_loops(states: Ints, size: int) -> Sparse:
    """One row of transitions for each of these states."""
    count = len(states)
    return sp.csr_array((np.ones(count), states, np.arange(count + 1)), shape=(count, size))


def _distinct_actions(actions: Coded, pair_state: Ints) -> Coded:
    """An unnamed choice is called by its position in its state; a repeated name gets it added: go#1."""
    if not len(pair_state):
        return actions
    merged = Coded.of(actions.names)
    codes = merged.codes[actions.codes]
    by_position = np.array([name is None for name in merged.names])[codes]
    named = np.flatnonzero(~by_position)
    keys = pair_state[named].astype(np.int64) * len(merged.names) + codes[named]
    order = np.argsort(keys, kind="stable")  # quick, since the states are nearly in order
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    by_position[named[order[repeats]]] = by_position[named[order[repeats + 1]]] = True
    firsts = np.flatnonzero(np.diff(pair_state, prepend=-1))
    places = np.arange(1, len(pair_state) + 1) - np.repeat(firsts, np.diff(firsts, append=len(pair_state)))
    kinds, kind = _ranked(places * by_position * len(merged.names) + codes)
    names = Coded.of(
        _action_name(merged.names[code], place - 1)
        for place, code in (divmod(key, len(merged.names)) for key in kinds.tolist())
    )
    return Coded(names.codes[kind], names.names)


def _ranked(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and the rank of each key. Small ones need no sorting."""
    if keys.max() > len(keys):
        return np.unique(keys, return_inverse=True)
    used = np.bincount(keys) > 0
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[keys]


def _action_name(name: Hashable, position: int) -> Hashable:
    if position < 0:
        return name
    return position if name is None else f"{name}#{position}"
