"""Let a policy run for ever, by adding an action that *settles* in an end component.

A pair is *quiet* if no total accrues at it. Each state in an end component of quiet pairs gets an action that
leads to a settled copy of the state. With long-run averages, the copies keep the quiet pairs of their
components, and the averages accrue there. So do any discounted amounts. Otherwise nothing more can accrue,
and settling ends the run.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import loops
from safedp_opt._markov.process import whole_process
from safedp_opt._markov.sparse import csr, rows_of
from safedp_opt._model.arrays import firsts
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Ints, Mask


def recurrent_pairs(question: Question, may_earn: bool) -> Mask:
    """Return the pairs that lie in an end component of quiet pairs, which a policy can use for ever.

    With `may_earn`, a total whose amounts are all favourable (nonpositive) may accrue there.
    """
    measures = [question.objective, *(c.measure for c in question.constraints)]
    harmful = [m.amounts != 0 for m in measures if not (may_earn and m.amounts.max(initial=0) <= 0)]
    quiet = ~np.logical_or.reduce([np.zeros(len(question.mdp.cost), dtype=bool), *harmful])
    return loops.end_components(whole_process(question.mdp), quiet)[0]


def apply(question: Question, can_last: Mask) -> Question:
    """Add the action that settles to the states of the pairs `can_last`. No total accrues after settling."""
    mdp, size, recurrent = question.mdp, len(question.start), np.flatnonzero(can_last)
    measures = [question.objective, *(c.measure for c in question.constraints)]
    if not recurrent.size:
        return question.with_measures(lambda measure: replace(measure, rates=None, on_settling=None))
    first = recurrent[firsts(mdp.pair_state[recurrent])]
    members = mdp.pair_state[first]
    goes_on = question.is_partly_discounted or any(measure.rates is not None for measure in measures)
    kept = recurrent if goes_on else recurrent[:0]
    rows = rows_of(mdp.transitions, kept)
    check_product(mdp.transitions.nnz + rows.nnz, "the choice to settle", "Use a smaller model.")

    state, copy = np.append(np.arange(size), members), np.full(size, -1)
    copy[members] = size + np.arange(len(members))
    stacked = csr(
        np.concatenate([mdp.transitions.data, np.ones(len(members)), rows.data]),
        np.concatenate([mdp.transitions.indices, copy[members], copy[rows.indices]], dtype=np.int32),
        np.concatenate(
            [
                mdp.transitions.indptr[:-1],
                mdp.transitions.nnz + np.arange(len(members)),
                mdp.transitions.nnz + len(members) + rows.indptr,
            ]
        ),
        len(state),
    )
    owner = np.concatenate([mdp.pair_state, members, copy[mdp.pair_state[kept]]])
    order = np.argsort(owner, kind="stable")
    owner, pairs = (
        owner[order],
        np.concatenate([np.arange(len(mdp.cost)), np.full(len(members), -1), kept])[order],
    )

    before, settled = question.memory or Memory.none(mdp), np.arange(len(state)) >= size
    stay = None if goes_on else np.append(np.full(size, -1), before.pair[first])
    memory = replace(before.select(state, pairs), settled=settled, stay=stay)
    running = mdp.is_running[state] & (goes_on | ~settled)
    product = memory.model(rows_of(stacked, order), owner, running, mdp.start[state] * ~settled)

    settles, has_settled = np.flatnonzero(pairs < 0), settled[owner]

    def with_settling(measure: Measure) -> Measure:
        amounts = np.where(has_settled, 0.0, measure.amounts[pairs])
        amounts[settles] = 0 if measure.on_settling is None else measure.on_settling[state[owner[settles]]]
        return Measure(
            amounts,
            initial=None if measure.initial is None else measure.initial[state],
            entering=None if measure.entering is None else measure.entering[state],
            rates=None if measure.rates is None else measure.rates[pairs] * has_settled,
            discounted=None if measure.discounted is None else measure.discounted[pairs] * (pairs >= 0),
            tail_error=None if measure.tail_error is None else measure.tail_error[pairs] * (pairs >= 0),
        )

    return question.with_measures(with_settling, mdp=replace(product, discount=1.0), memory=memory)


def settled_states(question: Question) -> Mask:
    return np.zeros(len(question.start), dtype=bool) if question.settled is None else question.settled


def ending_on_settling(question: Question) -> Question:
    """Drop the pairs of the settled copies, which come last. Settling then ends the run."""
    is_settled = settled_states(question)
    pairs = np.flatnonzero(~is_settled[question.mdp.pair_state])
    return _restricted(question, len(is_settled), pairs, question.mdp.is_running & ~is_settled)


def invert(question: Question) -> Question:
    """Undo `apply` for a partly discounted question."""
    mdp, memory, is_settled = question.mdp, question.memory, settled_states(question)
    assert memory is not None
    size, settles = int(np.count_nonzero(~is_settled)), memory.pair < 0
    pairs = np.flatnonzero(~settles & ~is_settled[mdp.pair_state])

    def noting_settling(measure: Measure) -> Measure:
        amounts = np.bincount(mdp.pair_state, measure.amounts * settles, len(is_settled)).astype(float)
        return replace(measure, on_settling=amounts if amounts.any() else None)

    noted = question.with_measures(noting_settling, memory=replace(memory, settled=None))
    return _restricted(noted, size, pairs, mdp.is_running[:size])


def _restricted(question: Question, size: int, pairs: Ints, is_running: Mask) -> Question:
    """The question on its first `size` states, with only these pairs."""
    mdp, states = question.mdp, np.arange(size)
    assert question.memory is not None
    memory, rows = question.memory.select(states, pairs), rows_of(mdp.transitions, pairs)
    transitions = csr(rows.data, rows.indices, rows.indptr, size)
    model = memory.model(transitions, mdp.pair_state[pairs], is_running, mdp.start[:size])
    return question.with_measures(
        lambda measure: measure.select(states, pairs), mdp=replace(model, discount=1.0), memory=memory
    )
