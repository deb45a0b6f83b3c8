"""The occupation LP on HiGHS, straight from its arrays: importing and building Pyomo's would take longer.

Its flow is balanced only to a tolerance. As a rule its policy passes all the same. If not, the flow is taken
apart into pure policies, which are evaluated to the last digit, and the master mixes those again.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._clock import Clock
from safedp_opt._dp.pricing import Column
from safedp_opt._methods.lp.column_generation import WarmStart, decompose
from safedp_opt._methods.lp.flows import Flows, Occupation
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, sp
from safedp_opt._solvers import highs
from safedp_opt._solvers.linear import Linear, typical
from safedp_opt._tuning import SOLVER_TOLERANCE

_MOST_PIVOTS = 2**31 - 1  # that HiGHS can count
_SPARE_COLUMNS = 8  # a flow needs one more than the limits, unless its regions are linked too weakly to tell


class _Answer(NamedTuple):
    multipliers: Floats
    """The first is zero if they are to show that the limits conflict. Then there is no flow."""
    duals: Floats
    flow: Floats | None = None


def solve_plain(flows: Flows, clock: Clock, most_pivots: int, interior: bool) -> bool:
    """By the simplex or the `interior`-point method. False if HiGHS gives nothing to go on."""
    subproblem, program = flows.subproblem, flows.program
    search, ledger = subproblem.search, subproblem.ledger
    search.record.used_solver = True
    options = {
        "solver": "ipm" if interior else "simplex",
        "simplex_iteration_limit": min(most_pivots, _MOST_PIVOTS),
        "presolve": "on" if program.shrinks else "off",
    }
    if (answer := _solved(search, program, options, clock)) is None:
        return False
    multipliers, duals, flow = answer
    if flow is None:
        flows.offer_duals(multipliers, duals, lambda: ledger.status is Status.INFEASIBLE)
        search.record.method = "primal" if ledger.settled else search.record.method
        return ledger.settled
    cost = float(program.amounts[0] @ flow)
    search.record.method, search.record.objective = "primal", cost
    flows.offer_duals(multipliers, duals, lambda: ledger.checked.value >= cost - ledger.gap / 4 * abs(cost))
    # Where the flow fades into the tolerance, the solver loses it for free, and so takes any cheap action.
    stray = 10 * SOLVER_TOLERANCE / program.magnified
    flows.offer_flow(np.where(flow > 2 * stray, flow, 0))
    if not ledger.settled:
        columns = _taken_apart(flows, flow, stray)
        decompose(subproblem, WarmStart(prices=multipliers[1:], columns=columns))
    return True


def _solved(search: Search, program: Occupation, options: dict[str, Any], clock: Clock) -> _Answer | None:
    """A variable counts departures from its state, and each row of amounts has a typical entry of one."""
    stays, rows = 1 / np.where(program.leave > 0, program.leave, 1), program.balance
    units = np.array([typical(row) for row in program.amounts * stays])
    amounts, limits = program.amounts * stays / units[:, None], search.question.rooms[0] / units[1:]
    if not np.isfinite(amounts).all():
        return None
    jumps = (rows.data * np.repeat(stays, np.diff(rows.indptr)), rows.indices, rows.indptr)
    supply, limits = program.magnified * program.supply, program.magnified * limits
    linear = Linear.continuous(
        sp.vstack([sp.csc_array(jumps, rows.shape[::-1]).tocsr(), sp.csr_array(amounts[1:])], "csr"),
        amounts[0],
        (np.append(supply, np.full(len(limits), -np.inf)), np.append(supply, limits)),
        (np.zeros(len(stays)), np.full(len(stays), np.inf)),
    )
    point = highs.solve(linear, options, clock, 0, None, persists=False)
    search.count(point.iterations or 0)

    def answer(weight: float, duals: Floats, flow: Floats | None = None) -> _Answer:
        prices = np.maximum(-duals[len(supply) :], 0) / units[1:]
        return _Answer(np.append(weight, prices), duals[: len(supply)], flow)

    if point.values is not None and point.duals is not None:
        return answer(1, units[0] * point.duals, np.maximum(point.values, 0) * stays / program.magnified)
    if point.farkas is not None and np.isfinite(point.farkas).all():
        return answer(0, point.farkas)
    return None


def _taken_apart(flows: Flows, flow: Floats, stray: float) -> Iterator[Column]:
    """Carathéodory's way: take out as much as fits of a pure policy's flow, which empties a pair.

    An entry may be off by `stray`.
    """
    for _ in range(2 * len(flows.subproblem.master.limits) + _SPARE_COLUMNS):
        if not (flow := np.where(flow > 2 * stray, flow, 0)).any():
            break
        column, own = flows.column_within(flow)
        yield column
        flows.subproblem.search.clock.check()
        if not (shared := (flow > 0) & (own > 0)).any():
            break
        share = ((flow[shared] + stray) / own[shared]).min()
        flow = flow - share * own
