"""Delayed column generation on a product that is too large to write out.

Backward induction over the layers gives a lower bound and a best policy at the present prices. Only the pairs
that those policies can reach are written out. That part gives a checked policy, and new prices.
"""

import contextlib
import functools
import math
from functools import partial

import numpy as np

from safedp_opt._checks.duals import Dual, proven_potential, rounding_allowance
from safedp_opt._checks.gap import Status, closes
from safedp_opt._checks.layers import Layer, lower_bound, window
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import check_policy
from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock, report_stage
from safedp_opt._dp.columns import Column
from safedp_opt._markov.counting import Choices, Counting, TooLarge
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.tails.bracket import Bracket
from safedp_opt._model.arrays import distinct
from safedp_opt._model.asking import Asked
from safedp_opt._model.limits import MOST_CELLS, MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._pricers.total import TotalPricer
from safedp_opt._reductions.layers import Layers
from safedp_opt._reductions.posing import lay_out
from safedp_opt._reductions.totals import total_problem
from safedp_opt._tolerances import ACCURACY
from safedp_opt._tuning import SECONDS_PER_SPENT_MOVE


def without_pairs(asked: Asked, counting: Counting, settings: Settings) -> Search:
    """A search on none of the product, which stands for the question while there is no policy."""
    return Search.of(lay_out(asked, product=counting.part(np.zeros(0, dtype=np.int64))), settings)


def solve_by_layers(layers: Layers, settings: Settings) -> Bracket:
    counting, lower = layers.counting, -math.inf
    keys: Ints = np.zeros(0, dtype=np.int64)
    if window(layers.counts, layers.longest_step) * len(counting.mdp.states) > MOST_CELLS:
        raise TooLarge
    search = first = without_pairs(layers.asked, counting, settings)
    multipliers: Floats | None = np.eye(len(search.question.measures))[0]
    with first.attempt(), contextlib.suppress(FloatingPointError):
        while multipliers is not None:
            bound, choices = _priced(layers, multipliers, settings.clock)
            if bound == -math.inf:
                first.ledger.remark("the layers give no bound at prices at which a loop pays")
            if multipliers[0] or bound > 0:
                lower = max(lower, bound / multipliers[0] if multipliers[0] else math.inf)
            if lower == math.inf or closes(search.ledger.upper, lower, settings.gap):
                break
            if (wider := _widened(counting, keys, choices, settings.clock)) is None:
                break
            question = lay_out(layers.asked, product=counting.part(keys := wider))
            part = solve_convex(Search.of(question, settings))
            if part.ledger.is_decided or part.ledger.upper < search.ledger.upper:
                search = part
            is_closed = closes(search.ledger.upper, lower, settings.gap)
            multipliers = None if is_closed else _next_multipliers(part.ledger)
    search.ledger.remark(*first.ledger.remarks)
    goal, is_closed = search.question.goal, bool(closes(search.ledger.upper, lower, settings.gap))
    return Bracket(search, lower + goal.sign * goal.constant, is_closed)


def _widened(counting: Counting, keys: Ints, choices: Choices, clock: Clock) -> Ints | None:
    """The keys of the part, with the pairs that a further policy can reach; None if it has those already."""
    wider = distinct(np.append(keys, counting.reachable(choices)))
    if (
        moves := np.bincount(counting.moves.pairs)[wider % len(counting.mdp.cost)].sum()
    ) > MOST_PRODUCT_TRANSITIONS:
        raise TooLarge
    clock.check(SECONDS_PER_SPENT_MOVE * moves)
    return wider if len(wider) > len(keys) else None


def _next_multipliers(ledger: Ledger) -> Floats | None:
    """The prices of the part's optimum; or weights on the limits which no policy of the part meets.

    None if the part was left undecided, or is unbounded, so that there is nothing more to try.
    """
    question, prices, sizes = ledger.question, ledger.checked_bound.prices, ledger.question.limit_sizes
    if ledger.status is not Status.INFEASIBLE:
        return None if prices is None or ledger.best is None else np.append(1.0, np.maximum(prices, 0))
    if ledger.refutation is not None:
        return ledger.refutation.multipliers
    # Without a dual, the part has a single policy, whose broken limits get the weight.
    if ledger.scope.is_empty:
        return None
    problem = total_problem(ledger.scope)
    if (policy := check_policy(question, problem.invert_pure(problem.stopping_policy))) is None:
        return None
    return np.append(0.0, (policy.usage > question.right_hand_sides) / np.where(sizes > 0, sizes, 1))


def _priced(layers: Layers, multipliers: Floats, clock: Clock) -> tuple[float, Choices]:
    """The checked bound at these multipliers, and a best policy."""
    counts, pairs = layers.counts, len(layers.counting.mdp.cost)
    marks = np.zeros((len(counts), (pairs + 7) // 8), dtype=np.uint8)
    meant = functools.lru_cache(1)(partial(_meant_pairs, layers.counting))

    def record(place: int, layer: Layer, is_best: Mask) -> None:
        clock.check()
        report_stage("pricing the layers", len(counts) - place, len(counts))
        acts, settles, stays = meant(layer)
        marked = is_best[acts]
        marked[stays[is_best[settles]]] = True
        marks[place] = np.packbits(marked)

    bound = lower_bound(counts, layers.at, layers.longest_step, multipliers, partial(_solved, clock), record)
    return bound, Choices(counts, marks)


def _meant_pairs(counting: Counting, layer: Layer) -> tuple[Mask, Ints, Ints]:
    """Of a layer's pairs, those that take a step and those that settle; and a pair to stay by for each."""
    mdp, memory = layer.question.mdp, layer.question.memory
    assert memory is not None
    settles = np.flatnonzero(memory.pair < 0)
    if memory.stay is None:
        return memory.pair >= 0, settles, settles
    owners, first = mdp.pair_state[settles], np.searchsorted(memory.base.pair_state, memory.state)
    positions = memory.stay[mdp.transitions[settles].indices] - first[owners]
    return memory.pair >= 0, settles, counting.first[layer.states[owners]] + positions


def _solved(clock: Clock, scope: Scope) -> tuple[Dual | None, Mask]:
    """A layer with cycles, by policy iteration: a dual that is tight in every state, and the best pairs."""
    if not scope.states.size:
        return None, scope.usable
    problem, one = total_problem(scope), np.ones(1)
    if not problem.cost.any():
        return None, problem.invert_pure(problem.stopping_policy) > 0
    pricer = TotalPricer(problem, clock)
    if not isinstance(best := pricer.best_response(one, pricer.first()), Column):
        return None, problem.invert_pure(problem.stopping_policy) > 0
    dual, highest = None, -math.inf
    for found in pricer.duals(one, best, rounding_allowance(scope, one)):
        if isinstance(found, Column):
            best = found
            continue
        lower = (
            proven_potential(scope, own := problem.invert_dual(found))[problem.states] / own.multipliers[0]
        )
        if lower.sum() > highest or dual is None:
            dual, highest = own, lower.sum()
        if (best.values[0] - lower <= ACCURACY * np.abs(best.values[0])).all():
            break
    return dual, problem.invert_pure(best.policy) > 0
