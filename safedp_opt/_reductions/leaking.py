"""Any question as expected totals, so that one linear solve gives a policy's values and their gradient.

A horizon is written out. Each step then ends the run with a tiny probability ε, the *leak*, and an average
becomes the total of ε times its amounts (the vanishing discount). Every policy has finite values, even one
that never stops. They guide a search or a warning, and no status rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.horizon import forward_recursion
from safedp_opt._checks.policies import CheckedPolicy, Policy
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.arrays import firsts
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question
from safedp_opt._model.trees import Menu
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._reductions import unroll
from safedp_opt._reductions.forget import mean_choices, settling_policy
from safedp_opt._reductions.settle import settled_states
from safedp_opt._tuning import LEAK, LOST_RUNS

PER_STATE, LOST = -2, -1
"""The places of the last two measures."""


class Part(NamedTuple):
    """The amounts that have one discount, as (measures, rows)."""

    process: Process
    amounts: Floats
    strategy: Strategy


class Totals(NamedTuple):
    """A policy's figures, for each measure."""

    from_start: Floats
    gradient: Floats
    """By row: the situation's expected visits times the row's advantage (the policy gradient theorem)."""
    advantage: Floats
    """By row: Q − V."""
    visits: Floats
    """By situation, for all measures alike."""


@dataclass(frozen=True, eq=False)
class Leaky:
    """A *situation* is a running state of the question that has not settled, with the step if there is a
    horizon. A *row* is a situation with an action.
    """

    question: Question
    state: Ints
    step: Ints | None
    """These two are by situation."""
    start: Floats
    pair: Ints
    """By row, of the question's model."""
    parts: tuple[Part, ...]
    """They have the question's `measures`, any per-state one, and the share of runs that are lost: those
    that leak where they could neither stop nor settle.
    """

    @classmethod
    def of(cls, question: Question) -> Leaky:
        written = question if question.horizon is None else unroll.apply(replace(question, memory=None))
        mdp, memory = written.mdp, written.memory or Memory.none(written.mdp)
        is_situation = mdp.is_running & ~settled_states(written)
        rows = np.flatnonzero(is_situation[mdp.pair_state] & (memory.pair >= 0))
        position = np.where(is_situation, np.cumsum(is_situation) - 1, -1)

        def part(discount: float, amounts: list[Floats]) -> Part:
            process = Process.of(mdp.transitions[rows], mdp.pair_state[rows], position, discount * (1 - LEAK))
            return Part(process, np.array(amounts), Strategy())

        parts, zeros = [part(mdp.discount, _amounts(written, rows))], np.zeros(len(rows))
        if written.is_partly_discounted:
            discounted = [zeros if m.discounted is None else m.discounted[rows] for m in written.measures]
            parts.append(part(written.discount, [*discounted, zeros]))
        situations, start = np.flatnonzero(is_situation), written.start[is_situation]
        if question.horizon is None:
            return cls(question, situations, None, start, rows, tuple(parts))
        assert memory.step is not None
        return cls(
            question,
            memory.state[situations],
            memory.step[situations],
            start,
            memory.pair[rows],
            tuple(parts),
        )

    @property
    def process(self) -> Process:
        return self.parts[0].process

    @cached_property
    def action(self) -> Ints:
        """The code of each row's action."""
        return self.question.mdp.actions.codes[self.pair]

    @property
    def user_state(self) -> Ints:
        """By situation: the state of the user's model."""
        return self.state if self.question.memory is None else self.question.memory.state[self.state]

    @property
    def user_pair(self) -> Ints:
        """By row: the pair of the user's model."""
        return self.pair if self.question.memory is None else self.question.memory.pair[self.pair]

    @cached_property
    def has_choice(self) -> Mask:
        """Marks the situations that have more than one action."""
        return np.asarray(np.diff(self.process.first) > 1)

    @cached_property
    def _guarded(self) -> Ints:
        """The situations from which the per-state limit holds."""
        return np.flatnonzero(np.isin(self.state, self.question.guarded))

    @cached_property
    def _twin(self) -> Ints:
        return _settled_twins(self.question, self.pair)

    @cached_property
    def menu(self) -> Menu:
        return Menu(self.process.owner, self.action)

    @property
    def limits(self) -> Floats:
        """Of the measures after the objective."""
        per_state = [c.limit for c in self.question.constraints if c.per_state]
        return np.concatenate([self.question.right_hand_sides, per_state, [LOST_RUNS]])

    def usage(self, policy: CheckedPolicy) -> Floats:
        """The checked values of the measures that have `limits`, of which no run is lost."""
        worst = [] if policy.by_state is None else [policy.by_state[self.question.guarded].max()]
        return np.concatenate([policy.usage, worst, [0]])

    def totals(self, probabilities: Floats) -> Totals:
        """Evaluate a policy, which has a probability for each row."""
        first, *others = (self._totals(part, probabilities) for part in self.parts)
        for other in others:
            first = Totals(*map(np.add, first, other))
        return first

    def _totals(self, part: Part, probabilities: Floats) -> Totals:
        (process, amounts, strategy), guarded = part, self._guarded
        green, shares = Green(process.chain(probabilities), strategy), process.shares(probabilities)
        values, visits = np.array([green.apply(shares @ own) for own in amounts]), green.visits(self.start)
        advantage = amounts + np.array([process.drift(own)[0] for own in values])
        from_start, gradient = values @ self.start, advantage * visits[process.owner]
        if self.question.per_state is not None and guarded.size:  # it counts from the worst guarded state
            worst = guarded[[values[PER_STATE, guarded].argmax()]]
            later = green.visits(mask_of(worst, process.size) * 1.0)
            from_start[PER_STATE] = values[PER_STATE, worst[0]]
            gradient[PER_STATE] = advantage[PER_STATE] * later[process.owner]
            visits = visits + later
        return Totals(from_start, gradient, advantage, visits)

    def apply(self, policy: CheckedPolicy) -> Floats:
        """A policy of the question as a probability for each row. Any further memory is averaged out."""
        if self.step is not None:
            by_step = np.split(self.pair, np.flatnonzero(np.diff(self.step[self.process.owner])) + 1)
            steps = zip(by_step, forward_recursion(self.question, policy.probabilities), strict=False)
            own = np.concatenate([step.probabilities[pairs] for pairs, step in steps])
        else:
            uses, twin = mean_choices(self.question, policy), self._twin
            own = uses[self.pair] + np.where(twin < 0, 0, uses[twin])
        own = np.where(self.process.per_state(own)[self.process.owner] > 0, own, 1.0)
        return np.asarray(own / self.process.per_state(own)[self.process.owner])

    def invert(self, probabilities: Floats) -> Policy | None:
        """The policy as the ledger takes it. None if a total would accrue for ever."""
        question, size = self.question, len(self.question.mdp.cost)
        if self.step is not None:
            used, idle = np.flatnonzero(probabilities), firsts(question.mdp.pair_state)
            idle = idle[question.start[question.mdp.pair_state[idle]] == 0]  # step 0 needs every state
            places = (
                np.append(0 * idle, self.step[self.process.owner[used]]),
                np.append(idle, self.pair[used]),
            )
            entries = np.append(np.ones(len(idle)), probabilities[used]), places
            return sp.csr_array(entries, shape=(question.horizon or 0, size))
        policy, twin = np.zeros(size), self._twin
        policy[self.pair], policy[twin[twin >= 0]] = probabilities, probabilities[twin >= 0]
        return settling_policy(question, policy)


