"""A potential that is feasible despite rounding, for a process with many strongly connected components.

The states have heights that decrease along every transition between components. Subtracting a small multiple
of the height from the potential therefore creates slack at all those transitions at once. A correction has to
be solved for only within the components.
"""

import numpy as np

from safedp_opt._checks.duals import Dual, slacks
from safedp_opt._dp.iteration import Iteration
from safedp_opt._dp.potential import Costs, PlainCosts, refined_dual
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import by_entry, row_sums, with_data
from safedp_opt._model.arrays import distinct, ratio
from safedp_opt._model.types import Floats, Ints

_TO_SPARE = 2  # a safety factor on the margin


def staircase_dual(
    problem: Costs, heights: Ints, iteration: Iteration, multipliers: Floats, policy: Ints, value: Floats
) -> Dual | None:
    """Build a dual from the `value` of an optimal `policy`; None if a cycle admits no rounding margin."""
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
        finer = refined_dual(
            within, iteration, np.ones(1), np.searchsorted(pairs, policy[states]), value[states], 0
        )
        if finer is None:
            return None
        parts = [value.copy(), np.zeros(process.size)]
        parts[0][states], parts[1][states] = finer.dual.parts
    slack, margin = slacks(process, cost, gross, tuple(parts), 0)
    descent = row_sums(moves, moves.data * falls) + process.exit * (1 + heights[process.owner])
    step = ratio(_TO_SPARE * margin - slack, descent).max(where=descent > 0, initial=0)
    return Dual(multipliers, (*parts, -_TO_SPARE * step * (1 + heights)))
