"""What a model checker's file says beyond the MDP: each state's variables, and the source behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Source:
    """A PRISM or JANI program, kept for the names and the properties that it defines."""

    language: Literal["prism", "jani"]
    text: str
    constants: str = ""
    """The values given to its open constants, as in "N=4,p=0.1"."""
    definitions: Mapping[str, str] = field(default_factory=dict)
    """Each constant and formula, as an expression in PRISM's syntax."""
    reward_parts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For JANI, {reward: {"steps" or "exit": the reward model that holds that part}}; none if it is zero."""
    name: str = "the source"
    """Of the user's file, for messages."""


@dataclass(frozen=True, eq=False)
class Choices:
    """Some of a file's state-action pairs, with their amounts as the `MDP` has them."""

    transitions: Sparse
    pair_state: Ints
    actions: Coded
    cost: Floats
    resources: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Origin:
    variables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """By state: booleans, integers or floats."""
    source: Source | None = None
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Masks for the file's labels `target` and `forbidden`, which cannot be named sets."""
    cut: NDArray[Any] | None = None
    """The states that stop only because they have those labels, if the file goes on from some of them."""
    cut_choices: Choices | None = None
    """What the file does in the states of `cut`, so that a copy can keep it."""
    initial: NDArray[Any] | None = None
    """A mask of the file's initial states, if it has several and gives them no weights."""
    init_label: NDArray[Any] | None = None
    """A mask of the file's label `init`, wherever the run was made to start."""
    reward_order: tuple[str, ...] = ()
    """Our names for PRISM's reward structures, in its order: R{2} is the second. Empty if that is unknown."""
    means: tuple[str, ...] = ()
    """The amounts that depend on the outcome, but of which the file or Storm gives only each pair's mean."""

    def describe(self, state: int) -> str:
        """Such as "level=3, open=true"; empty without variables."""
        return ", ".join(f"{name}={str(values[state]).lower()}" for name, values in self.variables.items())
