"""From the value of an optimal policy to a potential l with Δl ≤ cost that survives rounding.

Rounding leaves the inequalities violated by a hair, and a hair per step adds up if a policy can take
very many steps. So the residuals become the costs of a second MDP, lowered by a margin; its optimal
value is the correction. Free loops leave no room for a margin: they are merged into single states
first, so that l is exactly constant on each.
"""

from typing import NamedTuple, Protocol

import numpy as np

from safedp_opt._checks.duals import Dual, slacks
from safedp_opt._dp.merging import merge
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._dp.pricing import Pricing, Ray, untrapped
from safedp_opt._markov.arrays import ratio
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import ROUNDING
from safedp_opt._tuning import DWARFED, ROUGH

_ROUNDS = 4
_TO_SPARE = 1.5  # times the margin, since the core adds up the same terms in another order


class Costs(Protocol):
    """A process with rows of amounts, and the same with every term counted as positive."""

    @property
    def process(self) -> Process: ...
    @property
    def amounts(self) -> Floats: ...
    @property
    def gross(self) -> Floats: ...


class PlainCosts(NamedTuple):
    process: Process
    amounts: Floats
    gross: Floats


class Corrected(NamedTuple):
    dual: Dual
    policy: Ints
    """The policy that is optimal to this finer precision."""


def shrunk(problem: Costs, multipliers: Floats, value: Floats) -> Dual | None:
    """A nearly feasible potential, made feasible by a little more weight on the costs, or by lowering it.

    None if neither can do it.
    """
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
    if np.isfinite(needed):
        return Dual(multipliers * ((1 + needed) * (1 + ROUNDING)), (value,))
    lower = ratio(-slack[short], process.exit[short]).max() * (1 + ROUGH)
    return Dual(multipliers, (value, np.full(len(value), -lower))) if np.isfinite(lower) else None


def corrected(
    problem: Costs, pricing: Pricing, multipliers: Floats, policy: Ints, value: Floats, lenient: float
) -> Corrected | None:
    """Refine the `value` of a `policy` that looks optimal. None if a loop leaves no room for rounding.

    The core's leniency on loops is used only if nothing else will do.
    """
    found = None
    for allowance in dict.fromkeys((0, lenient)):
        found, holds = _corrected(problem, pricing, multipliers, policy, value, allowance)
        if holds:
            break
    return found


def _corrected(
    problem: Costs, pricing: Pricing, multipliers: Floats, policy: Ints, value: Floats, lenient: float
) -> tuple[Corrected | None, bool]:
    process = problem.process
    cost, gross = multipliers @ problem.amounts, multipliers @ problem.gross
    merged = merge(process, gross == 0)
    coarse = merged.least(value)[merged.label]
    slack, margin = slacks(process, cost, gross, (coarse,), lenient)
    residual = (slack - margin - (_TO_SPARE - 1) * np.abs(margin))[merged.pairs]

    inner = merged.process
    if inner is pricing.process and isinstance(pricing, PolicyIteration):
        finer = pricing.with_amounts(residual[None])
    else:
        finer = PolicyIteration(inner, residual[None], np.zeros(inner.size), pricing.clock)
    first = merged.policy(policy)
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
        policy = untrapped(process, merged.invert(column.policy), merged.inside, policy)
    return Corrected(Dual(multipliers, parts), policy), holds
