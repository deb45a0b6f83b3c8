"""From the value of an optimal policy to a potential l with Δl ≤ cost that survives rounding.

Rounding leaves the inequalities violated by a hair, and a hair per step adds up if a policy can take
very many steps. So the residuals become the costs of a second MDP, lowered by a margin; its optimal
value is the correction. Free loops leave no room for a margin: they are merged into single states
first, so that l is exactly constant on each.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._analysis import duality, graph
from safedp_opt._analysis.process import Process
from safedp_opt._dp.iteration import Loop, PolicyIteration, untrapped
from safedp_opt._model.types import Floats, Ints, Mask, sp

_MARGIN = 1e-9
_ROUNDS = 4


class Corrected(NamedTuple):
    parts: tuple[Floats, ...]
    """The potential is their exact sum."""
    policy: Ints
    """The policy that is optimal to this finer precision."""


class _Merged(NamedTuple):
    process: Process
    label: Ints
    pairs: Ints
    inside: Mask


def _merge(process: Process, free: Mask) -> _Merged:
    """Each end component of `free` pairs as one state, without the pairs that stay inside it."""
    inside, label = graph.end_components(process, free)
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
    order = graph.exit_order(process.select(policy))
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
    policy[walking] = pairs[graph.stopping_policy(inner, np.ones(inner.pairs))]
    policy[process.owner[chosen]] = chosen
    return untrapped(process, policy, merged.inside, held)


def corrected(
    pricing: PolicyIteration, weights: Floats, policy: Ints, value: Floats, room: float
) -> Corrected | None:
    """Refine `value`, that of a `policy` which looks optimal, to leave the relative `room`.

    None if a loop leaves no such room.
    """
    process = pricing.process
    cost, gross = weights @ pricing.amounts, weights @ np.abs(pricing.amounts)
    merged = _merge(process, gross == 0)
    level = np.full(merged.process.size, np.inf)
    np.minimum.at(level, merged.label, value)
    coarse = level[merged.label]
    drift, size = process.drift(coarse)
    residual = (cost + drift - (room + abs(room) / 2) * (gross + size))[merged.pairs]

    inner = merged.process
    finer = PolicyIteration(inner, residual[None], np.zeros(inner.size), pricing.clock)
    if inner is process:
        finer.bellman, finer.method = pricing.bellman, pricing.method
    first = _merged_policy(process, merged, policy)
    plan = finer.evaluate(first)
    for _ in range(_ROUNDS):
        fine = np.abs(plan.values[0])
        if finer.method.iterative:
            fine += 1e-2 * fine.max()
        margin = _MARGIN * (np.abs(residual) + inner.leave * fine[inner.owner] + inner.moves @ fine)
        finer.amounts = (residual - margin)[None]
        found = finer.optimum(np.ones(1), finer.evaluate(plan.policy, plan))
        if isinstance(found, Loop):
            return None
        plan = found
        parts = (coarse, plan.values[0][merged.label])
        if not duality.violations(process, cost, gross, parts, room).any():
            break
    changed = not np.array_equal(plan.policy, first)
    return Corrected(parts, _unmerged_policy(process, merged, plan.policy, policy) if changed else policy)
