"""What the graph alone says about a question: the pairs that a policy which counts can use."""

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
    """A question on the user's model, perhaps restricted to some `allowed` pairs.

    Without `barring`, a limit of zero drops no pairs, so that a dual must put a price on it.
    """

    def __init__(self, question: Question, allowed: Mask | None = None, barring: bool = True) -> None:
        self.question, self.process = question, whole_process(question.mdp)
        process, sources = self.process, question.sources
        self.allowed = np.ones(process.pairs, dtype=bool) if allowed is None else allowed
        self.barring, kept = barring, self.allowed
        if question.horizon is None:  # with one, what is barred depends on the step
            kept = self._viable(kept & ~barred_pairs(question, allowed is None) if barring else kept)
        self.hopeless = sources[~mask_of(process.owner[kept], process.size)[sources]]
        """The sources from which no policy stops within the limits of zero and the relative bound."""
        self.usable: Mask = kept & graph.reachable(process.select(kept), sources)[process.owner]
        """The pairs after which a policy can still do so, at the states that it can reach."""
        self.states = np.flatnonzero(mask_of(process.owner[self.usable], process.size))

    def _viable(self, kept: Mask) -> Mask:
        """Under a relative bound, a pair above it needs one below it to be mixed with."""
        process, question = self.process, self.question
        if question.lasting is not None:  # to have settled is as good as to have stopped
            process = replace(process, exit=process.exit + question.lasting[process.owner])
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
        """Whether no policy counts: a source is hopeless, or a guarded state has failed already."""
        each, guarded = self.question.per_state, self.question.guarded
        if each is not None and each.measure.initial is not None:
            stopped = guarded[~self.question.mdp.is_transient[guarded]]
            if (each.measure.initial[stopped] > each.limit).any():
                return True
        return bool(self.hopeless.size)

    @cached_property
    def is_small(self) -> bool:
        """Whether exact fractions can take over where floating point fails."""
        few = len(self.states) <= _MOST_EXACT_STATES and int(self.usable.sum()) <= _MOST_EXACT_PAIRS
        return few and self.question.is_total

    @cached_property
    def ends(self) -> tuple[Mask, Ints]:
        """The usable pairs that a settled policy can use for ever, and a label for each end component."""
        assert self.question.lasting is not None
        return loops.end_components(self.process, self.usable & self.question.lasting[self.process.owner])

    def least(self, measure: Measure) -> float:
        """The least amount of a usable pair, or zero if none is below that."""
        return min(float(part.min(where=self.usable, initial=0)) for part in measure.parts)

    def finest(self, measure: Measure) -> float:
        """The smallest amount in size, but for zeros and what rounding left of them: the scale of a zero."""
        sizes = np.abs(np.concatenate([part[self.usable & (part != 0)] for part in measure.parts]))
        residue = ROUNDING * np.median(sizes) if sizes.size and self.least(measure) < 0 else 0
        return float(sizes.min(where=sizes > residue, initial=math.inf))

    def contains(self, other: Scope) -> bool:
        """Whether every policy that counts in `other` may be used here, the question aside."""
        return bool(self.allowed[other.usable].all())


def barred_pairs(question: Question, unrestricted: bool = True) -> Mask:
    """The pairs that a limit of zero rules out. Dropping them meets that limit exactly.

    An average rules a pair out once settled only for a policy that is free to put off settling.
    """
    barred = np.zeros(len(question.mdp.cost), dtype=bool)
    for c in question.constraints:
        if c.per_state:
            zero = c.limit == 0 and question.guards_start
        else:  # it counts from the start alone, so it bars nothing on the way from a guarded state
            zero = question.room(c)[0] == 0 and not question.guarded.size
        if zero and c.measure.never_falls:
            for part in c.measure.parts:
                barred |= (part > 0) & (
                    part is not c.measure.rates or (unrestricted and not question.deterministic)
                )
    return barred
