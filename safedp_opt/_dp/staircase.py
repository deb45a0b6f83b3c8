"""A potential that survives rounding, for a process of many small components.

Each move between components goes down in height. So a tiny multiple of the height, taken off the potential,
makes room at all those moves at once. Only within the components is there anything to solve.
"""

import numpy as np

from safedp_opt._checks.duals import Dual, slacks
from safedp_opt._dp.potential import Costs, PlainCosts, corrected
from safedp_opt._dp.pricing import Pricing
from safedp_opt._markov.arrays import distinct, ratio
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import by_entry, row_sums, with_data
from safedp_opt._model.types import Floats, Ints

_TO_SPARE = 2  # times the margin


def stepped(
    problem: Costs, heights: Ints, pricing: Pricing, multipliers: Floats, policy: Ints, value: Floats
) -> Dual | None:
    """From the `value` of a `policy` that is optimal. None if a loop leaves no room."""
    process, cost, gross = problem.process, multipliers @ problem.amounts, multipliers @ problem.gross
    moves, parts = process.moves, [value]
    falls = by_entry(moves, heights[process.owner]) - heights.take(moves.indices)
    if not falls.all():
        level, down = (with_data(moves, moves.data * each) for each in (falls == 0, falls > 0))
        states = distinct(process.owner[level @ np.ones(process.size) > 0])
        inner, pairs = Process(process.owner, level, process.exit + down @ np.ones(process.size)).restrict(
            states
        )
        within = PlainCosts(
            inner, (cost + down @ value)[pairs][None], (gross + down @ np.abs(value))[pairs][None]
        )
        finer = corrected(
            within, pricing, np.ones(1), np.searchsorted(pairs, policy[states]), value[states], 0
        )
        if finer is None:
            return None
        parts = [value.copy(), np.zeros(process.size)]
        parts[0][states], parts[1][states] = finer.dual.parts
    slack, margin = slacks(process, cost, gross, tuple(parts), 0)
    descent = row_sums(moves, moves.data * falls) + process.exit * (1 + heights[process.owner])
    step = ratio(_TO_SPARE * margin - slack, descent).max(where=descent > 0, initial=0)
    return Dual(multipliers, (*parts, -_TO_SPARE * step * (1 + heights)))
