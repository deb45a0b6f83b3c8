"""What the user says about a model file, beside the file itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.mdp import MDP


@dataclass(frozen=True)
class Options:
    target: Any = None
    forbidden: Any = None
    start: Any = None
    cost: str | None = None
    discount: float | str | None = None
    normalize: bool = False
    constants: Mapping[str, object] | None = None

    def build(self, parts: Mapping[str, Any]) -> MDP:
        """The model from a file's arguments for `MDP`, with these options in place of the file's own."""
        given = {name: getattr(self, name) for name in ("target", "forbidden", "start", "discount")}
        merged = {**parts, **{name: value for name, value in given.items() if value is not None}}
        if self.cost is not None:
            merged.update(_with_resource_as_cost(merged, self.cost))
        return MDP(**merged, normalize=self.normalize)


def _with_resource_as_cost(parts: Mapping[str, Any], name: str) -> dict[str, Any]:
    resources = dict(parts.get("resources", {}))
    if name not in resources:
        if name == "cost":
            return {}
        raise unknown("cost", name, ["cost", *resources])
    cost = resources.pop(name)
    if "cost" in resources:
        raise ModelError(f"rename the resource 'cost' before making {quoted(name)} the cost.")
    return {"cost": cost, "resources": {"cost": parts["cost"], **resources}}
