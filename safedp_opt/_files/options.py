"""What the user says about a model file, beside the file itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._model.costs import NoCost, displaced_cost, signed, taken_as_cost
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.labels import StateIndex
from safedp_opt._model.mdp import MDP, assembled, extended, with_unpaid
from safedp_opt._model.sets import STOPPING
from safedp_opt._model.spelling import as_spelt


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
    coordinates: Any = None
    uniform_start: bool = False
    discount_rate: float | str | None = None
    log: bool = False
    state_columns: Sequence[str] | None = None

    def build(self, parts: Mapping[str, Any]) -> MDP:
        """The model from a file's arguments for `MDP`, with these options in place of the file's own."""
        given = {
            name: getattr(self, name) for name in ("target", "forbidden", "start", "discount", "coordinates")
        }
        given.update({role: _with_sets_spelt_out(given[role], parts, role) for role in STOPPING})
        merged = {**parts, **{name: value for name, value in given.items() if value is not None}}
        if self.uniform_start:
            merged.update(start=self.start, uniform_start=True)
        if self.discount_rate is not None:
            merged.update(discount=self.discount, discount_rate=self.discount_rate)
        if self.cost is not None:
            merged.update(_with_resource_as_cost(merged, self.cost, self.terminal_cost is not None))
        source_amounts = merged.pop("source_amounts", None)
        mdp = extended(assembled(**merged, normalize=self.normalize), self.sets, self.terminal_cost)
        return mdp if source_amounts is None else with_unpaid(mdp, source_amounts)


def _with_sets_spelt_out(names: Any, parts: Mapping[str, Any], role: str) -> Any:
    """The name of one of the file's sets stands for its states, as a model checker's label does."""
    sets, listing = parts.get("sets") or {}, names if isinstance(names, list) else [names]
    if not any(isinstance(name, str) and as_spelt(name, sets) in sets for name in listing):
        return names
    states = StateIndex(parts.get("states") or range(parts["transitions"].shape[1]))
    mask = np.zeros(len(states.labels), dtype=bool)
    for name in listing:
        is_set = isinstance(name, str) and as_spelt(name, sets) in sets and states.find(name) is None
        mask[states.indices(sets[as_spelt(name, sets)] if is_set else [name], f"{role} state")] = True
    return mask


def _with_resource_as_cost(parts: Mapping[str, Any], chosen: str, has_terminal_cost: bool) -> dict[str, Any]:
    resources, notes = dict(parts.get("resources", {})), list(parts.get("notes", ()))
    own = {} if isinstance(parts["cost"], NoCost | None) else {"cost": parts["cost"]}
    name, negated = signed(chosen, [*own, *resources])
    if chosen == "cost" and name not in resources:
        return {}
    if name not in own | resources:
        raise unknown("cost", chosen, [*own, *resources])
    if own and name != "cost" and "cost" in resources:
        raise ModelError(f"rename the resource 'cost' before making {quoted(chosen)} the cost.")
    amounts = own | resources
    cost = taken_as_cost(name, negated, amounts, notes)
    if own and chosen != "cost":
        notes.append(displaced_cost(chosen))
    replaces_cost = own and not np.array_equal(own["cost"], cost.amounts)
    if replaces_cost and any(parts.get("terminal_cost", {}).values()) and not has_terminal_cost:
        raise ModelError(
            f"the file's terminal costs belong to its own cost, and would be added to {quoted(chosen)}. "
            "Say what a run's end costs in that unit with --terminal-cost STATE=X (terminal_cost=), "
            "where 0 cancels the file's amount."
        )
    return {"cost": cost, "resources": own | amounts, "notes": notes}
