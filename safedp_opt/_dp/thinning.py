"""Reduce a flow to an equally good one that randomises in at most one state for each constraint.

Such a flow is a basic solution of the occupation LP. Pivoting, as in the proof of Carathéodory's theorem,
removes one extra pair for every one or two linear solves. While there are many extra pairs, half of them are
instead removed at once by a linear model of the totals, and Newton's method on the remaining probabilities
restores the totals.

A swap moves probability between the least and the most likely pair of a state that randomises.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP, Total
from safedp_opt._markov import graph
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import NOISE, SIGNIFICANT, UNDERFLOW
from safedp_opt._tuning import COARSE_ACCURACY, FINE_ACCURACY, SOLVE_ERROR

_MOST_CORRECTIONS = 6
_HASTY = 0.2  # the fraction of a round's error that may remain, since the next round adds as much
_FEW = 8  # the number of pivots that cost as much as one round of halving


@dataclass(frozen=True, eq=False)
class _Support:
    """A randomised policy, restricted to the states that it visits and the pairs that it uses."""

    process: Process
    pairs: Ints
    amounts: Floats
    start: Floats
    shares: Floats
    guesses: Floats
    """Initial guesses for iterative solves: the values most recently computed for an earlier policy."""

    def using(self, weights: Floats) -> _Support:
        """Return the policy that chooses pairs in proportion to `weights`, on its own support."""
        visited = graph.reachable(self.process.select(weights > 0), np.flatnonzero(self.start))
        states = np.flatnonzero(visited & (self.process.per_state(weights) > 0))
        process, kept = self.process.restrict(states, weights > 0)
        shares = weights[kept] / process.per_state(weights[kept])[process.owner]
        guesses = vars(self).get("values", self.guesses)[:, states]
        return _Support(process, self.pairs[kept], self.amounts[:, kept], self.start[states], shares, guesses)

    @property
    def extra(self) -> int:
        return self.process.pairs - self.process.size

    @cached_property
    def green(self) -> Green:
        return Green(self.process.chain(self.shares))

    @cached_property
    def visits(self) -> Floats:
        return self.green.visits(self.start)

    @property
    def flow(self) -> Floats:
        return np.asarray(self.visits[self.process.owner] * self.shares)

    @cached_property
    def swaps(self) -> tuple[Ints, Ints]:
        """The least likely and the most likely pair of each state that randomises."""
        common = self.process.argmin(-self.shares)
        others = self.shares.copy()
        others[common] = np.inf
        rare = self.process.argmin(others)
        return rare[rare != common], common[rare != common]

    @cached_property
    def values(self) -> Floats:
        """Approximate value functions. They only guide the steps, which are checked by the visits."""
        steps = np.array([self.process.per_state(self.shares * row) for row in self.amounts])
        return self.green.improve_each(steps, self.guesses, COARSE_ACCURACY)

    @cached_property
    def effects(self) -> Floats:
        """(totals, swaps): the derivative as probability moves from the common pair to the rare one."""
        (rare, common), values = self.swaps, self.values
        noise = SOLVE_ERROR if self.green.iterative else NOISE
        onward = (self.process.laplacian[common] - self.process.laplacian[rare]) @ values.T
        gains = self.amounts[:, rare] - self.amounts[:, common] + onward.T
        gains[np.abs(gains) <= noise * np.abs(values[:, self.process.owner[rare]])] = 0
        return np.asarray(gains * self.visits[self.process.owner[rare]])

    def moved(self, steps: Floats) -> _Support:
        """Return the policy after moving the probability `steps` to the rare pair of each swap.

        In states that could then no longer exit, swaps with no effect on the totals go fully to the rare pair
        instead. States that still cannot exit are left unchanged.
        """
        (rare, common), process = self.swaps, self.process
        steps = np.clip(steps, -self.shares[rare], self.shares[common])
        unwound = np.where(self.effects.any(axis=0), steps, self.shares[common])
        for instead in (unwound, 0):
            trapped = ~graph.can_exit(process.select(self._after(steps) > 0))
            if not trapped.any():
                break
            steps = np.where(trapped[process.owner[rare]], instead, steps)
        return self.using(self._after(steps))

    def _after(self, steps: Floats) -> Floats:
        (rare, common), shares = self.swaps, self.shares.copy()
        shares[rare] += steps
        shares[common] -= steps
        return shares


def thinned(problem: CMDP[Total], flow: Floats, allowance: float, clock: Clock) -> Floats:
    """Return a flow with fewer pairs, the same usage of each limit, and at most `allowance` more cost."""
    # Ignore limits that the flow does not affect.
    moved = np.append(True, problem.amounts[1:, flow > 0].any(axis=1))
    process, amounts, rows = problem.process, problem.amounts[moved], int(moved.sum())
    if np.count_nonzero(flow) - np.count_nonzero(process.per_state(flow)) < rows:
        return flow
    guesses = np.zeros((rows, process.size))
    support = _Support(process, np.arange(process.pairs), amounts, problem.start, flow, guesses).using(flow)
    totals, sizes = amounts @ flow, np.maximum(np.abs(amounts) @ flow, UNDERFLOW)
    totals[0] += allowance
    clock = clock.within(clock.remaining / 2)  # the rest is for the checks
    hasty = _halved(support, totals, sizes, clock, _HASTY)
    if hasty is not support:
        support = _corrected(hasty, totals, sizes) or _halved(support, totals, sizes, clock, 0)
    own = support.flow if support.pairs.size < np.count_nonzero(flow) else flow[support.pairs]
    while True:
        flow, support = np.bincount(support.pairs, own, process.pairs).astype(float), support.using(own)
        if support.extra < rows or not clock.remaining:
            return flow
        own = _pivoted(support, flow[support.pairs])


def _halved(support: _Support, totals: Floats, sizes: Floats, clock: Clock, left: float) -> _Support:
    """Remove up to half of the swaps in each round, until few remain.

    A round may leave the fraction `left` of its error to the next.
    """
    share = 0.5
    while (count := int(share * (len(support.swaps[0]) - len(totals)))) > _FEW and clock.remaining:
        rounded = _corrected(support.moved(_rounding(support, sizes, count)), totals, sizes, left)
        if rounded is None or rounded.extra >= support.extra:
            share /= 2
        else:
            support, share = rounded, min(2 * share, 0.5)
    return support


def _rounding(support: _Support, sizes: Floats, count: int) -> Floats:
    """Return steps that eliminate about `count` of the least influential swaps.

    A group with one more swap than there are limits has a combination that changes no usage to first order.
    That combination is followed until one of its probabilities reaches zero.
    """
    (rare, common), effects = support.swaps, support.effects / sizes[:, None]
    low, high, rows = -support.shares[rare], support.shares[common], len(effects)
    weight = np.abs(effects).max(axis=0)
    steps = np.where(weight == 0, low, 0.0)
    free: Ints = np.argsort(weight, kind="stable")[np.count_nonzero(weight == 0) :][: count + rows - 1]
    while len(free) >= rows:
        groups: Ints = free[: len(free) // rows * rows].reshape(-1, rows)
        blocks = effects[:, groups].transpose(1, 0, 2)
        direction = np.linalg.svd(blocks[:, 1:])[2][:, -1] if rows > 1 else np.ones(groups.shape)
        direction *= np.where((blocks[:, 0] * direction).sum(axis=1, keepdims=True) > 0, -1, 1)
        ends = np.where(direction > 0, high[groups], low[groups])
        room = np.divide(
            ends - steps[groups], direction, out=np.full(groups.shape, np.inf), where=direction != 0
        )
        first = room.min(axis=1, keepdims=True)
        done = room <= first * (1 + SIGNIFICANT)
        steps[groups] = np.where(done, ends, steps[groups] + first * direction)
        free = np.append(groups[~done], free[groups.size :])
    return steps


def _corrected(support: _Support, totals: Floats, sizes: Floats, left: float = 0) -> _Support | None:
    """Restore the usage of each limit by Newton's method with least-norm steps; None if that fails.

    It may stop once no more than the fraction `left` of the error remains.
    """
    errors = []
    for _ in range(_MOST_CORRECTIONS):
        excess = (support.amounts @ support.flow - totals) / sizes
        errors.append(np.abs(excess[1:]).max(initial=0))
        if errors[-1] <= NOISE / 4:
            return support if excess[0] <= NOISE else None
        if errors[-1] <= left * errors[0]:
            return support
        play = np.sqrt(support.shares[support.swaps[0]])
        if not play.size:
            break
        effects = support.effects[1:] * play / sizes[1:, None]
        support = support.moved(-play * linalg.lstsq(effects, excess[1:], cond=FINE_ACCURACY)[0])
    return None


def _pivoted(support: _Support, flow: Floats) -> Floats:
    """Remove pairs from the support of `flow` by pivoting.

    With one more extra pair than there are limits, some combination of them changes no usage. Following it in
    the direction that does not raise the cost drives the flow of a pair to zero. The remaining directions are
    updated for the next pivot.
    """
    process, rows = support.process, len(support.amounts)
    major = process.argmin(-flow)
    extra = np.setdiff1d(np.arange(process.pairs), major, assume_unique=True)
    extra = extra[np.argsort(flow[extra])[: rows + max(rows, _FEW)]]
    moves: Floats = _detours(support, extra, major[process.owner[extra]]) * flow[extra, None]
    while len(moves) >= rows:
        direction = _neutral_direction(support.amounts, moves[:rows])
        falling = np.flatnonzero(direction < 0)
        room = flow[falling] / -direction[falling]
        flow = np.maximum(flow + room.min() * direction, 0)
        flow[emptied := falling[room <= room.min() * (1 + SIGNIFICANT)]] = 0
        moves = _sparing(moves, emptied)
    return np.asarray(flow)


def _detours(support: _Support, more: Ints, less: Ints) -> Floats:
    """Row r is the change in the flow when one use of pair `more[r]` replaces one of `less[r]`."""
    laplacian, each = support.process.laplacian, np.arange(len(more))
    visits = np.array(list(map(support.green.visits, (laplacian[less] - laplacian[more]).toarray())))
    changes = visits[:, support.process.owner] * support.shares
    changes[each, more] += 1
    changes[each, less] -= 1
    return np.asarray(changes)


def _sparing(moves: Floats, pairs: Ints) -> Floats:
    """Return the combinations of `moves` that are zero at `pairs`, by Gaussian elimination."""
    noise = SIGNIFICANT * np.abs(moves[:, pairs]).max(axis=0)
    while (touched := pairs[(np.abs(moves[:, pairs]) > noise).any(axis=0)]).size:
        lead = np.abs(column := moves[:, touched[0]]).argmax()
        moves = np.delete(moves - np.outer(column / column[lead], moves[lead]), lead, axis=0)
    moves[:, pairs] = 0
    return moves


def _neutral_direction(amounts: Floats, moves: Floats) -> Floats:
    """A combination of `moves` that changes no limit, does not raise the cost and lowers some flow."""
    effects = amounts @ moves.T
    step = np.ones(1)
    if len(amounts) > 1:
        scale = (np.abs(amounts[1:]) @ np.abs(moves).T).max(axis=1, keepdims=True)
        step = linalg.svd(effects[1:] / np.maximum(scale, UNDERFLOW))[2][-1]
    direction: Floats = (-step if effects[0] @ step > 0 else step) @ moves
    only_adds = direction.min() >= -SIGNIFICANT * direction.max()  # a zero-cost circulation, so reverse it
    return -direction if only_adds else direction
