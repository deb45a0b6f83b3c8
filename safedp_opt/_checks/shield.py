"""The figures on which a shield's guarantee rests.

Let S be a checked upper bound on the risk of one pure policy π, so that K + QS ≤ S at its pairs. A pair u at
state i has the risk S(u) = K + QS, and its *excess* is S(u) − S(i). If the excesses of a run's actions never
add up to more than p − S(start), then S plus what is left of that is a supermartingale, which begins at p
and is at least 1 in a forbidden state. So the risk is at most p, however the actions are chosen.

Within intervals, each K + QS is taken at its worst.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._checks.worst_case import highest
from safedp_opt._markov import graph
from safedp_opt._markov.arena import Aim, Arena
from safedp_opt._markov.games import Game
from safedp_opt._markov.process import mask_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import ROUNDING, SMALLEST_TOTAL


class Risks(NamedTuple):
    by_state: Floats
    """S, rounded up."""
    excess: Floats
    """By pair, rounded up. It is zero at the pairs of π, and never negative."""


def risk_game(mdp: Indexed) -> Game:
    """The plain probability of the forbidden set, in runs that need not stop."""
    arena = Arena.of(Memory.none(mdp), mdp.pair_state, mdp.transitions.indices, mdp.start, must_stop=False)
    return arena.game(arena.payoff(Aim(Term("reach", "forbidden"))))


def checked_risks(mdp: Indexed, policy: Ints) -> Risks:
    """`policy` has a pair for each running state. Raises `Inaccurate` if no bound passes the check."""
    game, is_chosen = risk_game(mdp), mask_of(policy, len(mdp.cost))
    assert np.array_equal(mdp.pair_state[is_chosen], np.flatnonzero(mdp.is_running))
    played = game.under(is_chosen * 1.0)
    can_fail = graph.reaching(played.graph, played.source[played.gains > 0])
    risk = np.where(can_fail, highest(played).bounds, 0.0)

    intervals, (scores, sizes) = game.intervals, game.scores(risk)
    chances = intervals.reply(scores)
    # The inequality was checked for an exact sum, which lies a little below each float of `risk`.
    doubt = ROUNDING * (intervals.sums(intervals.upper * sizes) + 2 * risk[game.owner])
    may_rise = intervals.sums((chances > 0) & (scores > 0)) > 0  # underflow must not meet a bound of zero
    excess = np.maximum(intervals.sums(chances * scores) + doubt, SMALLEST_TOTAL * may_rise)
    return Risks(risk + mdp.is_forbidden, np.where(is_chosen, 0.0, excess))
