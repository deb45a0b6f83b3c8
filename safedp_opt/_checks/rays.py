"""The check of an unbounded ray: a flow that circulates for ever, lowers the cost and uses up nothing."""

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ROUNDING, SIGNIFICANT


def is_paying_ray(scope: Scope, flow: Floats) -> bool:
    """`flow` is by pair of the model. It need not balance: it is worked out again from its own policy."""
    if not (np.isfinite(flow) & (flow >= 0)).all() or not scope.usable[used := flow > 0].all():
        return False
    process = scope.process.select(used)
    label = graph.components(process)
    if not process.pairs or process.exit.any() or graph.crossing(process, label).any():
        return False
    visits = process.per_state(flow[used])
    probabilities = flow[used] / visits[process.owner]
    chain = process.chain(probabilities)
    # One state of each closed class keeps its visits. The others get theirs between two returns to it.
    anchors = process.owner[np.unique(label[process.owner], return_index=True)[1]]
    others = np.setdiff1d(process.owner, anchors)
    departures = (visits * mask_of(anchors, process.size)) @ chain.moves
    visits[others] = VerifiedGreen(chain.restrict(others)[0], ROUNDING).visits(departures[others])
    amounts = np.array([measure.amounts[used] for measure in scope.question.measures])
    balanced = visits[process.owner] * probabilities
    change = amounts @ balanced + SIGNIFICANT * (np.abs(amounts) @ balanced)
    return bool(balanced.all() and change[0] < 0 and (change <= 0).all())
