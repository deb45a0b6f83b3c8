"""From a mixture of policies to one policy that randomises in at most one state per limit.

Occupation measures mix linearly; action probabilities do not. So everything here is a flow: the
expected number of times that each pair is used.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from safedp_opt._dp.pricing import Column, Pricing
from safedp_opt._markov import graph, paths
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import SIGNIFICANT, UNDERFLOW


def flow_of(pricing: Pricing, column: Column) -> Floats:
    flow = np.zeros(pricing.process.pairs)
    flow[column.policy] = pricing.visits(column)
    return flow


def neighbours(pricing: Pricing, safe: Column, risky: Column, limit: float) -> tuple[Column, Column]:
    """Two columns around the one `limit`, made of the actions of these two, that differ in one state.

    States switch from `risky` to `safe` in the order of their distance to an exit under `safe`, so
    each policy on the way stops. The search guesses where the limit is crossed from the exact identity
    S_risky − S_safe = Σ visits_risky · advantage_safe, and halves the range when a guess does poorly.
    """
    _, usage = pricing.amounts
    process, sources = pricing.process, np.flatnonzero(pricing.start)
    risky_policy = np.where(graph.reachable(process.select(risky.policy), sources), risky.policy, safe.policy)
    safe_policy = np.where(graph.reachable(process.select(safe.policy), sources), safe.policy, risky_policy)
    # Only states that the start does not visit have changed, so the totals and visits still hold.
    risky = replace(risky, policy=risky_policy, green=None, visits=pricing.visits(risky))
    safe = replace(safe, policy=safe_policy)
    order = paths.exit_order(process.select(safe_policy))
    order = order[risky_policy[order] != safe_policy[order]]
    poor_guesses = 0
    while len(order) > 1:
        pricing.clock.check()
        pairs = risky.policy[order]
        advantage = usage[pairs] + process.select(pairs).drift(safe.values[-1])[0]
        crossed = np.cumsum(pricing.visits(risky)[order] * advantage) >= risky.usage.item() - limit
        guess = int(np.argmax(crossed)) if crossed.any() else len(order)
        split = len(order) // 2 if poor_guesses > 2 else guess + (2 * guess < len(order))
        split = min(max(split, 1), len(order) - 1)
        policy = risky.policy.copy()
        policy[order[:split]] = safe.policy[order[:split]]
        column, before = pricing.evaluate(policy, safe), len(order)
        if column.usage.item() <= limit:
            safe, order = column, order[:split]
        else:
            risky, order = column, order[split:]
        poor_guesses = poor_guesses + 1 if 2 * len(order) > before else 0
    return safe, risky


def purified(pricing: Pricing, flow: Floats, fallback: Ints) -> Floats:
    """A flow with the same use of each limit, no more cost, and at most one extra pair per limit.

    With one more extra pair than limits, some combination of them changes no limit. Following it,
    the way that does not raise the cost, empties a pair.
    """
    process, amounts = pricing.process, pricing.amounts
    while True:
        major = process.argmin(-flow)
        extra = np.setdiff1d(np.flatnonzero(flow), major, assume_unique=True)
        if len(extra) < len(amounts) or not pricing.clock.remaining:
            return flow
        extra = extra[np.argsort(flow[extra])[: len(amounts)]]
        moves = np.array(_detours(process, flow, fallback, extra, major[process.owner[extra]]))
        direction = _neutral_direction(amounts, moves)
        falling = np.flatnonzero((direction < 0) & (flow > 0))
        room = flow[falling] / -direction[falling]
        flow = np.maximum(flow + room.min() * direction, 0) * (flow > 0)
        flow[falling[room <= room.min() * (1 + SIGNIFICANT)]] = 0


def _neutral_direction(amounts: Floats, moves: Floats) -> Floats:
    """A combination of `moves` that changes no limit, does not raise the cost and lowers some flow."""
    effects = amounts @ moves.T
    step = np.ones(1)
    if len(amounts) > 1:
        scale = (np.abs(amounts[1:]) @ np.abs(moves).T).max(axis=1, keepdims=True)
        step = linalg.svd(effects[1:] / np.maximum(scale, UNDERFLOW))[2][-1]
    direction: Floats = (-step if effects[0] @ step > 0 else step) @ moves
    only_adds = direction.min() >= -SIGNIFICANT * direction.max()  # round a free loop, so unwind it instead
    return -direction if only_adds else direction


def _detours(process: Process, flow: Floats, fallback: Ints, extra: Ints, usual: Ints) -> list[Floats]:
    """How the flow changes when an `extra` pair replaces the `usual` one, in proportion to its own flow."""
    visits = process.per_state(flow)
    probabilities = np.divide(flow, visits[process.owner], out=np.zeros(len(flow)), where=flow > 0)
    probabilities[fallback[visits == 0]] = 1
    green = Green(process.chain(probabilities))
    changes = []
    for more, less in zip(extra, usual, strict=True):
        shift = (process.laplacian[[less]] - process.laplacian[[more]]).toarray()[0]
        change = green.visits(shift)[process.owner] * probabilities
        change[more] += 1
        change[less] -= 1
        changes.append(change * flow[more])
    return changes
