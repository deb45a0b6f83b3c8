"""An evaluation, with what the options of the command `evaluate` add to it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from safedp_opt._model.imports import pd
from safedp_opt._model.types import Ints
from safedp_opt._results.evaluation import Evaluation


@dataclass(frozen=True, eq=False)
class Examination:
    evaluation: Evaluation
    guarded: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """The states over which the worst risk is wanted; empty for the average over the start."""
    max_risk: float | None = None
    risk: float | None = field(kw_only=True)
    """The risk that `max_risk` applies to."""
    stops: bool = field(kw_only=True)
    """Whether the policy stops with probability one from the start and from each guarded state."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    distributions: tuple[str, ...] = ()
    """The totals whose distribution is wanted."""
    margins: tuple[float | None, float | None] | None = None
    """The largest absolute and relative margins, if they are wanted."""
    holds: bool = False
    """Whether the policy passes the check at `max_risk`. A policy that may wait for ever does not."""
