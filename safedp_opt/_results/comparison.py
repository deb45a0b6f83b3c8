"""The result of `compare`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Goal
from safedp_opt._results import tables
from safedp_opt._results.summary import Summarised

if TYPE_CHECKING:
    from matplotlib.axes import Axes


EXACT, UPPER, LOWER = "exact", "upper bound", "lower bound"


def row_name(formulation: str, solver: str | None) -> str:
    """The name of a row in a sentence, such as "primal on highs"."""
    return f"{formulation} on {solver}" if solver else formulation


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summarised):
    """One question answered by several methods. A figure is None if a row that it needs has no answer."""

    rows: pd.DataFrame
    """`value`, `cost` and `risk` belong to a row's checked policy, and `bound` is a checked bound.

    `objective` is the formulation's own figure in an exact row, and a checked bound in any other.
    """
    agree: bool
    """Whether no two exact rows contradict each other."""
    duality_gap: float | None
    """The primal's objective minus the dual's."""
    slackness: float | None
    """The largest violation of complementary slackness between the primal's x and the dual's (l, λ)."""
    value_difference: float | None
    """How far the dual LP's state values are from value iteration's. In exact arithmetic it is zero.

    Both are the least expected cost from a state, with each limit's amounts charged at the dual's price.
    The figure is the largest difference, in units of the objective, over the states that the optimum visits.
    A solver's tolerances leave the value of a rarely visited state loose, so it can far exceed the gap.
    """
    locality_cost: float | None
    """What relative safety costs above the optimum at the risk that it guarantees."""
    convergence: pd.DataFrame
    """Value iteration at the dual's prices. Columns: step, objective."""
    notes: tuple[str, ...]
    mdp: MDP

    _goal: Goal
    _discounted_risk: bool
    _over_licence_limit: frozenset[int]
    """The positions of the rows whose model exceeds the size limit of the solver's licence."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the time of each row. A new figure also gets the convergence of value iteration."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.comparison import comparison_panels

        return show(comparison_panels(self), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            **self._facts(),
            "discounted_risk": self._discounted_risk,
            "rows": tables.records(self.rows),
            "notes": list(self.notes),
        }

    def _facts(self) -> dict[str, object]:
        names = ("agree", "duality_gap", "slackness", "value_difference", "locality_cost")
        return {"rows": len(self.rows)} | {name: getattr(self, name) for name in names}
