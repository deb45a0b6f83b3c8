"""Lump: merge the states that no policy and no measure can tell apart (probabilistic bisimulation).

Models of like components, as model checkers' often are, shrink many times over. Blocks are told apart by
hashes. That needs no proof, since the evidence goes back to the whole model to be checked.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.scope import Scope
from safedp_opt._markov.deadline import require_time
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import BY_STATE, Question
from safedp_opt._model.types import Floats, Ints, sp
from safedp_opt._tolerances import LAST_DIGIT

Hashes = NDArray[np.uint64]

_FEWEST_STATES = 2000
_MOST_ROUNDS = 16  # each looks one more step ahead; symmetry shows within a few, but a long counter does not
_LARGEST_SHARE = 0.5  # of the states; with more blocks the way there and back costs more than it saves
_GRAIN = 2**8 * 3**4 * 5**8 * 7**2 * 11 * 13  # the usual probabilities are whole multiples of one over this
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Lumped(NamedTuple):
    question: Question
    block: Ints
    """The block of each state of the original model."""
    owner: Ints
    kind: Hashes
    """For each pair of the original model: its state, and a hash that equivalent pairs share."""
    own_kind: Hashes
    """That hash for each pair of the lumped model."""

    def invert_policy(self, probabilities: Floats) -> Floats:
        """Where a state has several equivalent pairs, the first is taken."""
        used = np.flatnonzero(probabilities)
        used = used[np.argsort(self.own_kind[used])]
        place = np.searchsorted(self.own_kind[used], self.kind).clip(max=len(used) - 1)
        pairs = np.flatnonzero(self.own_kind[used][place] == self.kind)
        pairs = pairs[np.unique(self.owner[pairs] * len(used) + place[pairs], return_index=True)[1]]
        return np.bincount(pairs, probabilities[used[place[pairs]]], len(self.kind)).astype(float)

    def invert_dual(self, dual: Dual) -> Dual:
        parts, bias = (tuple(part[self.block] for part in parts) for parts in (dual.parts, dual.bias))
        return Dual(dual.multipliers, parts, bias)


def accepts(scope: Scope) -> bool:
    """Only the start and the measures may tell states apart, and the solve must be slow enough to gain.

    With one limit on a total, finding the blocks takes about as long as the search over prices.
    """
    question = scope.question
    is_plain = not question.counts_steps and question.relative is None and not question.guarded.size
    is_slow = len(scope.states) > _FEWEST_STATES and (
        question.settled is not None or len(question.start_constraints) > 1
    )
    return is_plain and is_slow and not question.deterministic and bool(scope.allowed.all())


def apply(question: Question) -> Lumped | None:
    """Build the quotient model, with one state for each block. None unless a few blocks are soon found."""
    if (found := _refined(question)) is None:
        return None
    (colour, kind), mdp = found, question.mdp
    _, leaders, block = np.unique(colour, return_index=True, return_inverse=True)
    order = np.argsort(leaders)  # the model's own order tends to suit its chains
    leaders, block = leaders[order], np.argsort(order)[block]
    pairs = np.flatnonzero((leaders[block] == np.arange(len(block)))[mdp.pair_state])
    pairs = pairs[np.sort(np.unique(kind[pairs], return_index=True)[1])]
    rows = mdp.transitions[pairs]
    entries = (rows.data, block[rows.indices].astype(rows.indices.dtype), rows.indptr)
    transitions = sp.csr_array(entries, shape=(len(pairs), len(leaders)))
    transitions.sum_duplicates()
    memory = (question.memory or Memory.none(mdp)).select(leaders, pairs)
    start = np.bincount(block, question.start).astype(float)
    model = memory.model(transitions, block[mdp.pair_state[pairs]], mdp.is_running[leaders], start)

    small = question.with_measures(
        lambda measure: measure.select(leaders, pairs),
        mdp=replace(model, discount=mdp.discount),
        memory=question.memory and memory,
        start_state=None,
    )
    return Lumped(small, block, mdp.pair_state, kind, kind[pairs])


def _refined(question: Question) -> tuple[Hashes, Hashes] | None:
    """A colour for each state and a kind for each pair, which one more step ahead would not split."""
    mdp, memory = question.mdp, question.memory
    colour, amounts = _mixed(mdp.is_running.astype(np.uint64)), np.zeros(len(mdp.cost), dtype=np.uint64)
    if memory is not None and memory.settled is not None:
        colour, amounts = _mixed(colour + memory.settled), amounts + (memory.pair < 0)
    running = np.flatnonzero(mdp.is_running)
    first, most = np.searchsorted(mdp.pair_state, running), _LARGEST_SHARE * len(colour)
    for measure in question.measures:
        for name, part in vars(measure).items():
            if isinstance(part, np.ndarray) and part.any():
                bits = (part + 0.0).view(np.uint64)
                if name in BY_STATE:
                    colour = _mixed(colour + bits)
                else:
                    amounts = _mixed(amounts + bits)
        if _count(colour[running] + np.add.reduceat(amounts, first)) > most:
            return None
    rows, blocks = mdp.transitions, 0
    weights = sp.csr_array((_whole_numbers(rows.data), rows.indices, rows.indptr), shape=rows.shape)
    for _ in range(_MOST_ROUNDS):
        require_time()
        kind = _mixed(amounts + weights @ colour)
        colour[running] = _mixed(colour[running]) + np.add.reduceat(kind, first)
        blocks, before = _count(colour), blocks
        if blocks == before:
            return colour, _mixed(kind + colour[mdp.pair_state])
        if blocks > most:
            break
    return None


def _whole_numbers(chances: Floats) -> Hashes:
    """Such that the usual probabilities add up exactly, in any order. Any other stands for itself alone."""
    grains = np.rint(scaled := chances * _GRAIN)
    is_usual = np.abs(scaled - grains) <= LAST_DIGIT * scaled
    return np.where(is_usual, grains.astype(np.uint64), _mixed(chances.view(np.uint64)))


def _mixed(x: Hashes) -> Hashes:
    x = x + _ODD
    for shift in (32, 29):
        x ^= x >> np.uint64(shift)
        x *= _ODD
    x ^= x >> np.uint64(32)
    return x


def _count(hashes: Hashes) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(hashes))))
