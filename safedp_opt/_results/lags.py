"""How many steps a long-run average needs before it describes a run.

Over the first n steps, the expected mean of an amount is g + h / n for large n, where g is its long-run
average and h its bias at the start. So it comes within d of g after about |h| / d steps.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.playing import Play
from safedp_opt._model.errors import quoted
from safedp_opt._model.measures import Term
from safedp_opt._model.request import amounts_named
from safedp_opt._results.constraints import ConstraintRow

NEARNESS = 0.01
_MANY_STEPS = 100_000


class Lag(NamedTuple):
    average: float
    bias: float
    least: float
    most: float
    """These two bound the amount of any step that can occur."""
    size: float
    """The long-run average of the absolute amounts; if that is zero, the largest amount."""

    def steps_until(self, low: float, high: float) -> float:
        """After so many, the mean lies between these two, which enclose the average."""
        if self.bias > 0:
            return self.bias / (high - self.average) if self.most > high else 0.0
        return self.bias / (low - self.average) if self.least < low else 0.0

    @property
    def steps(self) -> float:
        """Until the mean is within `NEARNESS` of the average."""
        return self.steps_until(self.average - NEARNESS * self.size, self.average + NEARNESS * self.size)


def lags(play: Play, terms: Iterable[Term]) -> dict[str, Lag]:
    """For each average among the `terms`, by its name."""
    if not (averages := dict.fromkeys(term for term in terms if term.criterion == "average")):
        return {}
    found, (passing, shares, _), may_stop = {}, play.plain, play.hits.any()
    try:
        bias = play.bias_operator()
    except Inaccurate:
        return {}
    for term in averages:
        amounts = amounts_named(play.mdp, term.name)
        occurring = np.append(amounts[passing + shares > 0], [0.0] * int(may_stop))
        size = shares @ np.abs(amounts) or np.abs(occurring).max()
        with contextlib.suppress(Inaccurate):
            figures = shares @ amounts, bias(amounts), occurring.min(), occurring.max(), size
            found[str(term)] = Lag(*map(float, figures))
    return found


def roughly(steps: float) -> str:
    steps = float(f"{max(steps, 1):.2g}")
    return f"{steps:,.0f}" if steps < 10**6 else f"{steps:.2g}".replace("e+0", "e").replace("e+", "e")


def slow_limits(lagging: Mapping[str, Lag], rows: Iterable[ConstraintRow]) -> list[str]:
    """A warning for each limit that holds in the long run, but that the start breaks for very many steps."""
    warnings = []
    for row in rows:
        if (lag := lagging.get(row.constraint)) is None or not row.holds:
            continue
        room = NEARNESS * (abs(row.limit) or lag.size)
        low = -math.inf if row.sense == "<=" else row.limit - room
        high = math.inf if row.sense == ">=" else row.limit + room
        if (steps := lag.steps_until(low, high)) >= _MANY_STEPS:
            warnings.append(
                f"Warning: the limit on {quoted(row.constraint)} holds only in the long run. The mean since "
                f"the start breaks it by over {NEARNESS:.0%} for about {roughly(steps)} steps. If runs are "
                "shorter, limit a total within a --horizon."
            )
    return warnings
