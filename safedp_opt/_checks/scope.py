"""Graph analysis of a question: which state-action pairs a feasible policy can use.

K and L are a pair's one-step probabilities of entering the forbidden set and the target set. The relative
bound is K ≤ qL.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from safedp_opt._markov import graph, loops
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Ints, Mask
from safedp_opt._tolerances import ROUNDING

_MOST_EXACT_STATES, _MOST_EXACT_PAIRS = 400, 4000


class Scope:
    """The usable part of the user's model for a question, optionally restricted to the `allowed` pairs.

    With `barring`, a limit of zero is enforced by dropping the pairs that would violate it. Without, it stays
    an ordinary constraint, for which a dual must supply a multiplier.
    """

    def __init__(self, question: Question, allowed: Mask | None = None, barring: bool = True) -> None:
        self.question, self.process = question, whole_process(question.mdp)
        process, sources = self.process, question.sources
        self.allowed = np.ones(process.pairs, dtype=bool) if allowed is None else allowed
        self.barring, kept = barring, self.allowed
        if question.horizon is None:  # within a horizon, the barred pairs depend on the step
            kept = self._viable(kept & ~barred_pairs(question, allowed is None) if barring else kept)
        self.infeasible_sources = sources[~mask_of(process.owner[kept], process.size)[sources]]
        """The sources from which no policy stops within the limits of zero and the relative bound."""
        self.usable: Mask = kept & graph.reachable(process.select(kept), sources)[process.owner]
        """The reachable pairs after which some policy can still stop within those constraints."""
        self.states = np.flatnonzero(mask_of(process.owner[self.usable], process.size))

    def _viable(self, kept: Mask) -> Mask:
        """Return the `kept` pairs after which some policy stops with probability one.

        Under a relative bound, a pair with K > qL is kept only if the policy may randomise and the same state
        has a kept pair with K < qL.
        """
        process, question = self.process, self.question
        if question.settled is not None:  # reaching a settled state counts as stopping
            process = replace(process, exit=process.exit + question.settled[process.owner])
        while True:
            kept = graph.surely_stopping(process, kept)
            if question.relative is None:
                return kept
            partners = process.owner[kept & (question.excess < 0) & (not question.deterministic)]
            alone = kept & (question.excess > 0) & ~mask_of(partners, process.size)[process.owner]
            if not alone.any():
                return kept
            kept &= ~alone

    @property
    def is_empty(self) -> bool:
        """Whether a source is infeasible, or a guarded state has stopped and already exceeds its limit."""
        each, guarded = self.question.per_state, self.question.guarded
        if each is not None and each.measure.initial is not None:
            stopped = guarded[~self.question.mdp.is_running[guarded]]
            if (each.measure.initial[stopped] > each.limit).any():
                return True
        return bool(self.infeasible_sources.size)

    @cached_property
    def is_small(self) -> bool:
        """Whether the question is about totals and small enough to fall back on exact arithmetic."""
        few = len(self.states) <= _MOST_EXACT_STATES and int(self.usable.sum()) <= _MOST_EXACT_PAIRS
        return few and self.question.is_total

    @cached_property
    def end_components(self) -> tuple[Mask, Ints]:
        """The maximal end components of the settled states: their usable pairs, and a label per state."""
        assert self.question.settled is not None
        return loops.end_components(self.process, self.usable & self.question.settled[self.process.owner])

    def least_amount(self, measure: Measure) -> float:
        """Return the least amount at a usable pair, or zero if none is negative."""
        return min(float(part.min(where=self.usable, initial=0)) for part in measure.pair_arrays)

    def smallest_amount(self, measure: Measure) -> float:
        """Return the smallest absolute amount at a usable pair, which sets the scale of absolute tolerances.

        Zeros are ignored. If some amounts are negative, so are those small enough to be rounding errors.
        """
        sizes = np.abs(np.concatenate([part[self.usable & (part != 0)] for part in measure.pair_arrays]))
        residue = ROUNDING * np.median(sizes) if sizes.size and self.least_amount(measure) < 0 else 0
        return float(sizes.min(where=sizes > residue, initial=math.inf))

    def contains(self, other: Scope) -> bool:
        """Whether every pair that is usable in `other` is allowed here. The questions are not compared."""
        return bool(self.allowed[other.usable].all())


def barred_pairs(question: Question, unrestricted: bool = True) -> Mask:
    """Return the pairs that a limit of zero on a nonnegative measure rules out.

    A limit on a long-run average rules out pairs of settled states only if the policy is free to postpone
    settling: it may randomise, and its pairs are `unrestricted`.
    """
    barred = np.zeros(len(question.mdp.cost), dtype=bool)
    for c in question.constraints:
        if c.per_state:
            zero = c.limit == 0 and question.start_is_guarded
        else:  # a constraint on runs from the start does not restrict runs from a guarded state
            zero = question.right_hand_side(c)[0] == 0 and not question.guarded.size
        if zero and c.measure.is_nonnegative:
            for part in c.measure.pair_arrays:
                barred |= (part > 0) & (
                    part is not c.measure.rates or (unrestricted and not question.deterministic)
                )
    return barred
