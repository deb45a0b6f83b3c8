"""The result of `front`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._model.asking import checked_risk
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.types import Ints
from safedp_opt._reductions.presolve import Problem
from safedp_opt._results import tables
from safedp_opt._results.solution import Solution
from safedp_opt._results.summary import Summarised

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_JSON_ENTRIES = 200_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(Summarised):
    """The least cost as a function of the risk bound: a convex line through pure policies."""

    points: pd.DataFrame
    """The corners by rising risk: risk, cost, and price, the cost saved per unit of risk up to the next."""
    error: float | None
    """How far the true curve may lie below the line through the points, relative to their costs."""
    message: str
    seconds: float
    notes: tuple[str, ...]
    mdp: MDP

    _problem: Problem
    _policies: list[Ints]
    _solve: Callable[[float | str, list[Ints], float | str | None], Solution]
    """From a bound, the policies to start from and a time limit."""

    def policy(self, corner: int) -> pd.DataFrame:
        """The pure policy of the corner in this row of `points`."""
        if not -len(self._policies) <= corner < len(self._policies):
            raise ModelError(
                f"there is no corner {corner}: the front has {len(self._policies)}, counted from 0."
            )
        return tables.pair_table(
            self._problem.mdp, "probability", self._problem.invert_pure(self._policies[corner])
        )

    def at(self, max_risk: float | str, *, time_limit: float | str | None = None) -> Solution:
        """The optimal policy at this bound, mixed from the corners beside it and checked like any other."""
        place = int(np.searchsorted(self.points["risk"], checked_risk(max_risk)))
        return self._solve(max_risk, self._policies[place - 1 : place + 1] if place else [], time_limit)

    def plot(self, ax: Axes | None = None, *, max_risk: float | str | None = None) -> Axes:
        """Draw the curve and mark `max_risk`. A new figure also gets the policy at that bound."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.front import front_panels

        return show(front_panels(self, None if max_risk is None else self.at(max_risk)), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A point's policy is null if they would be too large together."""
        fits = len(self._policies) * len(self.mdp.states) <= _MOST_JSON_ENTRIES
        points = [
            {
                **point,
                "policy": tables.policy_json(self._problem.mdp, self._problem.invert_pure(policy))
                if fits
                else None,
            }
            for point, policy in zip(tables.records(self.points), self._policies, strict=True)
        ]
        return {
            "points": points,
            "error": self.error,
            "message": self.message,
            "seconds": self.seconds,
            "notes": list(self.notes),
        }

    def _facts(self) -> dict[str, object]:
        return {"corners": len(self.points), "error": self.error}

    def _table(self) -> pd.DataFrame:
        return self.points
