"""From the value of an optimal policy to a potential l with Δl ≤ cost that survives rounding.

Rounding leaves the inequalities violated by a hair, and a hair per step adds up if a policy can take
very many steps. So the residuals become the costs of a second MDP, lowered by a margin; its optimal
value is the correction. Free loops leave no room for a margin: they are merged into single states
first, so that l is exactly constant on each.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._checks.duals import Dual, slacks
from safedp_opt._dp.iteration import Column, PolicyIteration, Ray, untrapped
from safedp_opt._markov import loops, paths
from safedp_opt._markov.arrays import ratio
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._reductions.presolve import Problem
from safedp_opt._tolerances import ROUNDING
from safedp_opt._tuning import DWARFED, ROUGH

_ROUNDS = 4
_TO_SPARE = 1.5  # times the margin, since the core adds up the same terms in another order


class Corrected(NamedTuple):
    dual: Dual
    policy: Ints
    """The policy that is optimal to this finer precision."""


class _Merged(NamedTuple):
    process: Process
    label: Ints
    pairs: Ints
    inside: Mask


def _merge(process: Process, free: Mask) -> _Merged:
    """Each end component of `free` pairs as one state, without the pairs that stay inside it."""
    inside, label = loops.end_components(process, free)
    if not inside.any():
        return _Merged(process, np.arange(process.size), np.arange(process.pairs), inside)
    pairs = np.flatnonzero(~inside)
    pairs = pairs[np.argsort(label[process.owner[pairs]], kind="stable")]
    count = int(label.max()) + 1
    onto = sp.csr_array(
        (np.ones(process.size), label, np.arange(process.size + 1)), shape=(process.size, count)
    )
    merged = Process.of(process.moves[pairs] @ onto, label[process.owner[pairs]], np.arange(count))
    return _Merged(Process(merged.owner, merged.moves, process.exit[pairs]), label, pairs, inside)


def _merged_policy(process: Process, merged: _Merged, policy: Ints) -> Ints:
    """Each merged state acts as its member nearest to an exit, so the policy still stops."""
    order = paths.exit_order(process.select(policy))
    _, first = np.unique(merged.label[order], return_index=True)
    position = np.full(process.pairs, -1)
    position[merged.pairs] = np.arange(len(merged.pairs))
    return position[policy[order[first]]]


def _unmerged_policy(process: Process, merged: _Merged, merged_policy: Ints, held: Ints) -> Ints:
    chosen = merged.pairs[merged_policy]
    policy = held.copy()
    walking = np.zeros(process.size, dtype=bool)
    walking[process.owner[merged.inside]] = True
    walking[process.owner[chosen]] = False
    inner, pairs = process.restrict(np.flatnonzero(walking), merged.inside)
    policy[walking] = pairs[paths.stopping_policy(inner, np.ones(inner.pairs))]
    policy[process.owner[chosen]] = chosen
    return untrapped(process, policy, merged.inside, held)


def shrunk(problem: Problem, multipliers: Floats, value: Floats) -> Dual | None:
    """A nearly feasible potential, made feasible by a little more weight on the costs, if that can do it."""
    process, cost = problem.process, multipliers @ problem.amounts
    slack: Floats
    if cost.min(initial=1) > DWARFED * (largest := np.abs(value).max(initial=0)):  # a plain product will do
        slack = cost + process.moves @ value - process.leave * value[process.owner]
        slack -= _TO_SPARE * ROUNDING * (multipliers @ problem.gross + 2 * process.leave * largest)
    else:
        slack, margin = slacks(process, cost, multipliers @ problem.gross, (value,), 0)
        slack -= _TO_SPARE * margin
    if not (short := slack < 0).any():
        return Dual(multipliers, (value,))
    needed = ratio(-slack[short], cost[short]).max() if cost.min() >= 0 else np.inf
    return Dual(multipliers * ((1 + needed) * (1 + ROUNDING)), (value,)) if np.isfinite(needed) else None


def corrected(
    problem: Problem, pricing: PolicyIteration, multipliers: Floats, column: Column, lenient: float
) -> Corrected | None:
    """Refine the values of a `column` that looks optimal. None if a loop leaves no room for rounding.

    The core's leniency on loops is used only if nothing else will do.
    """
    found = None
    for allowance in dict.fromkeys((0, lenient)):
        found, holds = _corrected(problem, pricing, multipliers, column, allowance)
        if holds:
            break
    return found


def _corrected(
    problem: Problem, pricing: PolicyIteration, multipliers: Floats, column: Column, lenient: float
) -> tuple[Corrected | None, bool]:
    process, policy = problem.process, column.policy
    cost, gross = multipliers @ problem.amounts, multipliers @ problem.gross
    merged = _merge(process, gross == 0)
    level = np.full(merged.process.size, np.inf)
    np.minimum.at(level, merged.label, multipliers @ column.values)
    coarse = level[merged.label]
    slack, margin = slacks(process, cost, gross, (coarse,), lenient)
    residual = (slack - margin - (_TO_SPARE - 1) * np.abs(margin))[merged.pairs]

    inner = merged.process
    finer = PolicyIteration(inner, residual[None], np.zeros(inner.size), pricing.clock)
    if inner is process:
        finer.bellman, finer.strategy = pricing.bellman, pricing.strategy
    first = _merged_policy(process, merged, policy)
    column = finer.evaluate(first)
    for _ in range(_ROUNDS):
        fine = np.abs(column.values[0])
        if finer.strategy.iterative:
            fine += fine.max() / 100
        error = ROUGH * (np.abs(residual) + inner.leave * fine[inner.owner] + inner.moves @ fine)
        finer.amounts = (residual - error)[None]
        found = finer.optimum(np.ones(1), finer.evaluate(column.policy, column))
        if isinstance(found, Ray):
            return None, False
        column = found
        parts = (coarse, column.values[0][merged.label])
        if holds := bool(np.greater_equal(*slacks(process, cost, gross, parts, lenient)).all()):
            break
    if not np.array_equal(column.policy, first):
        policy = _unmerged_policy(process, merged, column.policy, policy)
    return Corrected(Dual(multipliers, parts), policy), holds
