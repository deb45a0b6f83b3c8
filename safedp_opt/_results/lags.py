"""How many steps a long-run average needs before it describes a run.

Over the first n steps, the expected mean of an amount is g + h / n for large n, where g is its long-run
average and h its bias at the start. So it comes within d of g after about |h| / d steps.
"""

import contextlib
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
    bias: float
    size: float
    """The long-run average of the absolute amounts; if that is zero, the largest amount that occurs."""

    @property
    def steps(self) -> float:
        """Until the mean is within `NEARNESS` of the average, relative to its size."""
        return abs(self.bias) / (NEARNESS * self.size) if self.size else 0.0


def lags(play: Play, terms: Iterable[Term]) -> dict[str, Lag]:
    """For each average among the `terms`, by its name."""
    found = {}
    for term in dict.fromkeys(term for term in terms if term.criterion == "average"):
        amounts, uses = amounts_named(play.mdp, term.name), play.plain
        size = uses.frequencies @ np.abs(amounts) or np.abs(amounts[uses.finite > 0]).max(initial=0)
        with contextlib.suppress(Inaccurate):
            found[str(term)] = Lag(play.bias(amounts), float(size))
    return found


def roughly(steps: float) -> str:
    steps = float(f"{max(steps, 1):.2g}")
    return f"{steps:,.0f}" if steps < 10**6 else f"{steps:.2g}".replace("e+0", "e").replace("e+", "e")


def slow_limits(lagging: Mapping[str, Lag], rows: Iterable[ConstraintRow]) -> list[str]:
    """A warning for each limit that holds in the long run, but that the start breaks for very many steps."""
    warnings = []
    for row in rows:
        if (lag := lagging.get(row.constraint)) is None or row.value is None or not row.holds:
            continue
        if row.sense != ("<=" if lag.bias < 0 else ">="):
            room = abs(row.limit - row.value) + NEARNESS * (abs(row.limit) or lag.size)
            if room and (steps := abs(lag.bias) / room) >= _MANY_STEPS:
                warnings.append(
                    f"Warning: the limit on {quoted(row.constraint)} holds only in the long run. The mean "
                    f"since the start takes about {roughly(steps)} steps to come within {NEARNESS:.0%} of "
                    "it. If runs are shorter, limit a total within a --horizon."
                )
    return warnings
