"""The policies that a decision tree imitates.

A tree cannot follow a policy closely, and so tends to break the limits that the policy only just meets. A
second teacher therefore keeps clear of them: it is optimal for the Lagrangian at higher prices.
"""

from typing import NamedTuple

import numpy as np

from safedp_opt._clock import Clock
from safedp_opt._markov.process import mask_of
from safedp_opt._model.types import Floats
from safedp_opt._reductions.leaking import Leaky
from safedp_opt._tuning import NEGLIGIBLE_SHARE

_CAUTION = 4  # the factor on the prices
_LEAST_PRICE = 0.1  # of a limit that does not bind, relative to the sizes of the objective and the limit
_MOST_IMPROVEMENTS = 20


class Teacher(NamedTuple):
    policy: Floats
    advantage: Floats
    """These two are by row. The advantage is that of the Lagrangian."""
    visits: Floats


def teachers(leaky: Leaky, policy: Floats, prices: Floats, scale: Floats, clock: Clock) -> list[Teacher]:
    """The `policy` at the `prices` of the limits, and a cautious one. `scale` has each measure's size."""
    totals, process = leaky.totals(policy), leaky.process
    given = Teacher(policy, np.append(1, prices) @ totals.advantage, totals.visits)
    weights = np.append(1, _CAUTION * np.maximum(prices, _LEAST_PRICE * scale[0] / scale[1:]))
    for _ in range(_MOST_IMPROVEMENTS):  # policy iteration
        clock.check()
        best = process.argmin(advantage := weights @ totals.advantage)
        if not (improves := advantage[best] < -NEGLIGIBLE_SHARE * scale[0]).any():
            break
        policy = np.where(improves[process.owner], mask_of(best, process.pairs), policy)
        totals = leaky.totals(policy)
    return [given, Teacher(policy, weights @ totals.advantage, totals.visits)]
