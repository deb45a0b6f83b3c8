"""PRISM's explicit files: a .tra with its .lab, .sta, .srew and .trew beside it, or all in one .pexp."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from safedp_opt._files import labelled
from safedp_opt._files.options import Options
from safedp_opt._files.prism_sections import Section, split_sections
from safedp_opt._files.variables import from_sta
from safedp_opt._model.errors import ModelError, located, quoted
from safedp_opt._model.labels import Coded
from safedp_opt._model.limits import MOST_STATES, MOST_TRANSITIONS, check_columns, check_count
from safedp_opt._model.mdp import MDP
from safedp_opt._model.origin import Origin
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Sparse

COMPANIONS = (".lab", ".sta", ".srew", ".trew")
_SPARE_STATES = 100_000  # how many states a header may claim beyond those that its lines can mention
_ROUNDED_SUM = 0.05  # a chain whose rows are further from 1 than this has rates

Structure = dict[str, Section]
"""The "srew" and "trew" sections of one reward structure."""


@dataclass(frozen=True, eq=False)
class _Dynamics:
    is_chain: bool
    matrix: Sparse
    pair_state: Ints
    actions: Coded
    upper: Floats | None


def read(path: Path, options: Options) -> MDP:
    dynamics = _dynamics(Section.from_file(path))
    labels = states = None
    structures: dict[str, Structure] = defaultdict(dict)
    for number, kind, file in companions(path):
        with located(file.name):
            if kind == "lab":
                labels = Section.from_file(file)
            elif kind == "sta":
                states = file
            else:
                structures[f"rew{number or 0}"][kind] = Section.from_file(file)
    return _build(dynamics, labels, states, structures, options)


def read_combined(path: Path, options: Options) -> MDP:
    sections = split_sections(path)
    transitions = [section for section in sections if section.name.startswith("Transitions")]
    if len(transitions) != 1:
        raise ModelError("a .pexp file needs one section headed '# Transitions'. Export it again.")
    structures: dict[str, Structure] = {}
    last: Structure = {}
    for section in (section for section in sections if section.name.startswith("Reward")):
        kind = "srew" if "# State rewards" in section.comments else "trew"
        if not (kind == "trew" and list(last) == ["srew"] and last["srew"].name == section.name):
            last = structures[f"rew{len(structures) + 1}"] = {}
        last[kind] = section
    labels = next((section for section in sections if section.name.startswith("Labels")), None)
    states = next((section for section in sections if section.name.startswith("States")), None)
    return _build(_dynamics(transitions[0]), labels, states, structures, options)


def companions(path: Path) -> list[tuple[str, str, Path]]:
    """The number, kind and path of each label, state and reward file that belongs to this .tra."""
    stem = re.sub(r"\.tra(\.[gx]z)?$", "", path.name, flags=re.IGNORECASE)
    pattern = re.compile(rf"{re.escape(stem)}([0-9]{{0,9}})\.(?i:(lab|sta|srew|trew|tra)(?:\.[gx]z)?)")
    try:
        names = sorted((file.name for file in path.parent.iterdir()), reverse=True)  # unpacked files win
    except OSError as error:
        raise ModelError(f"cannot list the files beside it: {error.strerror}.") from error
    files = {(m[1], m[2].lower()): path.with_name(m[0]) for m in map(pattern.fullmatch, names) if m}
    other_models = tuple(number for number, kind in files if kind == "tra" and number)
    return [
        (number, kind, files[number, kind])
        for number, kind in sorted(files, key=lambda key: int(key[0] or 0))
        if kind != "tra" and not (number and kind in ("lab", "sta")) and not number.startswith(other_models)
    ]


def _build(
    dynamics: _Dynamics,
    labels: Section | None,
    states: Section | Path | None,
    structures: dict[str, Structure],
    options: Options,
) -> MDP:
    check_columns(len(structures), len(dynamics.pair_state), "reward structures")
    names = labelled.reward_names(_structure_name(parts.values()) or key for key, parts in structures.items())
    rewards = {name: np.zeros(len(dynamics.pair_state)) for name in names}
    state_rewards, means = {}, []
    for name, parts in zip(names, structures.values(), strict=True):
        for kind, section in parts.items():
            with located(section.name), np.errstate(over="ignore"):
                if kind == "srew":
                    state_rewards[name] = _state_rewards(section, dynamics)
                    rewards[name] += state_rewards[name][dynamics.pair_state]
                else:
                    expected, varies = _choice_rewards(section, dynamics)
                    rewards[name] += expected
                    means += [name] * varies
    members = {"init": [0]}
    notes: tuple[str, ...] = ()
    if labels:
        with located(labels.name):
            members = _labels(labels, dynamics.matrix.shape[1])
    elif options.start is None:
        notes += ("There is no .lab file, so state 0 is the start.",)
    is_complete = list(structures) in (["rew0"], [f"rew{k + 1}" for k in range(len(structures))])
    origin = Origin(reward_order=tuple(names) if is_complete else (), means=tuple(means))
    if states:
        try:
            section = Section.from_file(states) if isinstance(states, Path) else states
            origin = replace(origin, variables=from_sta(section, dynamics.matrix.shape[1]))
        except ModelError as error:  # the model is whole without them
            notes += (f"The variables in {states.name} are left out: {error}",)
    model = labelled.LabelledModel(
        dynamics.matrix, dynamics.pair_state, dynamics.actions, members, rewards, notes, origin=origin
    )
    return labelled.build(replace(model, state_rewards=state_rewards, upper=dynamics.upper), options)


def _check_kind(section: Section) -> None:
    if section.first_line.lower() in ("mdp", "dtmc", "ctmc", "ma"):
        raise ModelError("this is Storm's own .tra format, not PRISM's. Export it from Storm as DRN.")
    stated = re.search(r"# Transitions \((\w+)\)", section.comments)
    kind = stated[1].upper() if stated else "MDP"
    if kind == "CTMC":
        raise labelled.unsupported("a CTMC, a continuous-time model")
    if kind not in ("MDP", "DTMC", "IMDP", "IDTMC"):
        raise labelled.unsupported(f"a model of type {quoted(kind)}")
    if len(section.counts()) == 4:
        raise labelled.unsupported("a POMDP, a partially observable model")


def _dynamics(section: Section) -> _Dynamics:
    _check_kind(section)
    size, *choices, count = section.counts()
    check_count(size, MOST_STATES, "states")
    check_count(count, MOST_TRANSITIONS, "transitions")
    if not 0 < size <= 2 * count + _SPARE_STATES:
        raise ModelError(f"the first line claims {size:,} states for {count:,} transitions. Export it again.")
    width = 4 if choices else 3
    form = (
        "state choice successor probability [action]" if choices else "state successor probability [action]"
    )
    columns: list[list[np.ndarray]] = [[np.zeros(0, dtype=np.int32)] for _ in range(6)]
    names: list[object] = []
    for rows in section.blocks():
        rows.check_widths({width, width + 1}, form)
        state = rows.indices(0, size, "the state")
        actions = Coded.of(row[width] if choices and len(row) > width else None for row in rows.fields)
        block = (
            state,
            rows.indices(1, max(count, 1), "the choice") if choices else np.zeros_like(state),
            rows.indices(width - 2, size, "the successor"),
            *rows.intervals(width - 1, "the probability"),
            actions.codes + len(names),
        )
        names += actions.names
        for column, part in zip(columns, block, strict=True):
            column.append(part)
    state, choice, successor, probability, upper, action = map(np.concatenate, columns)
    keys, first, pair = np.unique(
        state.astype(np.int64) << 32 | choice, return_index=True, return_inverse=True
    )
    if len(state) != count or choices not in ([], [len(keys)]):
        raise ModelError(
            f"the first line says {quoted(section.first_line)}, but the file has {len(keys):,} choices and "
            f"{len(state):,} transitions. It may be cut short: export it again."
        )
    pair_state = state[first]
    gaps = np.flatnonzero(choice[first] != np.arange(len(keys)) - np.searchsorted(pair_state, pair_state))
    if gaps.size:
        raise ModelError(f"state {pair_state[gaps[0]]}: its choices must run 0, 1, 2, ... without gaps.")
    is_interval = not np.array_equal(probability, upper)
    if not choices and not is_interval and "DTMC)" not in section.comments:
        _check_not_rates(np.bincount(pair, probability), pair_state)
    matrix = Transitions(pair, successor, probability, len(keys)).matrix(size)
    in_order = upper[np.argsort(pair, kind="stable")] if is_interval else None
    return _Dynamics(not choices, matrix, pair_state, Coded(action[first], names), in_order)


def _check_not_rates(sums: np.ndarray, pair_state: Ints) -> None:
    off = np.flatnonzero(np.abs(sums - 1) > _ROUNDED_SUM)
    if off.size:
        raise labelled.unsupported(
            f"a CTMC or a damaged DTMC: the numbers of state {pair_state[off[0]]} sum to {sums[off[0]]:g}"
        )


def _labels(section: Section, size: int) -> dict[str, list[int]]:
    declared = [re.fullmatch(r'([0-9]+)="([^"]*)"', word) for word in section.first_line.split()]
    names = {match[1]: match[2] for match in declared if match}
    if len(names) < len(declared):
        raise ModelError(f'the first line must be like 0="init" 1="goal", not {quoted(section.first_line)}.')
    members: dict[str, list[int]] = {name: [] for name in names.values()}
    for rows in section.blocks():
        for k, (state, *numbers) in enumerate(rows.fields):
            if (
                not re.fullmatch(r"[0-9]{1,9}:", state)
                or int(state[:-1]) >= size
                or set(numbers) - names.keys()
            ):
                raise rows.error(
                    k, f"must be a state below {size}, a colon, and numbers from the first line."
                )
            for number in dict.fromkeys(numbers):
                members[names[number]].append(int(state[:-1]))
    return members


def _structure_name(sections: Iterable[Section]) -> str:
    found = {s.name: re.search(r'# Reward structure:? "([^"]*)"', s.comments) for s in sections}
    names = {match[1] for match in found.values() if match}
    if len(names) > 1:
        raise ModelError(f"{' and '.join(found)} name different reward structures. Export them together.")
    return names.pop() if names else ""


def _entries(section: Section, sizes: list[int], ends: dict[str, int]) -> tuple[list[Ints], Floats]:
    """The index columns and the rewards of a file whose first line must start with `sizes`."""
    *stated, count = section.counts()
    if stated != sizes:
        raise ModelError(f"its sizes are {stated}, but the model's are {sizes}. Export the files together.")
    indices: list[list[Ints]] = [[np.zeros(0, dtype=np.int32)] for _ in ends]
    rewards: list[Floats] = [np.zeros(0)]
    for rows in section.blocks():
        rows.check_widths({len(ends) + 1}, " ".join([*ends, "reward"]))
        for k, (what, end) in enumerate(ends.items()):
            indices[k].append(rows.indices(k, end, f"the {what}"))
        rewards.append(rows.numbers(len(ends), "the reward"))
    if (found := sum(map(len, rewards))) != count:
        raise ModelError(f"it promises {count:,} entries and has {found:,}. Export it again.")
    return [np.concatenate(parts) for parts in indices], np.concatenate(rewards)


def _state_rewards(section: Section, dynamics: _Dynamics) -> Floats:
    size = dynamics.matrix.shape[1]
    (states,), rewards = _entries(section, [size], {"state": size})
    return _once_each(states, rewards, np.arange(size))


def _choice_rewards(section: Section, dynamics: _Dynamics) -> tuple[Floats, bool]:
    """The expected reward of each pair, and whether any depends on the outcome."""
    pairs, size = dynamics.matrix.shape
    if dynamics.is_chain:
        (states, successors), rewards = _entries(section, [size], {"state": size, "successor": size})
        choices = np.zeros_like(states)
    else:
        ends = {"state": size, "choice": pairs, "successor": size}
        (states, choices, successors), rewards = _entries(section, [size, pairs], ends)
    pair = np.searchsorted(dynamics.pair_state, states) + choices
    entries = dynamics.matrix.tocoo()
    known, entry_key = np.unique(entries.row.astype(np.int64) * size + entries.col, return_inverse=True)
    keys = pair * size + successors
    absent = ~np.isin(keys, known) | (np.append(dynamics.pair_state, -1)[np.minimum(pair, pairs)] != states)
    if absent.any():
        k = np.argmax(absent)
        raise ModelError(
            f"it rewards a move from {states[k]} to {successors[k]} that the model lacks. "
            "Export the files together."
        )
    if not dynamics.is_chain:  # the choice's reward is repeated on each successor's line
        return _once_each(pair, rewards, dynamics.pair_state), False
    per_move = _once_each(np.searchsorted(known, keys), rewards, dynamics.pair_state[known // size])
    moves = Transitions(entries.row, entries.col, entries.data, pairs)
    return moves.expected(per_move[entry_key]), bool(moves.varies(per_move[entry_key]).any())


def _once_each(slots: Ints, rewards: Floats, slot_state: Ints) -> Floats:
    """The reward of each slot, on which all its lines must agree."""
    result = np.zeros(len(slot_state))
    result[slots] = rewards
    clash = np.flatnonzero(result[slots] != rewards)
    if clash.size:
        slot = slots[clash[0]]
        raise ModelError(
            f"state {slot_state[slot]}: one step has the rewards {rewards[clash[0]]:g} and {result[slot]:g}. "
            "All lines of a choice must give the same reward."
        )
    return result
