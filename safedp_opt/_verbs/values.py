"""`values`: the constrained optimum from every start at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._analysis.clock import Progress
from safedp_opt._analysis.problem import reduce
from safedp_opt._certify import tables
from safedp_opt._certify.ledger import Status
from safedp_opt._methods.all_starts import from_every_start
from safedp_opt._methods.run import DEFAULT_GAP, start_iteration
from safedp_opt._methods.safest import least_risks
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question, ask
from safedp_opt._verbs.explain import bound_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Values:
    states: pd.DataFrame
    """By transient state: value, price, least_risk, lower_bound, status. Each row has its own policy."""
    max_risk: float | None
    relative: float | None
    seconds: float
    notes: tuple[str, ...]
    mdp: MDP

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the optimum from each start: as a map, as bars, or against the least risk."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.values import values_panels

        return show(values_panels(self), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "states": tables.states_json(self.mdp, self.states),
            "max_risk": self.max_risk,
            "relative": self.relative,
            "seconds": self.seconds,
            "notes": list(self.notes),
        }

    def _facts(self) -> dict[str, object]:
        counts = {str(status): int(count) for status, count in self.states["status"].value_counts().items()}
        return {"max_risk": self.max_risk, "relative": self.relative, **counts}

    def __repr__(self) -> str:
        return tables.summary_text("Values", self._facts())

    def _repr_html_(self) -> str:
        return tables.summary_html("Values", self._facts(), self.notes, self.states)


def values(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    relative: float | str | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    progress: Progress | None = None,
) -> Values:
    """The optimum, its price and the least risk with each state in turn as the start.

    `method` is auto, lagrangian or vi. The other arguments are those of `solve`.
    """
    run = start_iteration("values", method, time_limit, gap, progress)
    asked = ask(mdp, max_risk=max_risk, relative=relative)
    transient = np.flatnonzero(mdp._is_transient)
    plain = reduce(mdp, Question(guarded=transient))
    problem = (
        plain if asked.relative is None else reduce(mdp, Question(relative=asked.relative, guarded=transient))
    )
    value, price, lower = np.full((3, len(mdp.states)), np.nan)
    status = np.full(
        len(mdp.states), str(Status.INFEASIBLE), dtype=object
    )  # no policy stops from those left out
    if problem.process.size:
        bounds = np.full(problem.process.size, 1.0 if asked.max_risk is None else asked.max_risk)
        ledger = from_every_start(problem.with_risk_row(), bounds, run)
        upper = ledger.upper
        solved = np.isfinite(upper)
        value[problem.states] = np.where(solved, upper, np.nan)
        lower[problem.states] = np.where(solved, np.minimum(ledger.lower, upper), np.nan)
        price[problem.states] = np.where(solved & ledger.settled, ledger.prices, np.nan)
        status[problem.states] = list(map(str, ledger.statuses))
    notes = mdp.notes + bound_notes(mdp, Question(asked.max_risk, asked.relative, guarded=transient))
    if not run.clock.remaining:
        notes += ("The time limit was reached, so some states are not settled.",)
    least = least_risks(plain, run.aside(run.method))
    return Values(
        states=tables.state_table(
            mdp, value=value, price=price, least_risk=least, lower_bound=lower, status=status
        ),
        max_risk=asked.max_risk,
        relative=asked.relative,
        seconds=run.clock.elapsed,
        notes=notes,
        mdp=mdp,
    )
