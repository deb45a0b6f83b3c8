"""An environment inside its wrappers: which of them has the transition table, and what the others may do."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._model.arguments import float_array
from safedp_opt._model.errors import ModelError, listed
from safedp_opt._model.types import Floats

_STARTS = ("initial_state_distrib", "isd")
_DYNAMICS = ("step", "reset")
_OBSERVERS = {
    *("Wrapper", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    *("HumanRendering", "RenderCollection", "Monitor", "TimeLimit"),
}
"""Gym's own wrappers that pass every step on unchanged. A step limit has a note of its own."""


@dataclass(frozen=True, eq=False)
class Layers:
    layers: list[Any]
    """The wrappers from the outside in, then the environment."""
    owner: Any
    """The outermost with a table of its own; None for a bare table."""
    table: Any

    @classmethod
    def of(cls, env: Any) -> "Layers":
        if isinstance(env, Mapping | list | tuple | np.ndarray) and not hasattr(env, "P"):
            return cls([], None, env)
        layers = [env]
        while (inner := _inner(layers[-1])) is not None and not any(inner is layer for layer in layers):
            layers.append(inner)
        owners = [layer for layer in layers if _has_own(layer, "P")]
        owner = next(iter(owners), layers[-1])
        if not hasattr(owner, "P"):
            raise ModelError(
                f"{type(owner).__name__} has no transition table P. Pass an environment that has one, such "
                "as gymnasium.make('FrozenLake-v1'), or the table itself; or use MDP.from_function."
            )
        if getattr(layers[-1], "fickle_passenger", False) and owner.P is getattr(layers[-1], "P", None):
            raise ModelError(
                "a fickle passenger is not in Taxi's transition table. Use fickle_passenger=False."
            )
        return cls(layers, owner, owner.P)

    @property
    def core(self) -> Any:
        return self.layers[-1] if self.layers else None

    def start(self, size: int, notes: list[str]) -> Floats | None:
        """The outermost start distribution."""
        for layer in self.layers:
            for name in _STARTS:
                if (_has_own(layer, name) or layer is self.core) and getattr(layer, name, None) is not None:
                    weights = float_array(getattr(layer, name), name)
                    if weights.shape == (size,):
                        return weights
                    notes.append(f"{name} is not used, since it lacks one entry for each state of P.")
                    return None
        return None

    def notes(self) -> list[str]:
        """On what may happen in `step` or `reset` and not be in the table."""
        changing = [layer for layer in self.layers[:-1] if layer is not self.owner and _acts(layer)]
        names, notes = listed((type(layer).__name__ for layer in changing), 20), []
        if self.owner is not self.core and self.table is not getattr(self.core, "P", None):
            notes.append(f"The model is the table P of the wrapper {type(self.owner).__name__!r}.")
        elif self.owner is not self.core and _acts(self.owner):  # it only hands the table on
            names = listed((type(layer).__name__ for layer in (self.owner, *changing)), 20)
        if names:
            notes.append(
                f"The wrappers {names} may change the states, moves, rewards or start. The model has only "
                "what the table P shows."
            )
        if _overrides_a_toy(self.core):
            notes.append(f"{type(self.core).__name__!r} has its own step or reset, which P may not show.")
        if any(is_a(layer, "TimeLimit") for layer in self.layers):
            notes.append("The environment's step limit is not part of the model.")
        return notes


def is_a(layer: Any, name: str) -> bool:
    """By name, which holds for Gym and Gymnasium alike, and needs neither installed."""
    return any(kind.__name__ == name for kind in type(layer).__mro__)


def _inner(layer: Any) -> Any:
    core = getattr(layer, "unwrapped", None)
    return None if core is layer else getattr(layer, "env", core)


def _has_own(layer: Any, name: str) -> bool:
    """The wrappers of older releases answer for whatever is inside them."""
    return inspect.getattr_static(layer, name, None) is not None and hasattr(layer, name)


def _is_gyms(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("gym", "gymnasium")


def _authors(layer: Any) -> list[type]:
    """The classes whose `step` and `reset` it runs."""
    return [next((kind for kind in type(layer).__mro__ if name in vars(kind)), object) for name in _DYNAMICS]


def _acts(wrapper: Any) -> bool:
    is_patched = any(name in getattr(wrapper, "__dict__", ()) for name in _DYNAMICS)
    return is_patched or not all(_is_gyms(kind) and kind.__name__ in _OBSERVERS for kind in _authors(wrapper))


def _overrides_a_toy(core: Any) -> bool:
    """A subclass of FrozenLake, say, inherits its table whatever it does."""
    is_toy = any(".toy_text." in kind.__module__ for kind in type(core).__mro__)
    return is_toy and not all(map(_is_gyms, _authors(core)))
