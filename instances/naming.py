"""Readable names for the states of a generated model."""

from collections.abc import Callable
from typing import Any


def with_names(parts: dict[str, Any], name: Callable[..., str]) -> dict[str, Any]:
    """Replace each state that is a tuple by `name(*state)`."""

    def text(state: Any) -> str:
        return name(*state) if isinstance(state, tuple) else str(state)

    start = {text(state): weight for state, weight in parts["start"].items()}
    return {**parts, "states": list(map(text, parts["states"])), "start": start}
