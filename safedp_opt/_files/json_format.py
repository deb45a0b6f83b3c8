"""The project's own self-contained JSON format."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._collector import collector_paused
from safedp_opt._files import json_observations, json_outcomes, writing
from safedp_opt._files.json_text import (
    Where,
    as_number,
    as_numbers,
    as_object,
    as_objects,
    as_text,
    load,
    place,
    wrong_kind,
)
from safedp_opt._files.options import Options
from safedp_opt._model.builders.cells import without_percent_sign
from safedp_opt._model.builders.entries import OWN_ENTRY, actions_and_resources
from safedp_opt._model.builders.explore import ACTION_KEYS
from safedp_opt._model.builders.headings import is_in_percent
from safedp_opt._model.builders.listed_outcomes import AMOUNT_KEYS
from safedp_opt._model.costs import SourceAmounts
from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.limits import check_columns
from safedp_opt._model.mdp import MDP, with_origin
from safedp_opt._model.origin import Origin
from safedp_opt._model.outcomes import mean_parts
from safedp_opt._model.spelling import FirstSpellings, are_ascii, kept_apart, spelling_key
from safedp_opt._model.types import Floats, sp

FORMATS = (1, 2, 3)
"""Each adds keys to the one before. Format 3 is only for observations, amounts by outcome and intervals."""
_MODEL_KEYS = (
    *("format", "description", "target", "forbidden", "start", "discount", "states", "coordinates"),
    *("sets", "terminal_cost", "observations", "means"),
)

PairPath = Callable[[int], Where]
"""From the number of a state-action pair to its path in the document, for messages."""


@collector_paused()
def read(path: Path, options: Options) -> MDP:
    document, notes = load(path)
    version = as_object(document, ()).get("format", "1")
    if as_number(version, ("format",)) not in FORMATS:
        raise ModelError(f"the format is {version}; this version reads formats 1 to 3. Upgrade safedp-opt.")
    as_object(document, (), _MODEL_KEYS)
    if not document.get("states"):
        raise ModelError(
            '"states" is missing or empty. It holds {state: {action: {"cost": ..., "next": ...}}}.'
        )
    stops = {key: _names(document.get(key), (key,)) for key in ("target", "forbidden")}
    if "observations" in document:
        parts = json_observations.read(document["observations"], _names(document["states"], ("states",)))
    else:
        states = as_object(document["states"], ("states",))
        parts = _dynamics(states, [*stops["target"], *stops["forbidden"]], options.cost not in (None, "cost"))
        in_force = [name for key, names in stops.items() if getattr(options, key) is None for name in names]
        notes += (*parts["notes"], *_unmentioned(in_force, states, parts))
    if parts.pop("has_reward", False) and options.cost == "reward":  # as in a table, more of it is better
        options = replace(options, cost="-reward")
    if document.get("discount") is not None:
        as_number(document["discount"], ("discount",))
        parts["discount"] = document["discount"]  # as written, since "3%" is not the factor 0.03
    if document.get("description") is not None:
        parts["description"] = as_text(document["description"], ("description",))
    if document.get("coordinates") is not None:
        parts["coordinates"] = _coordinates(document["coordinates"])
    if document.get("sets") is not None:
        sets = as_object(document["sets"], ("sets",))
        parts["sets"] = {name: _names(members, ("sets", name)) for name, members in sets.items()}
    if document.get("terminal_cost") is not None:
        parts["terminal_cost"] = _amounts(document["terminal_cost"], "terminal_cost")
    mdp = options.build({**parts, **stops, "start": _start(document.get("start")), "notes": notes})
    return with_origin(mdp, Origin(means=tuple(_names(document.get("means"), ("means",)))))


def _unmentioned(stopping: list[str], states: dict[str, Any], parts: dict[str, Any]) -> tuple[str, ...]:
    """A note on stopping states that occur nowhere else. A misspelt forbidden state would hide the risk."""
    entered = (parts["states"][k] for k in np.flatnonzero(np.bincount(parts["transitions"].indices)))
    mentioned, named = (set(map(spelling_key, names)) for names in ([*states, *entered], stopping))
    unused = [name for name in stopping if spelling_key(name) not in mentioned]
    going_on = [name for name in parts["states"] if spelling_key(name) not in named]
    for name in unused[:5]:
        if hint := nearest(name, going_on):
            raise ModelError(
                f"{quoted(name)} is named as target or forbidden, but nowhere else.{hint} "
                'If the name is right, list it under "states" as {}.'
            )
    return (f"No transition leads to {listed(unused)}, named as target or forbidden.",) if unused else ()


def _dynamics(states: dict[str, Any], stopping: list[str], cost_is_chosen: bool) -> dict[str, Any]:
    listed_states = list(states)
    choices = as_objects(list(states.values()), lambda k: ("states", listed_states[k]))
    owner = np.repeat(np.arange(len(states)), list(map(len, choices)))
    action_names = list(itertools.chain.from_iterable(choices))

    def pair_path(pair: int) -> Where:
        return "states", listed_states[owner[pair]], action_names[pair]

    actions = as_objects(_values_of(choices), pair_path, ACTION_KEYS)
    _required(actions, "next", pair_path)
    actions, successors, probabilities, ends, own_amounts, intervals = json_outcomes.read(actions, pair_path)
    codes, labels = _as_listed(Coded.of(itertools.chain(states, successors, stopping)), states)
    columns = codes[len(states) : len(states) + len(successors)]
    cost, reward = (_amounts_by_pair(actions, key, pair_path) for key in AMOUNT_KEYS)
    names, resources, notes = actions_and_resources(action_names, owner, _resources(actions, pair_path))
    matrix = sp.csr_array((probabilities, columns, ends), shape=(len(actions), max(len(labels), 1)))
    parts = own_amounts.parts(matrix, cost if actions else np.zeros(0), reward, resources)
    means = mean_parts(parts["outcomes"], parts) if "outcomes" in parts else parts
    amounts = [*([] if cost is None else [means["cost"]]), *means["resources"].values()]
    if cost_is_chosen and reward is not None:  # the default does not apply, nor does its note
        parts |= {"cost": None if cost is None else parts["cost"], "notes": []}
    parts["notes"] += kept_apart(OWN_ENTRY, states=states) + notes
    return {
        **parts,
        "transitions": matrix,
        "ends": intervals,
        "pair_state": owner,
        "states": labels,
        "actions": names,
        "has_reward": reward is not None and "reward" not in resources,
        "source_amounts": SourceAmounts(owner, amounts),
    }


def _as_listed(names: Coded, states: dict[str, Any]) -> Coded:
    """Any other spelling of a state is the one under "states". Two entries there stay two states."""
    if are_ascii(names.names):
        return names
    first = FirstSpellings(states)
    merged = Coded.of(name if name in states else first(name) for name in names.names)
    return Coded(merged.codes[names.codes], merged.names)


def _values_of(objects: list[dict[str, Any]]) -> list[Any]:
    return list(itertools.chain.from_iterable(map(dict.values, objects)))


def _required(actions: list[dict[str, Any]], key: str, pair_path: PairPath) -> list[Any]:
    try:
        return [action[key] for action in actions]
    except KeyError:
        lacking = next(pair for pair, action in enumerate(actions) if key not in action)
        remedy = (
            f"Give a {key} to every action, or to none." if key in AMOUNT_KEYS else "Each action needs one."
        )
        raise ModelError(f'{place(pair_path(lacking))} has no "{key}". {remedy}') from None


def _amounts_by_pair(actions: list[dict[str, Any]], key: str, pair_path: PairPath) -> Floats | None:
    if not any(key in action for action in actions):
        return None
    return as_numbers(_required(actions, key, pair_path), lambda pair: (*pair_path(pair), key))


def _resources(actions: list[dict[str, Any]], pair_path: PairPath) -> dict[str, dict[int, float]]:
    """Each resource's amounts, by the state-action pairs that name it."""
    pairs = [pair for pair, action in enumerate(actions) if action.get("resources") is not None]
    entries = as_objects(
        [actions[pair]["resources"] for pair in pairs], lambda k: (*pair_path(pairs[k]), "resources")
    )
    written: dict[str, dict[int, Any]] = defaultdict(dict)
    for pair, entry in zip(pairs, entries, strict=True):
        for name, amount in entry.items():
            written[name][pair] = amount
    check_columns(len(written), len(actions), "resources")
    return {name: _resource(name, by_pair, pair_path) for name, by_pair in written.items()}


