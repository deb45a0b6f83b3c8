"""The product of a model with a memory: the step, the totals so far, the sets entered, and having settled."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safedp_opt._model.counters import Counter, unpacked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded, StateIndex
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.measures import Term
from safedp_opt._model.origin import Origin
from safedp_opt._model.types import Floats, Ints, Mask, Sparse

SETTLE = "(settle)"
"""The name of the artificial action that commits a run to stay in an end component. It takes no step."""


@dataclass(frozen=True, eq=False)
class Memory:
    """The map from the states and pairs of a product to those of the user's model, `base`."""

    base: Indexed
    state: Ints
    pair: Ints
    """The pair of `base` that each pair copies, or −1 for the action that settles."""
    sets: tuple[str, ...] = ()
    seen: Ints | None = None
    """By state: bit b says that `sets[b]` has been entered."""
    step: Ints | None = None
    settled: Mask | None = None
    horizon: int | None = None
    """The horizon, if the model has been unrolled up to one."""
    stay: Ints | None = None
    """If settling ends the product's run: for each settled state, a pair of `base` that stays at no cost.

    It is −1 for the other states.
    """
    counters: tuple[Counter, ...] = ()
    spent: Ints | None = None
    """By state: the counts of the totals so far."""
    gated: tuple[Term, ...] = ()
    """The measures whose `event` is among the `sets`, since their set counts only within their thresholds."""

    @classmethod
    def none(cls, base: Indexed) -> Memory:
        """Return the identity map, for a model without memory."""
        return cls(base, np.arange(len(base.states)), np.arange(len(base.cost)))

    def select(self, states: Ints, pairs: Ints) -> Memory:
        """Return the map for a product that copies these states and pairs. A pair of −1 is a new one."""
        parts = {name: getattr(self, name) for name in ("seen", "step", "settled", "spent")}
        by_state: dict[str, Any] = {name: None if x is None else x[states] for name, x in parts.items()}
        return replace(
            self,
            state=self.state[states],
            pair=np.where(pairs < 0, -1, self.pair[pairs]),
            **by_state,
        )

    def has_seen(self, name: str) -> Mask:
        """Marks the states in which this one of the `sets` has been entered."""
        assert self.seen is not None
        return np.asarray(self.seen >> self.sets.index(name) & 1 > 0)

    def names_seen(self, state: int) -> list[str]:
        bits = 0 if self.seen is None else int(self.seen[state])
        return sorted(name for bit, name in enumerate(self.sets) if bits >> bit & 1)

    def model(self, transitions: Sparse, pair_state: Ints, is_running: Mask, start: Floats) -> Indexed:
        """Build the product as a model. It has no resources, since the question holds its measures."""
        base, settles = self.base, self.pair < 0
        codes, names = base.actions
        return replace(
            base,
            states=_Labels(self),
            index=StateIndex(range(len(self.state))),
            actions=Coded(np.where(settles, len(names), codes[self.pair]), (*names, SETTLE)),
            transitions=transitions,
            pair_state=pair_state,
            cost=np.where(settles, 0.0, base.cost[self.pair]),
            resources={},
            sets={},
            terminal_cost=base.terminal_cost[self.state],
            is_target=base.is_target[self.state],
            is_forbidden=base.is_forbidden[self.state],
            is_running=is_running,
            start=start,
            coordinates=None,
            observations=None,
            outcomes=None,
            intervals=None,
            origin=Origin(_Variables(self)),
        )


class _Labels(Sequence[Hashable]):
    """The product's state labels: (state, step, totals, sets seen), without what is not remembered.

    They are made on demand, since there may be millions.
    """

    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    def __len__(self) -> int:
        return len(self._memory.state)

    def __getitem__(self, i: Any) -> Any:
        memory = self._memory
        label = memory.base.states[int(memory.state[i])]
        step = () if memory.step is None else (int(memory.step[i]),)
        seen = ("+".join(memory.names_seen(i)),) if memory.sets else ()
        counts = unpacked(memory.counters, 0 if memory.spent is None else memory.spent[i])
        totals = [float(counter.totals(counts[counter.name])) for counter in memory.counters]
        spent = [int(total) if total.is_integer() else total for total in totals]
        return (label, *step, *spent, *seen) if step or spent or seen else label


class _Variables(Mapping[str, Any]):
    """The product's state variables, copied on demand from the states of the user's model."""

    def __init__(self, memory: Memory) -> None:
        self._variables, self._state = memory.base.origin.variables, memory.state

    def __len__(self) -> int:
        return len(self._variables)

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __getitem__(self, name: str) -> Any:
        return self._variables[name][self._state]


def check_product(transitions: float, cause: str, remedy: str) -> None:
    """Raise `ModelError` if a product with so many transitions would be too large to build."""
    if transitions > MOST_PRODUCT_TRANSITIONS:
        raise ModelError(
            f"{cause} takes a model of more than the limit of {MOST_PRODUCT_TRANSITIONS:,} "
            f"transitions. {remedy}"
        )
