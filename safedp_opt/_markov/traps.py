"""The graph questions of an interval model. Nature can cut a transition whose lower end is 0."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safedp_opt._markov import graph
from safedp_opt._markov.games import Game
from safedp_opt._markov.kernels import Kernel
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.sparse import csr, transposed
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.types import Floats, Ints, Mask


@Kernel
def _attract(
    into_offsets: Ints,
    into: Ints,
    row: Ints,
    owner: Ints,
    lower: Floats,
    width: Floats,
    room: Floats,
    needed: Ints,
    queue: Ints,
    count: int,
    is_marked: Mask,
    is_forced: Mask,
    deciding: Ints,
) -> int:
    """Work through the `count` entries in the `queue`, and those that they add. Counts the states found."""
    done = found = 0
    while done < count:
        entry = queue[done]
        k, done = row[entry], done + 1
        room[k] -= width[entry]
        if not is_forced[k] and (lower[entry] > 0 or room[k] < 0):
            is_forced[k] = True
            needed[owner[k]] -= 1
            if needed[owner[k]] == 0:
                deciding[found], found = k, found + 1
                for place in range(into_offsets[owner[k]], into_offsets[owner[k] + 1]):
                    if not is_marked[into[place]]:
                        is_marked[into[place]] = True
                        queue[count], count = into[place], count + 1
    return found


class Attractor(NamedTuple):
    is_marked: Mask
    """By entry."""
    is_forced: Mask
    """By row."""
    deciding: Ints
    """For each attracted state, in the order found, the row that attracted it."""
    states: Mask


def attractor(game: Game, marked: Mask, by_all_rows: bool = False) -> Attractor:
    """The states from which nature cannot keep a run off the `marked` entries.

    A row is forced if every distribution in it uses a marked entry. A state is attracted once one of its rows
    is forced, or `by_all_rows` once all are. The entries into it are then marked too.
    """
    intervals, count = game.intervals, len(game.successor)
    into = transposed(csr(np.ones(count, dtype=bool), game.successor, np.arange(count + 1), game.size))
    room = intervals.sums(intervals.width) - intervals.spare + intervals.noise
    needed = np.bincount(game.owner, minlength=game.size) if by_all_rows else np.ones(game.size, np.intp)
    queue, is_marked, is_forced = np.argsort(~marked, kind="stable"), marked.copy(), np.zeros(len(room), bool)
    deciding, ends = np.zeros(game.size, np.intp), (intervals.lower, intervals.width, room)
    found = _attract(
        count,
        into.indptr,
        into.indices,
        intervals.row,
        game.owner,
        *ends,
        needed,
        queue,
        int(marked.sum()),
        is_marked,
        is_forced,
        deciding,
    )
    return Attractor(is_marked, is_forced, deciding[:found], mask_of(game.owner[deciding[:found]], game.size))


def ending(game: Game) -> Attractor:
    """The states from which some choice of rows ends the run with a positive probability, in every model."""
    return attractor(game, ~game.goes_on[game.successor])


def loops(game: Game, barred: Mask) -> tuple[Mask, Ints]:
    """The maximal end components without the `barred` entries: their entries, and each state's label."""
    barred, row = barred | ~game.goes_on[game.successor], game.intervals.row
    while not barred.all():
        found = attractor(game, barred, by_all_rows=game.shares is None)
        barred = found.is_marked | found.is_forced[row] | found.states[game.source]
        label = graph.components(game.chain(~barred * 1.0))
        if not (crossing := ~barred & (label[game.source] != label[game.successor])).any():
            return ~barred, label
        barred |= crossing
    return ~barred, np.arange(game.size)


class Collapsed(NamedTuple):
    """A game in which each end component without gains is one state. Its last state is a new end.

    Within a component nature can steer the run anywhere, and give a small probability to any one way out. So
    a single row takes the place of those that can stay, with a free choice among their exits and `forever`.
    """

    game: Game
    state: Ints
    """The state that stands for each of the original's."""
    inside: Mask
    """The original's entries in the components."""


