"""Settle: in each end component of quiet pairs, where no total accrues, add the choice to stay for ever.

That choice leads to a settled copy of its state. For long-run averages the copy keeps the quiet pairs.
Otherwise nothing that it does can matter, and it ends the run.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import loops
from safedp_opt._markov.process import whole_process
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.types import Mask, sp


def lasting_pairs(question: Question, may_earn: bool) -> Mask:
    """Those that a policy can use for ever. With `may_earn`, a total that only helps may accrue there."""
    measures = [question.objective, *(c.measure for c in question.constraints)]
    harmful = [m.amounts != 0 for m in measures if not (may_earn and m.amounts.max(initial=0) <= 0)]
    quiet = ~np.logical_or.reduce([np.zeros(len(question.mdp.cost), dtype=bool), *harmful])
    return loops.end_components(whole_process(question.mdp), quiet)[0]


def apply(question: Question, can_last: Mask) -> Question:
    """What a total would earn after settling is not counted."""
    mdp, size, lasting = question.mdp, len(question.start), np.flatnonzero(can_last)
    measures = [question.objective, *(c.measure for c in question.constraints)]
    if not lasting.size:
        return question.with_measures(lambda measure: replace(measure, rates=None, staying=None))
    members, first = np.unique(mdp.pair_state[lasting], return_index=True)
    averages = any(measure.rates is not None for measure in measures)
    kept = lasting if averages else lasting[:0]
    rows = mdp.transitions[kept]
    check_product(mdp.transitions.nnz + rows.nnz, "the choice to settle", "Use a smaller model.")

    state, copy = np.append(np.arange(size), members), np.full(size, -1)
    copy[members] = size + np.arange(len(members))
    blocks = [
        (mdp.transitions.data, mdp.transitions.indices, mdp.transitions.indptr),
        (np.ones(len(members)), copy[members].astype(np.int32), np.arange(len(members) + 1, dtype=np.int32)),
        (rows.data, copy[rows.indices].astype(np.int32), rows.indptr),
    ]
    stacked = sp.vstack(
        [sp.csr_array(block, shape=(len(block[2]) - 1, len(state))) for block in blocks], "csr"
    )
    owner = np.concatenate([mdp.pair_state, members, copy[mdp.pair_state[kept]]])
    order = np.argsort(owner, kind="stable")
    owner, pairs = (
        owner[order],
        np.concatenate([np.arange(len(mdp.cost)), np.full(len(members), -1), kept])[order],
    )

    before, settled = question.memory or Memory.none(mdp), np.arange(len(state)) >= size
    stay = None if averages else np.append(np.full(size, -1), before.pair[lasting[first]])
    memory = replace(before.copied(state, pairs), settled=settled, stay=stay)
    running = mdp.is_transient[state] & (averages | ~settled)
    product = memory.model(sp.csr_array(stacked)[order], owner, running, mdp.start[state] * ~settled)

    settles, has_settled = np.flatnonzero(pairs < 0), settled[owner]

    def with_settling(measure: Measure) -> Measure:
        amounts = np.where(has_settled, 0.0, measure.amounts[pairs])
        amounts[settles] = 0 if measure.staying is None else measure.staying[state[owner[settles]]]
        return Measure(
            amounts,
            initial=None if measure.initial is None else measure.initial[state],
            entering=None if measure.entering is None else measure.entering[state],
            rates=None if measure.rates is None else measure.rates[pairs] * has_settled,
            doubt=None if measure.doubt is None else measure.doubt[pairs] * (pairs >= 0),
        )

    return question.with_measures(with_settling, mdp=replace(product, discount=1.0), memory=memory)
