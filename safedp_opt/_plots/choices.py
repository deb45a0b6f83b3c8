"""What a policy chooses in each situation: a state, with the step and whatever else it remembers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._markov.playing import Play
from safedp_opt._model.arrays import ranges
from safedp_opt._model.counters import unpacked
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.rules import PHASES
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp
from safedp_opt._model.variable import Variable, is_number
from safedp_opt._plots.axes import shortened
from safedp_opt._plots.policy import Behaviour
from safedp_opt._reports.words import action_label
from safedp_opt._tolerances import SMALLEST_TOTAL

_MOST_SITUATIONS = 2_000_000
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]{0,14})")


@dataclass(frozen=True, eq=False)
class Choices:
    mdp: Indexed
    state: Ints
    visits: Floats
    """Zero where the policy never is, and infinite where it stays for ever."""
    shares: Sparse
    """(situations, choices). A choice is twice an action's code, plus one if the policy then settles."""
    memory: tuple[Variable, ...] = ()

    @classmethod
    def by_state(cls, behaviour: Behaviour) -> Choices:
        mdp, states = behaviour.mdp, np.flatnonzero(behaviour.mdp.is_running)
        rows = behaviour.shares[states]
        shares = _shares(mdp, rows.data, 2 * mdp.actions.codes[rows.indices], rows.indptr)
        return cls(mdp, states, behaviour.visits[states], shares)

    @classmethod
    def by_memory(cls, play: Play) -> Choices:
        """Those that can occur. Of a great many, only every so many steps."""
        rules, mdp = play.rules, play.mdp
        firsts = np.flatnonzero(np.diff(rules.keys, prepend=-1))
        steps, known = play.horizon or rules.last_step + 1, rules.keys[firsts]
        stride = 1 + len(firsts) * steps // (rules.last_step + 1) // _MOST_SITUATIONS
        parts = []
        for step, (keys, passing, frequencies) in enumerate(play.situations()):
            if step % stride == 0:
                visits = passing if frequencies is None else passing + frequencies
                occurs = np.flatnonzero(visits)
                parts.append(
                    (np.searchsorted(known, keys[occurs]), visits[occurs], np.full(len(occurs), step))
                )
        situations, visits, when = (np.concatenate(column) for column in zip(*parts, strict=True))
        offsets, first = np.append(firsts, len(rules.pair)), firsts[situations]
        rows = ranges(offsets, situations)
        settles = rules.next_phase[rows] & ~rules.phase[rows]
        shares = _shares(
            mdp,
            rules.probability[rows],
            2 * mdp.actions.codes[rules.pair[rows]] + settles,
            np.append(0, np.cumsum(np.diff(offsets)[situations])),
        )
        seen, codes = np.unique(rules.seen[first], return_inverse=True)
        remark = "" if play.horizon else "the last stands for all later ones"
        counts = unpacked(rules.counters, rules.spent[first] if rules.counters else 0)
        totals = {
            f"{counter.name} so far": counter.totals(counts[counter.name]) for counter in rules.counters
        }
        memory = (
            Variable.of_numbers("step", when, is_time=True, remark=remark),
            *(
                Variable.of_numbers(name, x, is_time=True, remark="or more, at the last")
                for name, x in totals.items()
            ),
            Variable.of_names(
                "seen", codes, ["+".join(rules.names_seen(x)) or "none" for x in seen.tolist()]
            ),
            Variable.of_names("phase", rules.phase[first].astype(np.intp), PHASES),
        )
        varying = tuple(shortened(variable) for variable in memory if len(variable.occurring) > 1)
        return cls(mdp, mdp.pair_state[rules.pair[first]], visits, shares, varying)

    @cached_property
    def weights(self) -> Floats:
        """The visits, as finite numbers. What is too seldom for a float still has some."""
        most = self.visits[np.isfinite(self.visits)].max(initial=1)
        return np.where(self.visits > 0, np.clip(self.visits, SMALLEST_TOTAL, most), 0)

    @cached_property
    def likeliest(self) -> Ints:
        owner = np.repeat(np.arange(len(self.state)), np.diff(self.shares.indptr))
        return self.shares.indices[np.lexsort((-self.shares.data, owner))[self.shares.indptr[:-1]]]

    @cached_property
    def randomises(self) -> Mask:
        return np.diff(self.shares.indptr) > 1

    @cached_property
    def used(self) -> Ints:
        """The choices, in the order of the model's actions or of their numbers."""
        used = np.unique(self.shares.indices)
        return used if self.amounts is None else used[np.argsort(self.amounts[used], kind="stable")]

    @cached_property
    def amounts(self) -> Floats | None:
        """By choice, if each is a number."""
        amounts, settles = action_amounts(self.mdp), (self.shares.indices % 2).any()
        return None if amounts is None or settles else amounts.repeat(2)

    def pooled(self, situations: Ints, groups: Ints, count: int) -> Sparse:
        """(groups, choices): the visits that end in each choice. `groups` has that of each situation."""
        members = sp.csr_array(
            (self.weights[situations], (groups, situations)), shape=(count, len(self.state))
        )
        return sp.csr_array(members @ self.shares)

    def text(self, choice: int) -> str:
        return action_label(self.mdp, self.mdp.actions.names[choice // 2], 20) + (
            ", then settle" if choice % 2 else ""
        )


def action_amounts(mdp: Indexed) -> Floats | None:
    """By action, if each is a number, as the size of an order is."""
    names = mdp.actions.names
    numeric = all(is_number(x) or (isinstance(x, str) and _NUMERAL.fullmatch(x)) for x in names)
    return np.array(names, dtype=float) if numeric else None


def _shares(mdp: Indexed, probabilities: Floats, choices: Ints, offsets: Ints) -> Sparse:
    shape = (len(offsets) - 1, 2 * len(mdp.actions.names))
    return sp.csr_array((probabilities, choices, offsets), shape=shape)
