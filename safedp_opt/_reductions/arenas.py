"""The arena of a question on an interval model, and that of a given policy."""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.arena import Arena
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._markov.sparse import csr
from safedp_opt._model.arrays import distinct
from safedp_opt._model.assurance import check_has_worst_case, not_within_intervals
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.request import Request
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats
from safedp_opt._reductions import unroll
from safedp_opt._reductions.layout import with_sets


def _must_stop(mdp: Indexed, request: Request) -> bool:
    return mdp.discount == 1 and request.horizon is None and not request.may_run_forever


def counted_steps(request: Request) -> int:
    return request.horizon or max(term.within or 0 for term in request.terms)


def _check_steps(steps: int, transitions: int) -> None:
    cause = f"within intervals, counting {steps:,} steps"
    check_product(steps * transitions, cause, "Use fewer steps or a smaller model.")


def arena_for(base: Indexed, request: Request) -> Arena:
    """The model, paired with the sets that the request must remember, and with the step if that counts."""
    mdp, memory = with_sets(base, request.terms)
    if steps := counted_steps(request):
        _check_steps(steps, mdp.transitions.nnz)
        counting = Measure(np.zeros(len(mdp.cost)), steps=steps)
        written = unroll.apply(Question(mdp, counting, memory=memory, horizon=request.horizon))
        assert written.memory is not None
        mdp, memory = written.mdp, written.memory
    return Arena.of(memory, mdp.pair_state, mdp.transitions.indices, mdp.start, _must_stop(base, request))


def check_can_be_tried(rules: Rules, request: Request) -> None:
    check_has_worst_case(request)
    if rules.counters:
        raise not_within_intervals("a policy that remembers a total")
    if request.best_case:
        raise not_within_intervals("the best case of a given policy")


def arena_of(rules: Rules, request: Request) -> tuple[Arena, Floats]:
    """The situations of a policy as states, and the policy on them. A needed rule must not be missing."""
    check_can_be_tried(rules, request)
    base, steps = rules.mdp, counted_steps(request)
    must_stop, stated = _must_stop(base, request), rules
    if (
        not rules.has_memory
        and not steps
        and mask_of(base.pair_state[rules.pair], len(base.states))[base.is_running].all()
    ):
        arena = Arena.of(Memory.none(base), base.pair_state, base.transitions.indices, base.start, must_stop)
        return arena, np.bincount(rules.pair, rules.probability, len(base.cost)).astype(float)
    if steps > rules.last_step:
        last = np.flatnonzero(rules.step == rules.last_step)
        _check_steps(steps - rules.last_step, int(np.diff(base.transitions.indptr)[rules.pair[last]].sum()))
        later = np.arange(rules.last_step + 1, steps + 1).repeat(len(last))
        longer = rules.rows(np.append(np.arange(len(rules.pair)), np.resize(last, len(later))))
        rules = replace(longer, step=np.append(rules.step, later))

    starts, (row, _, _, chances, next_keys) = np.flatnonzero(base.start), rules.onward(rules)
    first_keys = rules.key(0, starts, rules.entered(starts), False)
    keys = distinct(np.concatenate([rules.keys, next_keys, first_keys]))
    step, state = np.divmod(keys >> (1 + len(rules.sets)), len(base.states))
    owner, successor = np.searchsorted(keys, rules.keys), np.searchsorted(keys, next_keys)
    start = np.bincount(np.searchsorted(keys, first_keys), base.start[starts], len(keys)).astype(float)
    acts = base.is_running[state] & (step < (request.horizon or np.inf))

    offsets = np.searchsorted(row, np.arange(len(owner) + 1))
    whole = Process(owner, csr(chances, successor, offsets, len(keys)), np.zeros(len(owner)))
    acts &= graph.reachable(whole.select(acts[owner]), np.flatnonzero(start))
    if (missing := acts & ~mask_of(owner, len(keys))).any():
        raise stated.missing(int(keys[missing][0]))
    memory = Memory(base, state, rules.pair, step=step, horizon=request.horizon)
    used = np.flatnonzero(acts[owner])
    return Arena.of(memory, owner, successor, start, must_stop).select(used), rules.probability[used]