def _resource(name: str, written: dict[int, Any], pair_path: PairPath) -> dict[int, float]:
    pairs, values = list(written), list(written.values())
    if is_in_percent(name):
        values = list(map(without_percent_sign, values))
    amounts = as_numbers(values, lambda k: (*pair_path(pairs[k]), "resources", name))
    return dict(zip(pairs, amounts.tolist(), strict=True))


def _names(value: Any, where: Where) -> list[str]:
    if value is None or isinstance(value, str):
        return [] if value is None else [as_text(value, where)]
    if not isinstance(value, list):
        raise wrong_kind(value, where, "a state's name or a list of names")
    return [as_text(name, (*where, k)) for k, name in enumerate(value)]


def _amounts(value: Any, key: str) -> dict[str, float]:
    names = list(as_object(value, (key,)))
    amounts = as_numbers(list(value.values()), lambda k: (key, names[k]))
    return dict(zip(names, amounts.tolist(), strict=True))


def _start(value: Any) -> dict[str, float] | list[str] | None:
    if isinstance(value, dict):
        return _amounts(value, "start")
    return None if value is None else _names(value, ("start",))


def _coordinates(value: Any) -> dict[str, list[float]]:
    given = as_object(value, ("coordinates",))
    points = {name: point if isinstance(point, list) else [point] for name, point in given.items()}
    owners = [name for name, point in points.items() for _ in point]
    written = list(itertools.chain.from_iterable(points.values()))
    numbers = iter(as_numbers(written, lambda k: ("coordinates", owners[k])).tolist())
    return {name: list(itertools.islice(numbers, len(point))) for name, point in points.items()}


