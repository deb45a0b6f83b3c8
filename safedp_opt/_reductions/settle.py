"""Let a policy run for ever, by adding an action that *settles* in an end component.

A pair is *quiet* if no total accrues at it. Each state in an end component of quiet pairs gets an action that
leads to a settled copy of the state. With long-run averages, the copies keep the quiet pairs of their
components, and the averages accrue there. Without averages, nothing more can accrue, so settling ends the
run.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import loops
from safedp_opt._markov.arrays import firsts
from safedp_opt._markov.process import whole_process
from safedp_opt._markov.sparse import csr, rows_of
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Mask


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
    averages = any(measure.rates is not None for measure in measures)
    kept = recurrent if averages else recurrent[:0]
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
    stay = None if averages else np.append(np.full(size, -1), before.pair[first])
    memory = replace(before.select(state, pairs), settled=settled, stay=stay)
    running = mdp.is_running[state] & (averages | ~settled)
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
            tail_error=None if measure.tail_error is None else measure.tail_error[pairs] * (pairs >= 0),
        )

    return question.with_measures(with_settling, mdp=replace(product, discount=1.0), memory=memory)
