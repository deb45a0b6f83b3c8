"""UMB, the model checkers' binary exchange format: a tar archive of an index and arrays."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._files import labelled
from safedp_opt._files.options import Options
from safedp_opt._files.stated import is_stated
from safedp_opt._files.umb_archive import Archive, count, damaged, entry, value_type
from safedp_opt._files.umb_valuations import read_variables
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.labels import Coded
from safedp_opt._model.limits import MOST_CELLS, MOST_STATES, MOST_TRANSITIONS, check_columns, check_count
from safedp_opt._model.mdp import MDP
from safedp_opt._model.origin import Origin
from safedp_opt._model.sets import by_name
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Sparse, sp

Parts = Mapping[str, Floats]
"""A reward model, by what it applies to: "states" by state, "choices" by pair, "branches" by transition."""

TOOL = "safedp-opt"
_NUMBER = re.compile(r"0|[1-9][0-9]{0,8}")
_TIMES = {
    "stochastic": "a continuous-time model (CTMC or CTMDP)",
    "urgent-stochastic": "a Markov automaton, a continuous-time model",
}


def read(path: Path, options: Options) -> MDP:
    model, own = _parse(path)
    if entry(own, "init-set", bool, False):  # in files of earlier releases
        members = np.bincount(model.labels["init"], minlength=model.transitions.shape[1]) > 0
        options = replace(options, sets={"init": members, **by_name(options.sets)})
    return labelled.build(model, options)


def _parse(path: Path) -> tuple[labelled.LabelledModel, dict[str, Any]]:
    """The model, and the parameters in the index if we wrote it."""
    archive = Archive.read(path)
    model, parts = without_rewards(archive)
    named = dict(zip(labelled.reward_names(parts), parts.values(), strict=True))
    made = entry(archive.index, "file-data", dict, {})
    own = entry(made, "parameters", dict, {}) if made.get("tool") == TOOL else {}
    if not is_stated(stated := own.get("model", {}), model.transitions.shape[1]):
        raise damaged("the parameters in index.json do not fit the model")
    codes, names = model.actions
    if entry(own, "empty-action", bool, False):
        names = ["" if name is None else name for name in names]
    model = replace(
        model,
        actions=Coded(codes, names),
        rewards={name: total(part, model) for name, part in named.items()},
        state_rewards={name: part["states"] for name, part in named.items() if "states" in part},
        branch_rewards={name: _by_branch(part, model) for name, part in named.items() if "branches" in part},
        stated=stated,
    )
    return model, own


def without_rewards(archive: Archive) -> tuple[labelled.LabelledModel, dict[str, Parts]]:
    """The model, and apart from it the parts of each reward model. An unnamed one is called ""."""
    system = entry(archive.index, "transition-system", dict)
    _check_kind(system)
    transitions, upper, pair_state = _transitions(archive, system)
    pairs, states = transitions.shape
    notes: list[str] = []
    model = labelled.LabelledModel(
        transitions=transitions,
        pair_state=pair_state,
        actions=_actions(archive, system, pairs),
        labels=_labels(archive, system, states),
        rewards={},
        upper=None if np.array_equal(upper, transitions.data) else upper,
        origin=Origin(read_variables(archive, states, notes)),
        notes=tuple(notes),
    )
    return model, _rewards(archive, transitions)


def total(parts: Parts, model: labelled.LabelledModel) -> Floats:
    """The expected reward of each pair."""
    with np.errstate(all="ignore"):  # validation refuses the result
        found = np.zeros(len(model.pair_state)) + parts.get("choices", 0.0)
        if "states" in parts:
            found += parts["states"][model.pair_state]
        if "branches" in parts:
            found += Transitions.of(model.transitions).expected(parts["branches"])
    return found


def _by_branch(parts: Parts, model: labelled.LabelledModel) -> Floats:
    """The reward of each transition."""
    by_pair = total({place: amounts for place, amounts in parts.items() if place != "branches"}, model)
    with np.errstate(all="ignore"):
        return by_pair.repeat(np.diff(model.transitions.indptr)) + parts["branches"]


def _check_kind(system: dict[str, Any]) -> None:
    if (time := entry(system, "time", str)) != "discrete":
        raise labelled.unsupported(_TIMES.get(time, f"a model whose time is {quoted(time)}"))
    if (players := count(system, "#players", 2**32)) > 1:
        raise labelled.unsupported(f"a game of {players:,} players")
    if entry(system, "#observations", int, 0):
        raise labelled.unsupported("a POMDP, a model with observations")
    if "branch-probability-type" not in system:
        raise labelled.unsupported("a transition system without probabilities")


def _transitions(archive: Archive, system: dict[str, Any]) -> tuple[Sparse, Floats, Ints]:
    """The probabilities or their lower ends, the upper ends, and the state of each pair."""
    states = count(system, "#states", MOST_STATES)
    pairs, branches = (count(system, key, MOST_TRANSITIONS) for key in ("#choices", "#branches"))
    if states == 0:
        raise ModelError("the model is empty: #states is 0. It needs at least one state.")
    # In this order, each count is borne out by a file, or equals the one before, when it is first used.
    successors = archive.indices("branch-to-target.bin", "<u8", branches, states)
    kind = value_type(system, "branch-probability-type")
    probabilities, upper = archive.intervals("branch-to-probability.bin", kind, branches)
    ends = archive.ranges("choice-to-branches.bin", pairs, branches)
    firsts = archive.ranges("state-to-choices.bin", states, pairs)
    pair_state = np.repeat(np.arange(states, dtype=np.int32), np.diff(firsts))
    return sp.csr_array((probabilities, successors, ends), shape=(pairs, states)), upper, pair_state


def _actions(archive: Archive, system: dict[str, Any], pairs: int) -> Coded:
    folder, number = "actions/choices", count(system, "#choice-actions", 2**32, 0)
    codes: Ints = np.zeros(pairs, dtype=np.int32)
    if not number:
        return Coded(codes, [None])
    if f"{folder}/values.bin" in archive.files:
        codes = archive.indices(f"{folder}/values.bin", "<u4", pairs, min(number, 2**31))
    if f"{folder}/string-mapping.bin" not in archive.files:
        used, codes = np.unique(codes, return_inverse=True)
        return Coded(codes, used.tolist())
    check_count(number, MOST_STATES, "action names")
    names: list[Hashable] = [
        int(name) if _NUMBER.fullmatch(name) else name or None for name in archive.strings(folder, number)
    ]
    return Coded(codes, names)


def _annotations(archive: Archive, group: str) -> dict[str, tuple[str, Any]]:
    """By name, the folder and the entry in the index."""
    found: dict[str, tuple[str, Any]] = {}
    for key, described in entry(entry(archive.index, "annotations", dict, {}), group, dict, {}).items():
        name = entry(described, "alias", str, "" if (group, key) == ("rewards", "default") else key)
        if name in found:
            raise ModelError(f"two of the file's {group} are called {quoted(name)}. Rename one.")
        if "probability-type" in described:
            raise ModelError(f"{quoted(name)} is given as a distribution. Export it with plain values.")
        found[name] = (f"annotations/{group}/{key}", described)
    return found


def _labels(archive: Archive, system: dict[str, Any], states: int) -> dict[str, Ints]:
    def members(name: str) -> Ints:
        held = archive.mask(name, states) if name in archive.files else np.zeros(0, dtype=bool)
        return np.flatnonzero(held).astype(np.int32)

    labels, size = {"init": members("state-is-initial.bin")}, 0
    if len(labels["init"]) != (promised := count(system, "#initial-states", MOST_STATES)):
        raise damaged(
            f"the index promises {promised:,} initial states, but {len(labels['init']):,} are marked"
        )
    for name, (folder, described) in _annotations(archive, "aps").items():
        if value_type(described) != ("bool", 1) or entry(described, "applies-to", list) != ["states"]:
            raise damaged(f"the label {quoted(name)} is not a truth value for each state")
        held = members(f"{folder}/states/values.bin")
        if name == "init" and not np.array_equal(held, labels["init"]):
            raise ModelError("the label 'init' does not mark the initial states. Rename it.")
        labels[name], size = held, size + len(held)
        check_count(size, MOST_CELLS, "members of labels")
    return labels


def _rewards(archive: Archive, transitions: Sparse) -> dict[str, Parts]:
    pairs, states = transitions.shape
    lengths = {"states": states, "choices": pairs, "branches": len(transitions.data)}
    annotations = _annotations(archive, "rewards")
    check_columns(len(annotations), pairs + states, "reward models")
    rewards: dict[str, Parts] = {}
    for name, (folder, described) in annotations.items():
        kind, places = value_type(described), entry(described, "applies-to", list)
        if any(place not in tuple(lengths) for place in places):
            raise damaged(f"the reward model {quoted(name)} applies to {quoted(places)}")
        rewards[name] = {
            place: labelled.single_rewards(*archive.intervals(file, kind, length))
            for place, length in lengths.items()
            if place in places and (file := f"{folder}/{place}/values.bin") in archive.files
        }
    return rewards
