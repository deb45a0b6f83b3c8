"""The optional parts of `evaluate`: a bound to test, a simulation, the iterates and the Green operator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safedp_opt._certify.policies import TOLERANCE
from safedp_opt._model.imports import pd
from safedp_opt._model.question import checked_risk
from safedp_opt._model.types import Ints
from safedp_opt._verbs.evaluate import Evaluation


@dataclass(frozen=True, eq=False)
class Examination:
    evaluation: Evaluation
    guarded: Ints
    """The states over which the worst risk is wanted; empty for the average over the start."""
    max_risk: float | None
    risk: float
    """The figure that the bound applies to."""
    stops: bool
    """From the start and from each guarded state."""
    tables: dict[str, pd.DataFrame]

    @property
    def holds(self) -> bool:
        """Waiting for ever is not safe, however low its risk."""
        return self.max_risk is not None and self.stops and self.risk <= self.max_risk * (1 + TOLERANCE)


def examine(
    evaluation: Evaluation,
    *,
    max_risk: str | None,
    safe_from: list[str] | None,
    everywhere: bool,
    episodes: int | None,
    seed: int,
    steps: int | None,
    green: bool,
) -> Examination:
    mdp = evaluation.mdp
    bound = None if max_risk is None else checked_risk(max_risk)
    transient = np.flatnonzero(mdp._is_transient)
    guarded = transient if everywhere else mdp._index.indices(safe_from, "safe-from state")
    endless = transient[evaluation.states["value"].isna().to_numpy()]
    tables = {}
    if bound is not None and everywhere and not evaluation.stuck:
        tables["cone_weights"] = evaluation.cone_weights(bound).to_frame()
    if green:
        tables["green"] = evaluation.green_table()
    if steps is not None:
        tables["iterates"] = evaluation.iterates(steps)
    if episodes is not None:
        tables["simulation"] = evaluation.simulate(episodes, seed=seed)
    return Examination(
        evaluation,
        guarded,
        bound,
        risk=evaluation.worst_risk(safe_from) if guarded.size else evaluation.risk,
        stops=evaluation.stops and not np.isin(guarded, endless).any(),
        tables=tables,
    )