def write(mdp: Indexed, path: Path) -> list[str]:
    states, actions, notes = writing.names_as_text(mdp)
    seen = mdp.observations if mdp.is_estimate else None
    detailed = {} if seen else json_outcomes.written(mdp, states)
    head: dict[str, Any] = {"format": 3 if seen or detailed or mdp.origin.means or mdp.intervals else 2}
    if mdp.description:
        head["description"] = mdp.description
    head["target"] = [states[i] for i in np.flatnonzero(mdp.is_target)]
    head["forbidden"] = [
        states[i] for i in np.flatnonzero(mdp.is_named_forbidden if seen else mdp.is_forbidden)
    ]
    if (start := writing.start_by_name(mdp, states)) is not None and not (seen and seen.gives_start):
        head["start"] = start if len(start) > 1 else next(iter(start))
    if mdp.discount != 1:
        head["discount"] = mdp.discount
    if mdp.sets:
        head["sets"] = {name: [states[i] for i in np.flatnonzero(mask)] for name, mask in mdp.sets.items()}
    if mdp.terminal_cost.any():
        head["terminal_cost"] = writing.terminal_cost_by_name(mdp, states)
    if means := mdp.only_means:
        head["means"] = means
    dump = json.JSONEncoder(ensure_ascii=False).encode
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(["{\n", *(f" {dump(key)}: {dump(value)},\n" for key, value in head.items())])
        if seen:
            columns = json_observations.columns(mdp, seen, actions)
            file.write(f' "states": {dump(states)},\n "observations": {{')
            file.writelines(
                f"{',' * bool(k)}\n  {dump(key)}: {dump(x)}" for k, (key, x) in enumerate(columns)
            )
        else:
            file.write(' "states": {')
            pairs = itertools.count()
            for state, choices in enumerate(writing.choices_by_state(mdp)):
                lines = (
                    f"\n   {dump(actions.names[choice.action])}: "
                    f"{dump(detailed.get(next(pairs)) or _action(choice, states, mdp))}"
                    for choice in choices
                )
                comma = "," if state else ""
                file.write(f"{comma}\n  {dump(states[state])}: {{{','.join(lines)}}}")
        file.write("\n }")
        if mdp.coordinates is not None:
            on_map = np.flatnonzero(np.isfinite(mdp.coordinates).all(axis=1))
            points = dict(zip((states[i] for i in on_map), mdp.coordinates[on_map].tolist(), strict=True))
            file.write(f',\n "coordinates": {dump(points)}')
        file.write("\n}\n")
    return notes + writing.nominal_lost(mdp)


def _action(choice: writing.Choice, states: list[str], mdp: Indexed) -> dict[str, Any]:
    outcomes = dict(zip(map(states.__getitem__, choice.successors), choice.probabilities, strict=True))
    return json_outcomes.with_amounts({"next": outcomes}, choice.amounts, mdp)
