"""A policy with memory, as rows: in a state, with some memory, take a pair with some probability."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.counters import Counter, advanced, are_within, levels, unpacked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.increments import increments, moves_of, offsets_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Threshold
from safedp_opt._model.naming import quoted_state
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Mask

PHASES = ("transient", "settled")
MOST_SETS = 20


class Onward(NamedTuple):
    """One entry for each outcome of each rule."""

    row: Ints
    outcome: Ints
    state: Ints
    chance: Floats
    key: Ints
    """Of the next situation."""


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
    counters: tuple[Counter, ...] = ()
    spent: Any = 0
    """By row, if there are `counters`: the counts of the totals so far."""
    gates: dict[str, tuple[Threshold, ...]] = field(default_factory=dict)
    """Some of the `sets` count as entered only while the totals are within these thresholds."""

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
        return bool(self.last_step or self.sets or self.counters or self.has_phases)

    @cached_property
    def bits(self) -> Ints:
        """By state: the sets that it belongs to."""
        bits = np.zeros(len(self.mdp.states), dtype=np.int64)
        for bit, members in enumerate(self.sets.values()):
            bits |= members.astype(np.int64) << bit
        return bits

    def entered(self, state: Any, spent: Any = 0) -> Ints:
        """The sets that count as entered in these states, with these totals."""
        bits, counts = self.bits[state], unpacked(self.counters, spent)
        for bit, name in enumerate(self.sets):
            if name in self.gates:
                is_shut = np.logical_not(are_within(self.counters, counts, self.gates[name]))
                bits = bits & ~(is_shut.astype(np.int64) << bit)
        return np.asarray(bits)

    @cached_property
    def outcomes(self) -> tuple[Transitions, Ints]:
        """The model's outcomes, and where those of each pair begin."""
        moves = moves_of(self.mdp)
        return moves, offsets_of(moves)

    def spent_after(self, spent: Any, outcomes: Ints) -> Ints:
        """The counts after these of the model's outcomes."""
        units = (c.units(increments(self.mdp, c.name).steps[outcomes]) for c in self.counters)
        return advanced(self.counters, spent, units)

    def onward(self, rows: Rules, by_outcome: bool = False) -> Onward:
        """What can follow some of the rules. Outcomes with one successor stay apart if that is needed."""
        matrix = self.mdp.transitions
        successors: Ints = matrix.indices
        offsets: Ints = matrix.indptr
        chances = matrix.data
        if by_outcome or self.counters:
            moves, offsets = self.outcomes
            successors, chances = moves.successors, moves.probabilities
        counts = offsets[rows.pair + 1] - offsets[rows.pair]
        row = np.arange(len(counts), dtype=np.int32).repeat(counts)
        outcomes = np.arange(len(row)) + (offsets[rows.pair] - (counts.cumsum() - counts))[row]
        state = successors[outcomes]
        spent = self.spent_after(rows.spent[row], outcomes) if self.counters else 0
        seen = rows.seen[row] | self.entered(state, spent)
        keys = self.key(rows.step[row] + 1, state, seen, rows.next_phase[row], spent)
        return Onward(row, outcomes, state, chances[outcomes], keys)

    def key(
        self, step: Ints | int, state: Ints | int, seen: Ints | int, phase: Mask | bool, spent: Any = 0
    ) -> Ints:
        """One number for a state and a memory. It grows with the step first."""
        place = np.minimum(step, self.last_step).astype(np.int64) * len(self.mdp.states) + state
        place = place * levels(self.counters) + spent
        return np.asarray(((place << len(self.sets)) + seen) * 2 + phase)

    @cached_property
    def keys(self) -> Ints:
        if (self.last_step + 1) * len(self.mdp.states) * levels(self.counters) << len(self.sets) >= 2**62:
            raise ModelError("the policy remembers too much. Count its totals at a coarser --resolution.")
        return self.key(self.step, self.mdp.pair_state[self.pair], self.seen, self.phase, self.spent)

    def rows(self, which: Ints | Mask | slice) -> Rules:
        columns = ["pair", "probability", "step", "seen", "phase", "next_phase"]
        columns += ["spent"] if self.counters else []
        return replace(self, **{name: getattr(self, name)[which] for name in columns})

    def in_order(self) -> Rules:
        return self.rows(np.argsort(self.keys, kind="stable"))

    def names_seen(self, seen: int) -> list[str]:
        return sorted(name for bit, name in enumerate(self.sets) if seen >> bit & 1)

    def situation(self, key: int) -> str:
        """A key in words."""
        place, seen = divmod(key >> 1, 1 << len(self.sets))
        place, spent = divmod(place, levels(self.counters))
        step, state = divmod(place, len(self.mdp.states))
        parts = [f"state {quoted_state(self.mdp, state)}", *([f"step {step}"] if self.last_step else [])]
        counts = unpacked(self.counters, spent)
        parts += [f"{c.name} so far {c.totals(counts[c.name]):.12g}" for c in self.counters]
        parts += [f"seen {self.names_seen(seen)}"] if self.sets else []
        return ", ".join(parts + ([f"phase {PHASES[key & 1]}"] if self.has_phases else []))

    def missing(self, key: int) -> ModelError:
        return ModelError(f"the policy has no rule for {self.situation(key)}. Add one, or check the horizon.")
