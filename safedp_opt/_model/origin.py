"""What a model checker's file says beyond the MDP: each state's variables, and the source behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Source:
    """A PRISM or JANI program, kept so that Storm can parse properties against it."""

    language: Literal["prism", "jani"]
    text: str
    constants: str = ""
    """The values given to its open constants, as in "N=4,p=0.1"."""
    definitions: Mapping[str, str] = field(default_factory=dict)
    """Each constant and formula, as an expression in PRISM's syntax."""
    reward_parts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For JANI, {reward: {"steps" or "exit": the reward model that holds that part}}; none if it is zero."""
    reward_order: tuple[str, ...] = ()
    """For PRISM, our name for each reward structure, in the source's order: R{2} is the second."""
    name: str = "the source"
    """Of the user's file, for messages."""


@dataclass(frozen=True, eq=False)
class Origin:
    variables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """By state: booleans, integers or floats."""
    source: Source | None = None
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Masks for the file's labels `target` and `forbidden`, which cannot be named sets."""
    cut: NDArray[Any] | None = None
    """The states that stop only because they have those labels, if the file goes on from some of them."""

    def describe(self, state: int) -> str:
        """Such as "level=3, open=true"; empty without variables."""
        return ", ".join(f"{name}={str(values[state]).lower()}" for name, values in self.variables.items())
