"""JANI's rewards. A property accumulates those of edges ("steps"), of states ("exit"), or both."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safedp_opt._files.labelled import LabelledModel
from safedp_opt._files.umb_format import Parts, total
from safedp_opt._model.costs import names_a_gain
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Floats

_PLACES = {"steps": ("choices", "branches"), "exit": ("states",)}

Accumulated = tuple[str, ...]


@dataclass
class Rewards:
    amounts: dict[str, Floats] = field(default_factory=dict)
    parts: dict[str, dict[str, str]] = field(default_factory=dict)
    """As `Source.reward_parts`."""
    notes: list[str] = field(default_factory=list)
    unsettled: dict[str, str] = field(default_factory=dict)
    """The choice to be made for each reward whose plain name means nothing."""
    means: list[str] = field(default_factory=list)
    """The amounts that depend on an edge's destination. Storm gives only their mean."""

    def cost(self, chosen: str | None) -> str | None:
        """A file's only reward stays its cost, though its parts stand beside it."""
        if chosen in self.unsettled:
            raise ModelError(f"{self.unsettled[chosen]} with --cost (cost=).")
        only = list(self.parts) if len(self.parts) == 1 else []
        is_cost = chosen is None and only and only[0] in self.amounts and not names_a_gain(only[0])
        return only[0] if is_cost else chosen


def split_rewards(
    model: LabelledModel, built: Mapping[str, Parts], document: Any, named: Mapping[str, Sequence[str]]
) -> Rewards:
    """`named` lists, by property, the rewards in it as Storm calls them."""
    uses = _uses(document, named)
    every = {**built, **{name: _of_variable(model, name) for name in uses if _is_plain(model, name, built)}}
    rewards, uneven = Rewards(), _uneven_variables(document)
    for name, by_place in every.items():
        parts = {
            kind: total({place: by_place[place] for place in places if place in by_place}, model)
            for kind, places in _PLACES.items()
        }
        present, used = [kind for kind in parts if parts[kind].any()], uses.get(name, set())
        passed_over = len(used) == 1 and not set(present) <= set(*used)
        if len(present) == len(_PLACES) or passed_over:
            _add_both(rewards, name, parts, used, every)
        else:
            rewards.amounts[name], rewards.parts[name] = (
                _sum(parts, tuple(parts)),
                dict.fromkeys(present, name),
            )
        if "steps" in present and uneven & set(re.findall(r"[\w.]+", name)):
            rewards.means += [name, rewards.parts[name]["steps"]]
    return rewards


def _uneven_variables(document: Any) -> set[str]:
    """The variables to which the destinations of some edge do not all assign the same."""
    uneven: set[str] = set()
    for edge in (edge for automaton in document["automata"] for edge in automaton.get("edges", ())):
        assigned = [
            {(str(each["ref"]), json.dumps(each["value"])) for each in destination.get("assignments", ())}
            for destination in edge["destinations"]
        ]
        uneven.update(name for own in assigned for name, _ in own.difference(set.intersection(*assigned)))
    return uneven


def _add_both(
    rewards: Rewards, name: str, parts: Parts, uses: set[Accumulated], taken: Mapping[str, Any]
) -> None:
    names = rewards.parts[name] = {kind: f"{name}_{kind}" for kind in parts}
    for kind in names:
        while names[kind] in taken:
            names[kind] += "_"
    fact = f"has a part on edges, {quoted(names['steps'])}, and a part on states, {quoted(names['exit'])}"
    if len(uses) == 1:
        (kinds,) = uses
        rewards.amounts[name] = _sum(parts, kinds)
        meaning = "their sum" if len(kinds) > 1 else quoted(names[kinds[0]])
        rewards.notes.append(
            f"The reward {quoted(name)} {fact}. It means {meaning}, which the file's properties accumulate."
        )
    else:
        choice = f"{quoted(name)} {fact}, and the file's properties do not settle which counts. Name a part"
        rewards.unsettled[name] = f"the reward {choice}"
        rewards.notes.append(f"The reward {choice}.")
    rewards.amounts.update({names[kind]: amounts for kind, amounts in parts.items()})


def _sum(parts: Mapping[str, Floats], kinds: Accumulated) -> Floats:
    with np.errstate(all="ignore"):  # validation refuses the result
        return np.asarray(np.sum([parts[kind] for kind in kinds], axis=0))


def _is_plain(model: LabelledModel, name: str, built: Mapping[str, Parts]) -> bool:
    """Storm builds no reward that is just a state's variable."""
    return name not in built and name in model.origin.variables


def _of_variable(model: LabelledModel, name: str) -> Parts:
    """A step's reward is evaluated after its assignments."""
    values = model.origin.variables[name].astype(np.float64)
    return {"states": values, "choices": model.transitions @ values}


def _uses(document: Any, named: Mapping[str, Sequence[str]]) -> dict[str, set[Accumulated]]:
    """What the properties accumulate of each reward. Time does not pass in these models."""
    uses: dict[str, set[Accumulated]] = defaultdict(set)
    for stated in document.get("properties", ()):
        names, nodes = named.get(stated.get("name"), ()), list(_accumulating(stated))
        compound = set(names) - {node["exp"] for node in nodes if isinstance(node["exp"], str)}
        for node in nodes:
            kinds = tuple(kind for kind in _PLACES if kind in node["accumulate"])
            for name in [node["exp"]] if isinstance(node["exp"], str) else compound:
                uses[name].update([kinds] if kinds else [])
    return uses


def _accumulating(root: Any) -> Iterator[dict[str, Any]]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict) and "exp" in node and isinstance(node.get("accumulate"), list):
            yield node
        waiting += node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
