"""The result of `front`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.question import COST, Goal
from safedp_opt._model.rules import Rules
from safedp_opt._results import played, tables
from safedp_opt._results.solution import Solution
from safedp_opt._results.summary import Summarised
from safedp_opt._results.variables import variables_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_JSON_ENTRIES = 200_000


class Axis(NamedTuple):
    """The measure whose limit varies along a front, and the objective."""

    name: str = "risk"
    is_lower_limit: bool = False
    goal: Goal = COST
    is_probability: bool = True


def claim(error: float, cut_short: bool) -> str:
    """Return the message that says how accurate a front is."""
    found = (
        f"and the true curve is within a relative {error:.2g}"
        if math.isfinite(error)
        else "but better ones may exist"
    )
    prefix = "The time limit was reached. " if cut_short else ""
    return f"{prefix}Each point is a checked policy, {found}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(Summarised):
    """The Pareto front: the best objective as a function of a limit. By default, least cost against risk."""

    points: pd.DataFrame
    """The corners of the curve, from the tightest limit to the loosest. Columns: risk, cost, price.

    The price is the objective's improvement per unit of the limit, up to the next corner. A front of anything
    other than cost against risk also has the columns limit and objective.
    """
    error: float | None
    """How much better the true curve may be than the line through the points, relatively."""
    message: str
    seconds: float
    notes: tuple[str, ...]
    mdp: MDP

    _discounted_risk: bool
    _axis: Axis | None
    _corners: Sequence[Rules]
    _solve: Callable[[float | str, float | str | None], Solution]
    """Solves the question, given a limit and a time limit."""

    def policy(self, corner: int) -> pd.DataFrame:
        """The policy of the corner in this row of `points`."""
        if not -len(self._corners) <= corner < len(self._corners):
            raise ModelError(
                f"there is no corner {corner}: the front has {len(self._corners)}, counted from 0."
            )
        return played.policy_table(self._corners[corner])

    def at(self, max_risk: float | str, *, time_limit: float | str | None = None) -> Solution:
        """The optimal policy at this limit, checked like any other."""
        return self._solve(max_risk, time_limit)

    def plot(self, ax: Axes | None = None, *, max_risk: float | str | None = None) -> Axes:
        """Draw the curve and mark `max_risk`. A new figure also gets the policy at that bound."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.front import front_panels

        return show(front_panels(self, None if max_risk is None else self.at(max_risk)), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. The points' policies are null if together they would be too large."""
        steps = 1 + max(
            (self._corners[k].last_step for k in (0, -1) if self._axis and self._corners), default=0
        )
        fits = len(self._corners) * len(self.mdp.states) * steps <= _MOST_JSON_ENTRIES
        points = [
            {**point, **(played.policy_json(self._corners[k]) if fits else {"policy": None})}
            for k, point in enumerate(tables.records(self.points))
        ]
        return {
            "points": points,
            "discounted_risk": self._discounted_risk,
            "error": self.error,
            "message": self.message,
            "seconds": self.seconds,
            "notes": list(self.notes),
            **variables_json(indexed(self.mdp)),
        }

    def _facts(self) -> dict[str, object]:
        return {"corners": len(self.points), "error": self.error}
