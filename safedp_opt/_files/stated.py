"""What our own DRN and UMB files state beside the model checker's model."""

from typing import Any

_KINDS: dict[str, Any] = {
    "states": list,
    "start": dict | None,
    "discount": float | int,
    "description": str,
    "cost": type(None),
    "terminal_cost": dict,
    "sets": dict,  # those for which no label can stand
    "target": list,  # empty, where the label of that name does not stop the run
    "forbidden": list,
    "means": list,
    "reward_order": list,  # these two of `Origin`; all the others are arguments of `MDP`
}


def is_stated(parts: Any, size: int) -> bool:
    """Whether these parts fit a model with so many states."""
    if not isinstance(parts, dict):
        return False
    if not all(key in _KINDS and isinstance(value, _KINDS[key]) for key, value in parts.items()):
        return False
    if not all(isinstance(name, str) for key in ("means", "reward_order") for name in parts.get(key, ())):
        return False
    return "states" not in parts or (
        len(parts["states"]) == size and set(map(type, parts["states"])) == {str}
    )
