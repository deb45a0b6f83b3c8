"""The check of an improving ray of the occupation-measure LP.

A ray is a circulation: a flow x ≥ 0 with xΔ = 0. It is improving if cost·x < 0 and amounts·x ≤ 0 for every
constraint.
"""

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ROUNDING, SIGNIFICANT


def is_improving_ray(scope: Scope, flow: Floats) -> bool:
    """Whether `flow`, indexed by the model's pairs, defines an improving ray.

    The flow need not balance exactly, because the circulation is recomputed from the policy that it induces.
    """
    if not (np.isfinite(flow) & (flow >= 0)).all() or not scope.usable[used := flow > 0].all():
        return False
    process = scope.process.select(used)
    label = graph.components(process)
    if not process.pairs or process.exit.any() or graph.crossing(process, label).any():
        return False
    visits = process.per_state(flow[used])
    probabilities = flow[used] / visits[process.owner]
    chain = process.chain(probabilities)
    # Fix the visits to one state of each closed class, and solve the balance equations for the others.
    anchors = process.owner[np.unique(label[process.owner], return_index=True)[1]]
    others = np.setdiff1d(process.owner, anchors)
    departures = (visits * mask_of(anchors, process.size)) @ chain.moves
    visits[others] = VerifiedGreen(chain.restrict(others)[0], ROUNDING).visits(departures[others])
    amounts = np.array([measure.amounts[used] for measure in scope.question.measures])
    balanced = visits[process.owner] * probabilities
    change = amounts @ balanced + SIGNIFICANT * (np.abs(amounts) @ balanced)
    return bool(balanced.all() and change[0] < 0 and (change <= 0).all())