def collapsed(game: Game) -> Collapsed:
    """The `entries` of the result refer to `game`, and so do its `pairs`. Both are −1 for what is new."""
    intervals, size = game.intervals, game.size
    inside, label = loops(game, (game.gains != 0) | (game.discount < 1))
    stays = intervals.sums(inside) > 0
    leader = np.zeros(size, np.intp)
    leader[label] = np.arange(size)
    state = np.where(game.by_state(stays * 1.0) > 0, leader[label], np.arange(size))
    heads = np.unique(state[game.owner[stays]])
    own, kept = np.flatnonzero(~stays[intervals.row]), np.flatnonzero(~stays)
    exits = np.flatnonzero(stays[intervals.row] & ~inside)
    pooled = len(kept) + np.searchsorted(heads, np.append(state[game.source[exits]], heads))
    order = np.argsort(pooled, kind="stable")
    old, free = np.append(own, exits), np.ones(len(pooled))
    place = np.append(np.arange(len(own)), len(own) + order)
    lengths = np.append(np.diff(intervals.offsets)[kept], np.bincount(pooled - len(kept)))
    ends = np.append(intervals.lower[own], 0 * free), np.append(intervals.upper[own], free)
    whole = Game(
        Intervals(np.append(0, lengths.cumsum()), *ends) if heads.size else intervals,
        np.append(state[game.owner[kept]], heads),
        np.append(state[game.successor[old]], np.full(len(heads), size))[place],
        np.append(game.gains[old], game.forever[heads])[place],
        game.discount,
        np.append(game.forever, 0.0),
        np.append(kept, np.full(len(heads), -1)),
        np.append(old, np.full(len(heads), -1))[place],
        None if game.shares is None else np.append(game.shares[kept], np.ones(len(heads))),
    )
    return Collapsed(whole.select(np.argsort(whole.owner, kind="stable")), state, inside)


def infinite_states(game: Game) -> Mask:
    """Against a policy: the states from which some model has an infinite gain, or a run that never ends."""
    hopeless = game.source[np.isinf(game.gains)]
    if game.discount == 1:
        hopeless = np.append(hopeless, np.flatnonzero(game.goes_on & ~ending(game).states))
    return graph.reaching(game.graph, hopeless)


def with_help(game: Game) -> Game:
    """Among alternatives: the part in which some rows and some model end the run, with no gain of −∞."""
    barred, intervals = game.gains == -np.inf, game.intervals
    while True:
        found = attractor(game, barred, by_all_rows=True)
        barred = found.is_marked | found.is_forced[intervals.row]
        is_lost = ~graph.can_exit(game.chain(~barred * 1.0))
        if not (more := ~barred & (is_lost[game.successor] | is_lost[game.source])).any():
            cut = Intervals(
                intervals.offsets, intervals.lower, np.where(barred, intervals.lower, intervals.upper)
            )
            return replace(game, intervals=cut, gains=np.where(barred, 0.0, game.gains)).select(
                ~found.is_forced
            )
        barred |= more


def viable_rows(game: Game) -> Mask:
    """The rows after which some policy meets no infinite gain in any model, and surely leaves the states
    whose `forever` is infinite. This is almost-sure reachability in a stochastic game.
    """
    intervals, is_free = game.intervals, np.isfinite(game.forever) | ~game.goes_on
    points = replace(game, intervals=Intervals(intervals.offsets, intervals.upper, intervals.upper))
    barred = np.isinf(game.gains)
    while True:
        kept = ~attractor(points, barred, by_all_rows=True).is_forced
        part = game.select(kept)
        is_lost = ~is_free & ~attractor(part, is_free[part.successor]).states
        if not (kept & is_lost[game.owner]).any():
            return kept
        barred |= is_lost[game.source]
