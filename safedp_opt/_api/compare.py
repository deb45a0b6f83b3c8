"""`compare`: formulations, solvers and value iteration side by side."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from safedp_opt._api.explain import discount_notes, model_notes
from safedp_opt._api.requests import finite, request_from
from safedp_opt._api.robust_rows import robust_formulations
from safedp_opt._api.rows import Fields, applicable_formulations
from safedp_opt._api.step_limit import PastStepLimit
from safedp_opt._checks.gap import Status
from safedp_opt._clock import Clock, OutOfTime
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.lp import diagnostics
from safedp_opt._methods.running import running
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.asking import ask
from safedp_opt._model.assurance import with_known_probabilities
from safedp_opt._model.errors import ModelError, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.types import Floats
from safedp_opt._reductions import unroll
from safedp_opt._reductions.posing import pose
from safedp_opt._reductions.problem import Reading
from safedp_opt._results import tables
from safedp_opt._results.comparison import EXACT, Comparison, row_name
from safedp_opt._solvers.settings import LicenceLimit
from safedp_opt._tolerances import DEFAULT_GAP
from safedp_opt._tuning import AGREEMENT, SOLVE_ERROR

_NUMBERS = ("objective", "cost", "risk", "lower_bound", "price")
_CHECKED = ("value", "bound")
_COUNTS = ("rows", "columns", "nonzeros", "iterations")
_COLUMNS = (
    "formulation",
    "solver",
    "kind",
    "status",
    *_NUMBERS,
    *_COUNTS,
    "seconds",
    "refined",
    "message",
    *_CHECKED,
)


def compare(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    property: str | PathLike[str] | None = None,
    property_name: str | None = None,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    trust_estimate: bool = False,
    formulations: str | Sequence[str] | None = None,
    solver: str | Sequence[str] = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = 60,
    gap: float = DEFAULT_GAP,
    warm_start: bool = False,
    on_row: Callable[[int, int, str], None] | None = None,
) -> Comparison:
    """Answer one question by every formulation that fits it, or by those named, on each `solver`.

    Each row shows what its own method found, with no fallback to another. The time limit is for each row. LPs
    start cold unless `warm_start` is set, so that times are fair. `on_row` is called as each row starts, with
    its number from 1, the number of rows, and its name.
    """
    bounds: dict[str, Any] = {
        "max_risk": max_risk,
        "discounted_risk": discounted_risk,
        "relative": relative,
        "budgets": budgets,
        "deterministic": deterministic,
        "safe_from": safe_from,
        "everywhere": everywhere,
    }
    if not (has_intervals := indexed(mdp).intervals is not None):
        mdp = with_known_probabilities(mdp, trust_estimate, "a comparison of optima")
    request = request_from(
        mdp, minimize, maximize, subject_to, horizon, may_run_forever, property, property_name
    )
    # Validate the settings first, so that a bad one raises an error instead of failing every row.
    checked = new_settings(time_limit=time_limit, gap=gap).with_pyomo()
    names = list(dict.fromkeys([solver] if isinstance(solver, str) else solver))
    if not names or (solver_options and len(names) > 1):
        raise ModelError("name at least one solver, and exactly one if there are solver options.")
    if has_intervals:
        question, available = robust_formulations(ask(mdp, request, **bounds), names)
    else:
        question = finite(pose(mdp, request, **bounds), time_limit)
        if question.horizon is not None and not question.is_convex:
            question = unroll.apply(question)
        available = list(applicable_formulations(question, names))
    wanted = [formulations] if isinstance(formulations, str) else formulations
    for name in wanted or ():
        if name not in (fitting := dict.fromkeys(entry.formulation for entry in available)):
            raise unknown("formulation for this question", name, fitting)
    chosen = [entry for entry in available if not wanted or entry.formulation in wanted]

    rows: list[Fields] = []
    searches: dict[str, Search] = {}
    for number, entry in enumerate(chosen, 1):
        if on_row is not None:
            on_row(number, len(chosen), row_name(entry.formulation, entry.solver))
        row: Fields = {"formulation": entry.formulation, "solver": entry.solver, "kind": entry.kind}
        try:
            options = solver_options if entry.solver else None
            settings = new_settings(entry.method, entry.solver, options, time_limit, gap, warm_start)
            with running(settings.clock):
                fields, search = entry.compute(mdp, question, settings)
            row |= fields
            if (
                search
                and search.question.is_total
                and any(part is not None for part in search.record.reading)
            ):
                searches.setdefault(entry.formulation, search)
        except PastStepLimit:
            raise
        except (ModelError, OutOfTime, Inaccurate) as error:
            row |= {
                "status": str(Status.UNKNOWN),
                "refined": False,
                "message": str(error) or "The time limit was reached.",
                "over_licence_limit": isinstance(error, LicenceLimit),
            }
        rows.append(row)

    slackness, difference, trace = _diagnose(searches, new_settings(time_limit=time_limit).clock)
    locality_cost = None
    if rows[0]["kind"] == EXACT:
        locality_cost = _difference(rows, "optimum", rows[0]["formulation"], "risk-bound")
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    return Comparison(
        rows=table.astype(
            dict.fromkeys((*_NUMBERS, *_CHECKED, "seconds"), float) | dict.fromkeys(_COUNTS, "Int64")
        ),
        agree=_agree([row for row in rows if row["kind"] == EXACT], checked.gap),
        duality_gap=_difference(rows, "objective", "primal", "dual"),
        slackness=slackness,
        value_difference=difference,
        locality_cost=locality_cost,
        convergence=pd.DataFrame(
            {"step": np.arange(len(trace)), "objective": question.goal.sign * trace + question.goal.constant}
        ),
        notes=model_notes(question) + discount_notes(question),
        mdp=mdp,
        _goal=question.goal,
        _discounted_risk=question.discounted_risk,
        _over_licence_limit=frozenset(k for k, row in enumerate(rows) if row.get("over_licence_limit")),
    )


def _agree(rows: list[Fields], gap: float) -> bool:
    """Whether the statuses are compatible, and no upper bound on the optimum lies below a lower bound.

    A checked policy's cost is an upper bound. The optimum that a method claims counts as both kinds.
    """
    claims = [row["claim"] for row in rows if row.get("claim") is not None]
    kinds = {row["status"] for row in rows} - {Status.UNKNOWN} | ({Status.OPTIMAL} if claims else set())
    if Status.INFEASIBLE not in kinds:
        kinds.discard(Status.FEASIBLE)  # a policy contradicts neither an optimum nor an unbounded cost
    above, under = ([row[key] for row in rows if row.get(key) is not None] for key in ("above", "under"))
    upper, lower = min([*above, *claims], default=math.inf), max([*under, *claims], default=-math.inf)
    noise = SOLVE_ERROR * max((row.get("scale", 0) for row in rows), default=0)
    return len(kinds) <= 1 and lower - upper <= (AGREEMENT + gap) * abs(upper) + noise


def _difference(rows: list[Fields], field: str, first: str, second: str) -> float | None:
    """Return `field` of the `first` formulation minus that of the `second`, or None if either lacks it."""
    a, b = (
        next(
            (row[field] for row in rows if row["formulation"] == name and row.get(field) is not None),
            math.nan,
        )
        for name in (first, second)
    )
    return tables.finite(a - b)


def _diagnose(searches: dict[str, Search], clock: Clock) -> tuple[float | None, float | None, Floats]:
    """Return the violation of complementary slackness, the value difference and value iteration's trace."""
    slackness = difference = None
    trace: Floats = np.zeros(0)
    flow = searches["primal"].record.reading.flow if "primal" in searches else None
    own_flow, potential, prices = searches["dual"].record.reading if "dual" in searches else Reading()
    if potential is not None and prices is not None:
        problem = searches["dual"].total_problem
        if flow is not None:
            slackness = diagnostics.slackness(problem, flow, potential, prices)
        if (visited := own_flow if own_flow is not None else flow) is not None:
            with contextlib.suppress(OutOfTime, Inaccurate):
                difference, trace = diagnostics.against_iteration(problem, visited, potential, prices, clock)
    return slackness, difference, trace
