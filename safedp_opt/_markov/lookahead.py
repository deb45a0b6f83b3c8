"""Gauss-Seidel sweeps of robust value iteration, V(i) ← max over p of Σ p(j)·(gain(j) + γ·V(j)).

They only suggest the next strategy, so nothing rests on their accuracy.
"""

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.games import Game
from safedp_opt._markov.kernels import Kernel
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import ACCURACY

_MOST_SWEEPS = 30


@Kernel
def _sweep(
    states: Ints,
    first: Ints,
    offsets: Ints,
    ranked: Ints,
    successor: Ints,
    gains: Floats,
    lower: Floats,
    width: Floats,
    spare: Floats,
    shares: Floats,
    sign: float,
    discount: float,
    values: Floats,
    scores: Floats,
) -> None:
    """A state takes its highest row if `sign` is 1, its lowest if it is −1, and else their mean by `shares`.

    `ranked` keeps each row's entries by falling score, so that an insertion sort has little to do.
    """
    for state in states:
        mean, best = 0.0, -np.inf
        for k in range(first[state], first[state + 1]):
            total, left, low = 0.0, spare[k], offsets[k]
            for place in range(low, offsets[k + 1]):
                entry = ranked[place]
                score = gains[entry] + discount * values[successor[entry]]
                total += lower[entry] * score
                while left > 0 and place > low and scores[place - 1 - low] < score:
                    scores[place - low], ranked[place] = scores[place - 1 - low], ranked[place - 1]
                    place -= 1
                scores[place - low], ranked[place] = score, entry
            for place in range(low, offsets[k + 1]):
                added = min(left, width[ranked[place]])
                total, left = total + added * scores[place - low], left - added
            mean, best = mean + shares[k] * total, max(best, sign * total)
        values[state] = sign * best if sign else mean


def looked_ahead(game: Game, values: Floats, sign: float = 1.0) -> Floats:
    """The values after some sweeps. Of alternative rows, `sign` 1 takes the highest and −1 the lowest."""
    intervals, values = game.intervals, values.copy()
    paying_ends = game.successor[(game.gains != 0) & ~game.goes_on[game.successor]]
    order = graph.backward(game.graph, np.unique(paying_ends))[0]
    order = np.append(order, np.setdiff1d(np.arange(game.size), order, assume_unique=True))
    order = order[np.argsort(graph.components(game.graph)[order], kind="stable")]  # successors come first
    ranked = np.arange(len(game.successor))
    for rows, entries in intervals.ranked(game.gains + game.discount * values[game.successor]):
        ranked[intervals.entries_of(rows)] = entries.ravel()
    first, scores = (
        np.searchsorted(game.owner, np.arange(game.size + 1)),
        np.zeros(np.diff(intervals.offsets).max(initial=0)),
    )
    mixing = (np.zeros(len(game.owner)), sign) if game.shares is None else (game.shares, 0.0)
    layout = (order[game.goes_on[order]], first, intervals.offsets, ranked, game.successor, game.gains)
    for _ in range(_MOST_SWEEPS):
        before = values.copy()
        _sweep(
            5 * len(ranked),
            *layout,
            intervals.lower,
            intervals.width,
            intervals.spare,
            *mixing,
            game.discount,
            values,
            scores,
        )
        if not differ(before, values):
            break
    return values


def differ(old: Floats, new: Floats) -> bool:
    return bool((np.abs(new - old) > ACCURACY * np.abs(new)).any())
