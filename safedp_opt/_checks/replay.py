"""The queue-based evaluator, which runs a policy on held-out observations.

A step takes the next unused observation of its pair, so each run is a true sample of the real system for as
long as it lasts. A run that finds no observation, or no rule, is left undecided, and so counts as failed. So
is one in an *unexplored* state, from which no step was observed: it may stand for an unnamed failure.

In a log, the length of a queue depends on the outcomes in it, so it must not decide which runs are played
out. Two arguments show that the runs which succeed here are no more than would with endless queues:

- If a run's fate depends on its present state alone, it does not matter which run takes which observation.
  This is the abelian property of walks on stacks (Diaconis and Fulton), and a shorter queue can then only
  lower the number of runs that arrive anywhere.
- Otherwise each pair has a quota of uses, which is fixed beforehand. Should a queue end before its quota,
  the replay stops, and leaves all runs undecided that are still going. Without training episodes to fix it
  by, the quota is the queue's length, which is exact only where that is independent of the outcomes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.holdout import HeldOut
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import require_time
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import firsts
from safedp_opt._model.measures import Term
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask

MOST_STEPS = 100_000
"""Of one run. One that lasts longer is left undecided."""


class Runs(NamedTuple):
    value: Floats
    """Of the measure in each run: a total, or 1 if the event occurred."""
    is_decided: Mask


def replay(
    held: HeldOut, rules: Rules, term: Term, horizon: int | None, runs: int, rng: np.random.Generator
) -> Runs:
    """Play all runs in lockstep, each until the value of `term` is settled. Raises at the deadline."""
    mdp, successors = held.mdp, held.observations.successor
    by_row, at_end = _amounts(held, term)
    is_settled, weight = ending(held, term, horizon), mdp.discount if term.criterion == "total" else 1.0
    lengths, used = np.diff(held.first), np.zeros(len(mdp.cost), dtype=np.int64)
    quota = held.supply.quota if rules.has_memory or horizon or term.within else lengths
    draw_rules, can_end = _drawing(rules, rng), _can_end(held, term, horizon)

    state: Ints = rng.choice(len(mdp.start), runs, p=mdp.start) if held.starts is None else held.starts[:runs]
    run, sets, phase = np.arange(len(state)), rules.bits[state], np.zeros(len(state), dtype=bool)
    value, is_decided = np.zeros(runs), np.zeros(runs, dtype=bool)
    for step in range(MOST_STEPS):
        require_time()
        ends = is_settled(state, step)
        value[run[ends]] += weight**step * at_end[state[ends]]
        if term.discounted and step:  # a discount on a probability is a chance to stop before the next step
            ends |= (rng.random(len(run)) >= mdp.discount) & ~held.observations.is_unexplored[state]
        is_decided[run[ends]] = True

        rule = draw_rules(rules.key(step, state, sets, phase))
        acts = np.flatnonzero(~ends & (rule >= 0) & can_end[state])
        rule = rule[acts]
        pair = rules.pair[rule]
        place = _next_places(pair, used)
        is_served = place < quota[pair]
        acts, rule, pair, place = acts[is_served], rule[is_served], pair[is_served], place[is_served]
        if not acts.size or (place >= lengths[pair]).any():  # the latter: a queue has ended before its quota
            break

        row = held.rows[held.first[pair] + place]
        run, state, phase = run[acts], successors[row], rules.next_phase[rule]
        sets = sets[acts] | rules.bits[state]
        value[run] += weight**step * by_row[row]
    return Runs(1 - value if term.missed else value, is_decided)


def most_steps(term: Term, horizon: int | None) -> float:
    return min(term.within or np.inf, horizon or np.inf)


def ending(held: HeldOut, term: Term, horizon: int | None) -> Callable[[Ints, Any], Mask]:
    """Whether the value of `term` is settled in these states, after so many steps.

    An unexplored state may stand for an outcome that was not logged, so no horizon settles it.
    """
    settles, steps = ~held.mdp.is_running, most_steps(term, horizon)
    if term.stopping_set is not None:
        settles |= set_named(held.mdp, term.stopping_set)
    is_known = ~held.observations.is_unexplored
    return lambda state, step: settles[state] | (is_known[state] & (step == steps))


def _can_end(held: HeldOut, term: Term, horizon: int | None) -> Mask:
    """The states from which observed steps can settle `term`. Elsewhere a run need not be played out."""
    mdp, states = held.mdp, np.arange(len(held.mdp.start))
    if mdp.discount < 1 or most_steps(term, horizon) < np.inf:
        return states >= 0
    process = Process(mdp.pair_state, mdp.transitions, np.zeros(len(mdp.cost)))
    return graph.reaching(process, states[ending(held, term, horizon)(states, 0)])


def _drawing(rules: Rules, rng: np.random.Generator) -> Callable[[Ints], Ints]:
    """From the keys of situations to a random rule for each, or to −1.

    Where the probabilities of a situation's rules fall short of 1, the rest is an unobserved action.
    """
    cumulative, key_of_rule = np.append(0, np.cumsum(rules.probability)), np.append(rules.keys, -1)

    def draw(keys: Ints) -> Ints:
        point = cumulative[np.searchsorted(rules.keys, keys)] + rng.random(len(keys))
        rule = np.searchsorted(cumulative, point, "right") - 1
        return np.where(key_of_rule[rule] == keys, rule, -1)

    return draw


def _amounts(held: HeldOut, term: Term) -> tuple[Floats, Floats]:
    """What each observed row adds to the measure, and what ending in each state does."""
    mdp, seen = held.mdp, held.observations
    if term.criterion == "reach":
        return np.broadcast_to(0.0, len(seen.pair)), set_named(mdp, term.name).astype(float)
    by_row = amounts_named(replace(mdp, cost=seen.cost, resources=seen.resources), term.name)
    return by_row, mdp.terminal_cost * (term.name == "cost")


def _next_places(pair: Ints, used: Ints) -> Ints:
    """Give each use of a pair a place of its own in that pair's queue, and add the uses to `used`."""
    order = np.argsort(pair.astype(np.min_scalar_type(len(used))), kind="stable")
    ordered, place = pair[order], np.empty(len(pair), dtype=np.int64)
    first = firsts(ordered)
    uses = np.diff(first, append=len(pair))
    place[order] = used[ordered] + np.arange(len(pair)) - np.repeat(first, uses)
    used[ordered[first]] += uses
    return place
