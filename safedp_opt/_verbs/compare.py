"""`compare`: formulations, solvers and value iteration side by side."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._certify import tables
from safedp_opt._certify.ledger import Status
from safedp_opt._methods import diagnostics
from safedp_opt._methods.run import DEFAULT_GAP, Run, start_run
from safedp_opt._model.errors import ModelError, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import ask
from safedp_opt._model.types import Floats
from safedp_opt._verbs.explain import model_notes
from safedp_opt._verbs.rows import EXACT, Fields, entries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = ("objective", "cost", "risk", "lower_bound", "price")
_COUNTS = ("rows", "columns", "nonzeros", "iterations")
_COLUMNS = ("formulation", "solver", "kind", "status", *_NUMBERS, *_COUNTS, "seconds", "refined", "message")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """A figure is None if the rows that it needs are missing or have no answer."""

    rows: pd.DataFrame
    """`objective` is the formulation's own figure; `cost` and `risk` are those of its checked policy."""
    agree: bool
    """Whether no two exact rows contradict each other."""
    duality_gap: float | None
    """The primal's objective minus the dual's."""
    slackness: float | None
    """The largest violation of complementary slackness between the primal's x and the dual's (l, λ)."""
    value_difference: float | None
    """The largest |l − W_λ| over the visited states, with W_λ from value iteration at the dual's prices."""
    locality_cost: float | None
    """What relative safety costs above the optimum at the risk that it guarantees."""
    convergence: pd.DataFrame
    """Value iteration at the dual's prices. Columns: step, objective."""
    notes: tuple[str, ...]
    mdp: MDP

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the time of each row. A new figure also gets the convergence of value iteration."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.comparison import comparison_panels

        return show(comparison_panels(self), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {**self._facts(), "rows": tables.records(self.rows), "notes": list(self.notes)}

    def _facts(self) -> dict[str, object]:
        names = ("agree", "duality_gap", "slackness", "value_difference", "locality_cost")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return tables.summary_text("Comparison", {"rows": len(self.rows), **self._facts()})

    def _repr_html_(self) -> str:
        return tables.summary_html("Comparison", self._facts(), self.notes, self.rows.drop(columns="message"))


def compare(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    formulations: str | Sequence[str] | None = None,
    solver: str | Sequence[str] = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = 60,
    gap: float = DEFAULT_GAP,
    warm_start: bool = False,
) -> Comparison:
    """Answer one question by every formulation that fits it, or by those named, on each `solver`.

    The time limit is for each row. LPs start cold unless `warm_start` is set, so that times are fair.
    """
    question = ask(
        mdp,
        max_risk=max_risk,
        relative=relative,
        budgets=budgets,
        deterministic=deterministic,
        safe_from=safe_from,
        everywhere=everywhere,
    )
    start_run(time_limit=time_limit, gap=gap).load_pyomo()  # a bad setting is the user's error, not a row's
    names = list(dict.fromkeys([solver] if isinstance(solver, str) else solver))
    if not names or (solver_options and len(names) > 1):
        raise ModelError("name at least one solver, and exactly one if there are solver options.")
    available = list(entries(mdp, question, names))
    wanted = [formulations] if isinstance(formulations, str) else formulations
    for name in wanted or ():
        if name not in (fitting := dict.fromkeys(entry.formulation for entry in available)):
            raise unknown("formulation for this question", name, fitting)

    rows: list[Fields] = []
    runs: dict[str, Run] = {}
    for entry in available:
        if wanted and entry.formulation not in wanted:
            continue
        row: Fields = {"formulation": entry.formulation, "solver": entry.solver, "kind": entry.kind}
        try:
            options = solver_options if entry.solver else None
            run = start_run(entry.method, entry.solver or "highs", options, time_limit, gap, warm_start)
            row |= entry.compute(reduce(mdp, question), run)
            if run.outcome is not None and run.outcome.objective is not None:
                runs.setdefault(entry.formulation, run)
        except (ModelError, OutOfTime, Inaccurate) as error:
            row |= {
                "status": str(Status.UNKNOWN),
                "refined": False,
                "message": str(error) or "The time limit was reached.",
            }
        rows.append(row)

    slackness, difference, trace = _diagnose(reduce(mdp, question), runs, start_run(time_limit=time_limit))
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    return Comparison(
        rows=table.astype(dict.fromkeys((*_NUMBERS, "seconds"), float) | dict.fromkeys(_COUNTS, "Int64")),
        agree=_agree([row for row in rows if row["kind"] == EXACT]),
        duality_gap=_difference(rows, "objective", "primal", "dual"),
        slackness=slackness,
        value_difference=difference,
        locality_cost=_difference(rows, "cost", rows[0]["formulation"], "risk-bound")
        if rows[0]["kind"] == EXACT
        else None,
        convergence=pd.DataFrame({"step": np.arange(len(trace)), "objective": trace}),
        notes=model_notes(mdp, question),
        mdp=mdp,
    )


def _agree(rows: list[Fields]) -> bool:
    """The answers must be of one kind, and no checked cost may lie below another row's lower bound."""
    answered = [row for row in rows if row["status"] != Status.UNKNOWN]
    kinds = {Status.OPTIMAL if row["status"] == Status.FEASIBLE else row["status"] for row in answered}
    upper = min((row["cost"] for row in answered if row["cost"] is not None), default=math.inf)
    lower = max((row["lower_bound"] for row in answered if row["lower_bound"] is not None), default=-math.inf)
    return len(kinds) <= 1 and lower - upper <= 1e-6 * abs(upper)


def _difference(rows: list[Fields], field: str, first: str, second: str) -> float | None:
    a, b = (
        next(
            (row[field] for row in rows if row["formulation"] == name and row.get(field) is not None),
            math.nan,
        )
        for name in (first, second)
    )
    return tables.finite(a - b)


def _diagnose(problem: Problem, runs: dict[str, Run], run: Run) -> tuple[float | None, float | None, Floats]:
    slackness = difference = None
    trace: Floats = np.zeros(0)
    flow, _, _ = runs.get("primal", run).reading
    own_flow, potential, prices = runs.get("dual", run).reading
    if potential is not None and prices is not None:
        if flow is not None:
            slackness = diagnostics.slackness(problem, flow, potential, prices)
        if (visited := own_flow if own_flow is not None else flow) is not None:
            with contextlib.suppress(OutOfTime, Inaccurate):
                difference, trace = diagnostics.against_iteration(problem, visited, potential, prices, run)
    return slackness, difference, trace
