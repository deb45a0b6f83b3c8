"""A policy with memory, as rows: in a state, with some memory, take a pair with some probability."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.naming import quoted_state
from safedp_opt._model.types import Floats, Ints, Mask

PHASES = ("transient", "settled")
MOST_SETS = 20


@dataclass(frozen=True, eq=False)
class Rules:
    """A column that the policy does not use is all zero. The rows are sorted by their `keys`."""

    mdp: Indexed
    pair: Ints
    probability: Floats
    step: Ints
    """The count stops at the largest."""
    seen: Ints
    """Bit b says that the b-th of `sets` has been entered."""
    phase: Mask
    next_phase: Mask
    sets: dict[str, Mask] = field(default_factory=dict)

    @classmethod
    def stationary(cls, mdp: Indexed, probabilities: Floats) -> Rules:
        pairs = np.flatnonzero(probabilities)
        never = np.zeros(len(pairs), dtype=bool)
        return cls(
            mdp, pairs, probabilities[pairs], never.astype(np.intp), never.astype(np.intp), never, never
        )

    @cached_property
    def last_step(self) -> int:
        return int(self.step.max(initial=0))

    @property
    def has_phases(self) -> bool:
        return bool(self.next_phase.any())

    @property
    def has_memory(self) -> bool:
        return bool(self.last_step or self.sets or self.has_phases)

    @cached_property
    def bits(self) -> Ints:
        """By state: the sets that it belongs to."""
        bits = np.zeros(len(self.mdp.states), dtype=np.int64)
        for bit, members in enumerate(self.sets.values()):
            bits |= members.astype(np.int64) << bit
        return bits

    def key(self, step: Ints | int, state: Ints | int, seen: Ints | int, phase: Mask | bool) -> Ints:
        """One number for a state and a memory. It grows with the step first."""
        place = np.minimum(step, self.last_step).astype(np.int64) * len(self.mdp.states) + state
        return np.asarray(((place << len(self.sets)) + seen) * 2 + phase)

    @cached_property
    def keys(self) -> Ints:
        return self.key(self.step, self.mdp.pair_state[self.pair], self.seen, self.phase)

    def rows(self, which: Ints | Mask | slice) -> Rules:
        columns = ("pair", "probability", "step", "seen", "phase", "next_phase")
        return replace(self, **{name: getattr(self, name)[which] for name in columns})

    def in_order(self) -> Rules:
        return self.rows(np.argsort(self.keys, kind="stable"))

    def names_seen(self, seen: int) -> list[str]:
        return sorted(name for bit, name in enumerate(self.sets) if seen >> bit & 1)

    def situation(self, key: int) -> str:
        """A key in words."""
        place, seen = divmod(key >> 1, 1 << len(self.sets))
        step, state = divmod(place, len(self.mdp.states))
        parts = [f"state {quoted_state(self.mdp, state)}"]
        parts += ([f"step {step}"] if self.last_step else []) + (
            [f"seen {self.names_seen(seen)}"] if self.sets else []
        )
        return ", ".join(parts + ([f"phase {PHASES[key & 1]}"] if self.has_phases else []))

    def missing(self, key: int) -> ModelError:
        return ModelError(f"the policy has no rule for {self.situation(key)}. Add one, or check the horizon.")
