"""The highest value that nature can give a measure, with a bound that is checked.

Let T be the worst step: TW(i) is the mean or the highest, over i's rows, of

    max over p of Σ p(j)·(gain(j) + γW(j)).

If TW ≤ W, then no strategy under which the run ends has a value above W. Policy iteration for nature finds a
candidate, and nothing rests on its linear solves: the inequality is tested with an allowance for rounding.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph, traps
from safedp_opt._markov.deadline import Inaccurate, require_time
from safedp_opt._markov.games import Game
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.lookahead import differ, looked_ahead
from safedp_opt._markov.process import mask_of
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ACCURACY, ROUNDING, SIGNIFICANT, SMALLEST_TOTAL, UNDERFLOW

_MOST_ROUGH_ROUNDS, _MOST_FINE_ROUNDS = 100, 100


class Highest(NamedTuple):
    values: Floats
    """By state: those of nature's strategy."""
    bounds: Floats
    """By state: no strategy has higher ones."""
    chances: Floats
    """The strategy's probability for each entry."""


class _Strategy(NamedTuple):
    shares: Floats
    chances: Floats


def highest(game: Game, guess: Floats | None = None) -> Highest:
    """Against a policy, the value is +∞ where nature can make gains go on for ever. Among alternatives, only
    strategies under which the run ends or goes quiet count, and the value is −∞ where there is none.

    Raises `Inaccurate` if no bound passes the check. A `guess` of the values saves time.
    """
    small, state, inside = traps.collapsed(game)
    has_policy = game.shares is not None
    finite = (
        small.select(~traps.infinite_states(small)[small.owner]) if has_policy else traps.with_help(small)
    )
    guess = np.zeros(finite.size) if guess is None else np.append(np.nan_to_num(guess, posinf=0, neginf=0), 0)
    with np.errstate(all="ignore"):
        values, bounds, (shares, own) = _checked(finite, guess * finite.goes_on)
    if has_policy and finite.gains.min(initial=0) >= 0:  # underflow must not meet a limit of zero
        bounds = np.maximum(
            bounds, SMALLEST_TOTAL * graph.reaching(finite.graph, finite.source[finite.gains > 0])
        )
    lost = small.goes_on & ~finite.goes_on
    values[lost] = bounds[lost] = np.inf if has_policy else -np.inf

    # In a component, nature spreads the run over all of it, and opens only the exit that she has chosen.
    intervals, row = game.intervals, finite.intervals.row
    is_pooled = finite.pairs[row] < 0
    opened = finite.entries[is_pooled & (own * shares[row] > 0) & (finite.entries >= 0)]
    chances = intervals.centre(
        inside | mask_of(opened, len(inside)) | (intervals.sums(inside) == 0)[intervals.row]
    )
    chances[finite.entries[~is_pooled]] = own[~is_pooled]
    return Highest(values[state], bounds[state], chances)


def _checked(game: Game, guess: Floats) -> tuple[Floats, Floats, _Strategy]:
    intervals, solver = game.intervals, Strategy()
    if game.shares is None:
        strategy = _Strategy(1 / np.bincount(game.owner)[game.owner], intervals.centre())
    else:
        strategy = _reply(game, game.scores(looked_ahead(game, guess))[0])
    for _ in range(_MOST_ROUGH_ROUNDS):
        green, values = _evaluated(game, strategy, solver)
        if not differ(values, ahead := looked_ahead(game, values)):
            break
        strategy = _reply(game, game.scores(ahead)[0])
    else:
        green, values = _evaluated(game, strategy, solver)

    for _ in range(_MOST_FINE_ROUNDS):
        refinement = green.apply(_step(game, strategy, game.scores(values)[0]))
        scores, sizes = game.scores(values, refinement)
        doubt = game.by_state(strategy.shares * _rounding(game, strategy.chances, sizes))
        room = green.apply(2 * np.abs(_step(game, strategy, scores)) + 4 * doubt)
        room += green.apply(SIGNIFICANT * green.chain.leave * room * game.goes_on)
        parts = [part * game.goes_on for part in (values, refinement, room)]

        scores, sizes = game.scores(*parts)
        chances = intervals.reply(scores)
        excess = intervals.sums(chances * scores) + _rounding(game, chances, sizes)
        if not np.isfinite(excess).all():
            break
        better = _Strategy(_shares(game, excess), chances)
        if not (fails := game.by_state(better.shares * excess) > UNDERFLOW).any():
            values = parts[0] + parts[1]
            return (
                values,
                values + parts[2] + ROUNDING * np.abs(values),
                _Strategy(strategy.shares, _where_unused(game, strategy, chances)),
            )
        strategy = _Strategy(
            np.where(fails[game.owner], better.shares, strategy.shares),
            np.where(fails[game.source], chances, strategy.chances),
        )
        green, values = _evaluated(game, strategy, solver)
    raise Inaccurate("floating point could not bound the worst case")


def _where_unused(game: Game, strategy: _Strategy, chances: Floats) -> Floats:
    return np.where(strategy.shares[game.intervals.row] > 0, strategy.chances, chances)


def _reply(game: Game, scores: Floats) -> _Strategy:
    chances = game.intervals.reply(scores)
    return _Strategy(_shares(game, game.intervals.sums(chances * scores)), chances)


def _shares(game: Game, by_row: Floats) -> Floats:
    return mask_of(game.best_rows(by_row), len(by_row)) * 1.0 if game.shares is None else game.shares


def _step(game: Game, strategy: _Strategy, by_entry: Floats) -> Floats:
    return game.by_state(strategy.shares * game.intervals.sums(strategy.chances * by_entry))


def _evaluated(game: Game, strategy: _Strategy, solver: Strategy) -> tuple[Green, Floats]:
    require_time()
    chain = game.chain(strategy.shares[game.intervals.row] * strategy.chances)
    if not graph.can_exit(chain).all():
        raise Inaccurate("some loop improves the objective each time round, so it may have no bound")
    green = Green(chain, solver)
    return green, green.apply(_step(game, strategy, game.gains)) * game.goes_on


def _rounding(game: Game, chances: Floats, sizes: Floats) -> Floats:
    """By row: the error of a mean score. An interval that is partly filled has the error of a difference."""
    intervals = game.intervals
    is_partial = (chances > intervals.lower) & (chances < intervals.lower + intervals.width)
    return ROUNDING * intervals.sums((chances + is_partial * intervals.spare[intervals.row]) * sizes)


def figure(value: float, bound: float) -> float:
    """What is reported: the value, if the bound confirms all its digits that matter, and else the bound."""
    return value if np.isfinite(bound) and bound - value <= ACCURACY * abs(value) else bound