def _settled_twins(question: Question, pairs: Ints) -> Ints:
    """For each pair, the same action in the settled copy of its state; −1 if there is none."""
    mdp, memory = question.mdp, question.memory
    if memory is None or question.settled is None:
        return np.full(len(pairs), -1)
    settles, home = np.flatnonzero(memory.pair < 0), np.arange(len(mdp.states))
    home[mdp.transitions.indices[mdp.transitions.indptr[settles]]] = mdp.pair_state[settles]
    keys = home[mdp.pair_state].astype(np.int64) * len(memory.base.cost) + memory.pair
    settled = np.flatnonzero(question.settled[mdp.pair_state])
    settled = settled[np.argsort(keys[settled])]
    found = settled[np.searchsorted(keys[settled], keys[pairs]).clip(max=len(settled) - 1)]
    return np.where(keys[found] == keys[pairs], found, -1)


def _amounts(question: Question, rows: Ints) -> list[Floats]:
    """What settling would add, at once or on average, is charged to the runs that leak."""
    mdp, twin = question.mdp, _settled_twins(question, rows)
    settles = np.flatnonzero((question.memory or Memory.none(mdp)).pair < 0)
    owner, amounts = mdp.pair_state[rows], []
    for measure in (*question.measures, *(c.measure for c in question.constraints if c.per_state)):
        for_ever = np.bincount(mdp.pair_state[settles], measure.amounts[settles], len(mdp.states))[owner]
        if measure.rates is not None:
            for_ever = for_ever + np.where(twin < 0, 0, measure.rates[twin])
        tail = 0 if measure.tail_error is None else measure.tail_error[rows]
        amounts.append(measure.amounts[rows] + tail + LEAK * for_ever)
    may_last = mask_of(mdp.pair_state[settles], len(mdp.states))[owner] & ~question.accrues[rows]
    return [*amounts, LEAK * ~(may_last | (mdp.discount < 1))]
