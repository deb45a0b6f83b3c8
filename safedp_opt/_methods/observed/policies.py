"""From the flow of a capped LP to rules for the user's model."""

from dataclasses import replace

import numpy as np

from safedp_opt._markov import paths
from safedp_opt._markov.capped import GIVE_UP
from safedp_opt._markov.process import mask_of, whole_process
from safedp_opt._methods.observed.capping import Capping
from safedp_opt._model.arrays import firsts
from safedp_opt._model.memory import check_product
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats
from safedp_opt._reductions.recall import minimise_memory
from safedp_opt._tuning import NO_FLOW

_DETOUR = 100  # steps that a fallback takes to avoid a sure failure


def rules_from(capping: Capping, policy: Floats) -> Rules:
    """A real run cannot give up. It takes the other actions, or if there are none, a fallback."""
    mdp, memory, owner = capping.training.mdp, capping.memory, capping.process.owner
    shares = np.where((capping.pairs != GIVE_UP) & (policy > NO_FLOW), policy, 0.0)
    rows = np.flatnonzero(shares)
    states, never = capping.states[owner[rows]], np.zeros(len(rows), dtype=bool)
    step, seen = (never.astype(np.intp) if x is None else x[states] for x in (memory.step, memory.seen))
    sets = {name: set_named(mdp, name) for name in memory.sets}
    probability = shares[rows] / capping.process.per_state(shares)[owner[rows]]
    rules = Rules(mdp, capping.source[rows], probability, step, seen, never, never, sets)
    return minimise_memory(with_fallbacks(rules, capping.training.tries))


def with_fallbacks(rules: Rules, tries: Floats) -> Rules:
    """Complete the rules in each state that has observations.

    A situation gets the action that is usual in its state. A state without any rule heads for the target.
    """
    mdp = rules.mdp
    usual = np.bincount(rules.pair, rules.probability, len(tries)).astype(float)
    process = whole_process(replace(mdp, discount=1.0))
    is_open = (process.per_state(usual) == 0)[process.owner] & (tries > 0)
    length = np.where(is_open | (usual > 0), 1 + _DETOUR * mdp.step_risk, np.inf)
    heading = paths.stopping_policy(process, length, mdp.step_success)
    heads = mask_of(heading[heading >= 0], len(tries))
    return completed(rules, np.where(is_open, tries + heads * tries.sum(), usual))


def completed(rules: Rules, preference: Floats) -> Rules:
    """Add a rule for each situation that lacks one: to take the state's pair of greatest `preference`.

    A state with no positive preference gets none.
    """
    mdp, patterns = rules.mdp, 1 << len(rules.sets)
    order = np.lexsort((-preference, mdp.pair_state))
    best = order[firsts(mdp.pair_state[order])]
    best = best[preference[best] > 0]
    shape = (rules.last_step + 1, len(best), patterns)
    check_product(np.prod(shape, dtype=float), "a rule for each state and memory", "Use fewer steps or sets.")
    step, choice, seen = np.indices(shape).reshape(3, -1)
    state = mdp.pair_state[best[choice]]
    is_possible = seen & rules.bits[state] == rules.bits[state]
    new = np.flatnonzero(is_possible & ~np.isin(rules.key(step, state, seen, False), rules.keys))
    return replace(
        rules,
        pair=np.append(rules.pair, best[choice[new]]),
        probability=np.append(rules.probability, np.ones(len(new))),
        step=np.append(rules.step, step[new]),
        seen=np.append(rules.seen, seen[new]),
        phase=np.pad(rules.phase, (0, len(new))),
        next_phase=np.pad(rules.next_phase, (0, len(new))),
    ).in_order()
