"""Turn the value function of an optimal policy into a potential l that satisfies Δl ≤ cost despite rounding.

Here Δ = I − Q, and these inequalities are the constraints of the dual LP. Rounding violates them slightly,
and the violations accumulate if a policy can take very many steps. As in iterative refinement, the residuals,
less a safety margin, become the costs of a second MDP whose optimal value is the correction. A zero-cost
cycle admits no margin, so each zero-cost end component is first collapsed into one state, which makes l
exactly constant on it.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from safedp_opt._checks.duals import Dual, slacks
from safedp_opt._dp.columns import Ray, made_proper
from safedp_opt._dp.iteration import Iteration
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov.merging import merge
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ratio
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tolerances import ROUNDING
from safedp_opt._tuning import NEGLIGIBLE_SHARE, SOLVE_ERROR

_ROUNDS = 4
_TO_SPARE = 1.5  # a safety factor on the margin, since the trusted core sums in another order


class Costs(Protocol):
    """A process with rows of `amounts`; `gross` holds the same sums taken over absolute values."""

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


class Refined(NamedTuple):
    dual: Dual
    policy: Ints
    """The policy that is optimal at the precision of the corrected potential."""


def quick_duals(problem: Costs, multipliers: Floats, value: Floats) -> Iterator[Dual]:
    """Yield the ways to make a nearly feasible potential feasible, without solving anything.

    One scales the multipliers up slightly, which is equivalent to shrinking the potential. It needs positive
    costs. The other subtracts a constant from the potential, and needs pairs that can exit.
    """
    process, cost = problem.process, multipliers @ problem.amounts
    slack: Floats
    if cost.min(initial=1) > NEGLIGIBLE_SHARE * (
        largest := np.abs(value).max(initial=0)
    ):  # a plain product will do
        slack = cost + process.moves @ value - process.leave * value[process.owner]
        slack -= _TO_SPARE * ROUNDING * (multipliers @ problem.gross + 2 * process.leave * largest)
    else:
        slack, margin = slacks(process, cost, multipliers @ problem.gross, (value,), 0)
        slack -= _TO_SPARE * margin
    if not (short := slack < 0).any():
        yield Dual(multipliers, (value,))
        return
    needed = ratio(-slack[short], cost[short]).max() if cost.min() >= 0 else np.inf
    if np.isfinite(needed):
        yield Dual(multipliers * ((1 + needed) * (1 + ROUNDING)), (value,))
    lower = ratio(-slack[short], process.exit[short]).max() * (1 + SOLVE_ERROR)
    if np.isfinite(lower):
        yield Dual(multipliers, (value, np.full(len(value), -lower)))


def refined_dual(
    problem: Costs,
    iteration: Iteration,
    multipliers: Floats,
    policy: Ints,
    value: Floats,
    rounding_allowance: float,
) -> Refined | None:
    """Refine the `value` of an apparently optimal `policy` into a dual solution.

    Returns None if the margins give a cycle a negative cost. The allowance `rounding_allowance` for rounding
    on cycles is used only if the attempt without it fails.
    """
    found = None
    for allowance in dict.fromkeys((0, rounding_allowance)):
        found, holds = _refined(problem, iteration, multipliers, policy, value, allowance)
        if holds:
            break
    return found


def _refined(
    problem: Costs,
    iteration: Iteration,
    multipliers: Floats,
    policy: Ints,
    value: Floats,
    rounding_allowance: float,
) -> tuple[Refined | None, bool]:
    process = problem.process
    cost, gross = multipliers @ problem.amounts, multipliers @ problem.gross
    merged = merge(process, gross == 0)
    coarse = merged.least(value)[merged.label]
    slack, margin = slacks(process, cost, gross, (coarse,), rounding_allowance)
    residual = (slack - margin - (_TO_SPARE - 1) * np.abs(margin))[merged.pairs]

    inner = merged.process
    if inner is iteration.process and isinstance(iteration, PolicyIteration):
        finer = iteration.with_amounts(residual[None])
    else:
        finer = PolicyIteration(inner, residual[None], np.zeros(inner.size), iteration.clock)
    first = merged.policy(policy)
    column = finer.evaluate(first)
    for _ in range(_ROUNDS):
        fine = np.abs(column.values[0])
        if finer.strategy.iterative:
            fine += fine.max() / 100
        error = SOLVE_ERROR * (np.abs(residual) + inner.leave * fine[inner.owner] + inner.moves @ fine)
        finer.amounts = (residual - error)[None]
        found = finer.optimum(np.ones(1), finer.evaluate(column.policy, column))
        if isinstance(found, Ray):
            return None, False
        column = found
        parts = (coarse, column.values[0][merged.label])
        if holds := bool(np.greater_equal(*slacks(process, cost, gross, parts, rounding_allowance)).all()):
            break
    if not np.array_equal(column.policy, first):
        policy = made_proper(process, merged.invert(column.policy), merged.inside, policy)
    return Refined(Dual(multipliers, parts), policy), holds
