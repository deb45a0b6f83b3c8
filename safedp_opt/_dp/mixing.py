"""Under one limit, replace a mixture of two policies by one of two that differ in at most one state."""

from dataclasses import replace

import numpy as np

from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov import graph, paths
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tuning import COARSE_ACCURACY, KRYLOV_TOLERANCE


def neighbours(
    iteration: PolicyIteration, safe: Column, risky: Column, limit: float
) -> tuple[Column, Column]:
    """Find two pure policies that differ in at most one state and whose usages bracket `limit`.

    States switch from their action in `risky` to that in `safe`, in the order of their distance to an exit
    under `safe`, so every intermediate policy stops. The search predicts where the usage S crosses the limit
    from the performance difference identity S_risky − S_safe = Σ visits_risky · advantage_safe. After
    repeated poor predictions it bisects.
    """
    _, usage = iteration.amounts
    process, sources = iteration.process, np.flatnonzero(iteration.start)
    risky_policy = np.where(graph.reachable(process.select(risky.policy), sources), risky.policy, safe.policy)
    safe_policy = np.where(graph.reachable(process.select(safe.policy), sources), safe.policy, risky_policy)
    # Only states that the start does not visit have changed, so the totals and visits still hold.
    risky = replace(
        risky,
        policy=risky_policy,
        green=None,
        visits=risky.visits if iteration.is_iterative else iteration.visits(risky),
    )
    safe = replace(safe, policy=safe_policy)
    order = paths.exit_order(process.select(safe_policy))
    order = order[risky_policy[order] != safe_policy[order]]
    poor_guesses = 0
    while len(order) > 1:
        iteration.clock.check()
        pairs = risky.policy[order]
        advantage = usage[pairs] + process.select(pairs).drift(safe.values[-1])[0]
        crossed = np.cumsum(_rough_visits(iteration, risky)[order] * advantage) >= risky.usage.item() - limit
        guess = int(np.argmax(crossed)) if crossed.any() else len(order)
        split = len(order) // 2 if poor_guesses > 2 else guess + (2 * guess < len(order))
        split = min(max(split, 1), len(order) - 1)
        policy = risky.policy.copy()
        policy[order[:split]] = safe.policy[order[:split]]
        column, before = _probe(iteration, policy, safe), len(order)
        if column.usage.item() <= limit:
            safe, order = column, order[:split]
        else:
            risky, order = column, order[split:]
        poor_guesses = poor_guesses + 1 if 2 * len(order) > before else 0
    return safe, risky


def _rough_visits(iteration: PolicyIteration, column: Column) -> Floats:
    """Return the visits, accurate enough to guide the search."""
    if column.visits is not None or not iteration.is_iterative:
        return iteration.visits(column)
    if column.rough_visits is None:
        green = column.green or iteration.green(column.policy)
        column.rough_visits = green.improve(iteration.start, 0 * iteration.start, True, COARSE_ACCURACY)
    return column.rough_visits


def _probe(iteration: PolicyIteration, policy: Ints, near: Column) -> Column:
    """Evaluate a policy. An iterative solver finds only its totals, and keeps the values of `near`."""
    if not iteration.is_iterative:
        return iteration.evaluate(policy, near)
    green, guess = (
        iteration.green(policy),
        0 * iteration.start if near.rough_visits is None else near.rough_visits,
    )
    visits = green.improve(iteration.start, guess, True, KRYLOV_TOLERANCE)
    totals = iteration.amounts.take(policy, axis=1) @ visits
    return Column(policy, near.values, totals, KRYLOV_TOLERANCE, green, rough_visits=visits)
