"""What the user says about a model file, beside the file itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._model.arguments import NamedCost, NoCost, displaced_cost
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.labels import StateIndex
from safedp_opt._model.mdp import MDP, extended
from safedp_opt._model.sets import STOPPING


@dataclass(frozen=True)
class Options:
    target: Any = None
    forbidden: Any = None
    start: Any = None
    cost: str | None = None
    discount: float | str | None = None
    normalize: bool = False
    constants: Mapping[str, object] | None = None
    sets: Mapping[str, Any] | None = None
    terminal_cost: Any = None

    def build(self, parts: Mapping[str, Any]) -> MDP:
        """The model from a file's arguments for `MDP`, with these options in place of the file's own."""
        given = {name: getattr(self, name) for name in ("target", "forbidden", "start", "discount")}
        given.update({role: _with_sets_spelt_out(given[role], parts, role) for role in STOPPING})
        merged = {**parts, **{name: value for name, value in given.items() if value is not None}}
        if self.cost is not None:
            merged.update(_with_resource_as_cost(merged, self.cost))
        return extended(MDP(**merged, normalize=self.normalize), self.sets, self.terminal_cost)


def _with_sets_spelt_out(names: Any, parts: Mapping[str, Any], role: str) -> Any:
    """The name of one of the file's sets stands for its states, as a model checker's label does."""
    sets, listing = parts.get("sets") or {}, names if isinstance(names, list) else [names]
    if not any(isinstance(name, str) and name in sets for name in listing):
        return names
    states = StateIndex(parts.get("states") or range(parts["transitions"].shape[1]))
    mask = np.zeros(len(states.labels), dtype=bool)
    for name in listing:
        is_set = isinstance(name, str) and name in sets and states.find(name) is None
        mask[states.indices(sets[name] if is_set else [name], f"{role} state")] = True
    return mask


def _with_resource_as_cost(parts: Mapping[str, Any], name: str) -> dict[str, Any]:
    resources = dict(parts.get("resources", {}))
    has_cost = not isinstance(parts["cost"], NoCost | None)
    if name not in resources:
        if name == "cost":
            return {}
        raise unknown("cost", name, [*["cost"] * has_cost, *resources])
    cost = NamedCost(name, resources.pop(name))
    if not has_cost:
        return {"cost": cost, "resources": resources}
    if "cost" in resources:
        raise ModelError(f"rename the resource 'cost' before making {quoted(name)} the cost.")
    notes = [*parts.get("notes", ()), *[displaced_cost(name)] * (name != "cost")]
    if parts.get("terminal_cost"):
        notes.append(f"The file's terminal costs are added to {quoted(name)}, which is now the cost.")
    return {"cost": cost, "resources": {"cost": parts["cost"], **resources}, "notes": notes}
