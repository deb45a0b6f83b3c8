"""From a solver's flow to the pure policies of which it is a mixture."""

from collections.abc import Iterator

import numpy as np

from safedp_opt._dp.pricing import Column
from safedp_opt._methods.lp.flows import Flows
from safedp_opt._model.types import Floats

_SPARE_COLUMNS = 8  # a flow needs one more than the limits, unless its regions are linked too weakly to tell
_FRINGE, _RESIDUE = 10, 10_000  # times the tolerance: the error of a flow, and what many steps can leave
_WORTHWHILE = 0.03  # of the flow, to take out in one step


def distinct(flow: Floats, stray: float) -> Floats:
    """Where it fades into the tolerance, the solver loses it for free, and so takes any cheap action."""
    return np.where(flow > 2 * stray, flow, 0)


def taken_apart(flows: Flows, flow: Floats, stray: float) -> Iterator[Column]:
    """Take out as much as fits of a pure policy's flow, which empties a pair. Entries are off by `stray`."""
    search = flows.subproblem.search
    for _ in range(2 * len(search.question.averaged) + _SPARE_COLUMNS):
        if not (flow := distinct(flow, stray)).any():
            break
        column, own = flows.column_within(flow)
        yield column
        search.clock.check()
        if not ((flow > 0) & (own > 0)).any():
            break
        flow = _without(flow, own, _WORTHWHILE * flows.size_of(flow) / flows.size_of(own), stray)


def _without(flow: Floats, own: Floats, worthwhile: float, stray: float) -> Floats:
    """Where the flow fades it is off by a fringe.

    That must neither end a step, nor be left over to lure the next policy to a region that is used up.
    """
    fringe, shared = _FRINGE * stray, (flow > 0) & (own > 0)
    share = ((flow[shared] + fringe) / own[shared]).min()
    rest = flow - share * own
    is_noise = rest <= np.minimum(fringe, share * own / 3)
    if share < worthwhile:
        is_noise |= flow <= np.minimum(_RESIDUE * stray, worthwhile * own)
    return np.where(is_noise, 0, rest)
