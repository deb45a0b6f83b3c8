"""`front`: the trade-off between cost and risk."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._analysis.clock import OutOfTime, Progress
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._certify import tables
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.policies import check_policy
from safedp_opt._certify.solution import Solution
from safedp_opt._methods.convex import repair, settle_trivially
from safedp_opt._methods.decomposition import Hints
from safedp_opt._methods.frontier import Corner, Curve, Frontier
from safedp_opt._methods.run import DEFAULT_GAP, Run, start_iteration, start_run
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.question import Question, ask
from safedp_opt._model.types import Floats, Ints
from safedp_opt._verbs.explain import model_notes, solution_of
from safedp_opt._verbs.solve import solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVERY_CORNER = 2000  # states
_LARGE_TOLERANCE = 1e-4
_MOST_JSON_ENTRIES = 200_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front:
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

    def policy(self, corner: int) -> pd.DataFrame:
        """The pure policy of the corner in this row of `points`."""
        if not -len(self._policies) <= corner < len(self._policies):
            raise ModelError(
                f"there is no corner {corner}: the front has {len(self._policies)}, counted from 0."
            )
        return tables.pair_table(self.mdp, "probability", _weights(self._problem, self._policies[corner]))

    def at(self, max_risk: float | str, *, time_limit: float | str | None = None) -> Solution:
        """The optimal policy at this bound, mixed from the corners beside it and checked like any other."""
        question = ask(self.mdp, max_risk=max_risk)
        place = int(np.searchsorted(self.points["risk"], question.max_risk or 0))
        if place == 0:
            return solve(self.mdp, max_risk, time_limit=time_limit)
        run = start_run("lagrangian", time_limit=time_limit)
        ledger = Ledger(replace(self._problem, question=question), run.gap)
        if not settle_trivially(ledger):
            repair(
                ledger,
                run,
                Hints([policy.astype(np.intp) for policy in self._policies[place - 1 : place + 1]]),
            )
        return solution_of(ledger, run)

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
                "policy": tables.policy_json(self.mdp, _weights(self._problem, policy)) if fits else None,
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

    def __repr__(self) -> str:
        return tables.summary_text("Front", {"corners": len(self.points), "error": self.error})

    def _repr_html_(self) -> str:
        return tables.summary_html(
            "Front", {"corners": len(self.points), "message": self.message}, self.notes, self.points
        )


def _weights(problem: Problem, policy: Ints) -> Floats:
    return problem.on_model(problem.weights(policy))


def front(
    mdp: MDP,
    *,
    tolerance: float | str | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Front:
    """The corners of the least cost as a function of the risk bound.

    `tolerance` is the relative error in cost that may remain. By default it is 0, for every corner, up to
    2000 states, and 1e-4 above. `method` is auto, lagrangian or vi.
    """
    run = start_iteration("front", method, time_limit, DEFAULT_GAP, progress)
    problem = reduce(mdp, ask(mdp)).with_risk_row()
    default = 0.0 if problem.process.size <= _EVERY_CORNER else _LARGE_TOLERANCE
    allowed = default if tolerance is None else parse_number(tolerance, "the tolerance")
    if not 0 <= allowed < 1:
        raise ModelError(f"the tolerance is {allowed:g}. It is relative, and must be at least 0 and below 1.")
    try:
        with np.errstate(all="ignore"):
            curve, message = _trace(problem, run, allowed)
        checked = (
            check_policy(mdp, Question(), _weights(problem, c.policy), mdp.cost) for c in curve.corners
        )
        risk, cost = np.array([(policy.risk, policy.cost) for policy in checked]).reshape(-1, 2).T
    except (OutOfTime, Inaccurate) as error:
        curve, message = (
            Curve([], math.inf),
            f"No corner was found: {str(error) or 'the time limit was reached'}.",
        )
        risk = cost = np.zeros(0)
    distinct = np.flatnonzero(np.diff(risk, append=np.inf) > 0)  # start mass in U can swamp a tiny difference
    risk, cost = risk[distinct], cost[distinct]
    price = np.append(-np.diff(cost) / np.diff(risk), 0)[: len(risk)]
    return Front(
        points=pd.DataFrame({"risk": risk, "cost": cost, "price": price}),
        error=tables.finite(curve.error),
        message=message,
        seconds=run.clock.elapsed,
        notes=model_notes(mdp, problem.question),
        mdp=mdp,
        _problem=problem,
        _policies=[curve.corners[i].policy for i in distinct],
    )


def _trace(problem: Problem, run: Run, tolerance: float) -> tuple[Curve, str]:
    if problem.hopeless.size:
        return Curve([]), solve(problem.mdp).message
    if not problem.process.size:
        return Curve([Corner(0, 0, np.zeros(0, dtype=np.intp), 0, 0)]), "The process stops at the start."
    curve = Frontier(problem, run, tolerance).trace()
    if curve.unbounded:
        cheapest = solve(problem.mdp)
        return Curve(
            [], math.inf
        ), cheapest.message if cheapest.status is Status.UNBOUNDED else "A loop has a negative cost."
    cause = "The time limit was reached. " * curve.interrupted
    if not math.isfinite(curve.error):
        return curve, f"{cause}Each point is a checked policy, but cheaper ones may exist."
    return (
        curve,
        f"{cause}Each point is a checked policy, and the true curve is within a relative {curve.error:.2g}.",
    )
