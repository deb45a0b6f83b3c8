"""From models and options to the list of jobs. Bad options are refused here, before any work."""

import itertools
import json
import math
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from safedp_opt._files.models import read
from safedp_opt._methods.routes import choose_method
from safedp_opt._methods.settings import Settings, new_settings
from safedp_opt._model.asking import ask, checked_risk
from safedp_opt._model.assurance import assurance_of
from safedp_opt._model.builders.ends import checked_margin
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.grids import checked_resolution
from safedp_opt._model.mdp import MDP, believed, indexed, with_margin
from safedp_opt._model.measures import Term, parse_limit
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.percentages import in_own_unit
from safedp_opt._model.request import Request
from safedp_opt._solvers.settings import DEFAULT_SOLVER
from safedp_opt._sweep.axes import MOST_JOBS, axis_of, several
from safedp_opt._sweep.fingerprint import digest, question_digest
from safedp_opt._sweep.fit import check_fit
from safedp_opt._sweep.grid import Grid, grid_of
from safedp_opt._sweep.rows import Job
from safedp_opt._tolerances import DEFAULT_GAP


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    """In the order of the table."""
    labels: dict[str, Hashable] = field(default_factory=dict)
    """The user's key for each model's name."""
    models: dict[str, MDP] = field(default_factory=dict)
    faults: dict[str, ModelError] = field(default_factory=dict)
    """Why each other model cannot be solved."""
    grid: Grid | None = None
    """The general questions, if the sweep has any."""


def plan_sweep(
    models: Any,
    max_risk: Any,
    *,
    method: Any,
    solver: Any,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float | str = DEFAULT_GAP,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: Any = None,
    may_run_forever: bool = False,
    resolution: float | str | None = None,
    confidence: float | str | None = None,
    seed: int | None = None,
    trust_estimate: bool = False,
    margin: Any = None,
    relative_margin: Any = None,
    best_case: bool = False,
    reader: Callable[[Any], MDP] = read,
    **asked: Any,
) -> Plan:
    """`asked` holds the arguments of `ask` other than the risk bound."""
    sources = _sources(models)
    bounds = axis_of("max_risk", max_risk, lambda bound: None if bound is None else checked_risk(bound))
    methods = axis_of("method", method, lambda name: new_settings(name).method)
    named = solver is not None
    solvers = axis_of("solver", solver, _solver_name) if named else [DEFAULT_SOLVER]
    grid = grid_of(minimize, maximize, subject_to, horizon, may_run_forever)
    request = grid.request if grid else Request()
    margins = _margins(margin, relative_margin)
    count = (
        len(sources) * len(margins) * len(bounds) * (grid.size if grid else 1) * len(methods) * len(solvers)
    )
    if count > MOST_JOBS:
        raise ModelError(f"{count:,} jobs are more than the limit of {MOST_JOBS:,}. Split the sweep.")
    timed = new_settings(time_limit=time_limit, gap=gap)
    seconds = timed.clock.limit if math.isfinite(timed.clock.limit) else None
    tuning = {"gap": timed.gap, "solver_options": _solver_options(solver_options, solvers)}
    if (unit := checked_resolution(resolution, request.tails)) is not None:
        tuning["resolution"] = float(unit)
    if best_case:
        tuning["best_case"] = True
    options = _question_options(**asked)
    general = grid.options if grid else {}
    # JSON would take a measure for a list.
    shown = {name: str(value) if isinstance(value, Term) else value for name, value in general.items()}
    assured = {
        name: value for name, value in {"confidence": confidence, "seed": seed}.items() if value is not None
    }

    plan = Plan(labels={str(label): label for label in sources}, grid=grid)
    digests: dict[str, str] = {}
    misfits: list[ModelError] = []
    for name, source in zip(plan.labels, sources.values(), strict=True):
        try:
            mdp = believed(source if isinstance(source, MDP) else reader(source), trust_estimate)
        except ModelError as error:
            plan.faults[name] = error
            continue
        try:
            risk = next((bound for bound in bounds if bound is not None), None)
            refuse_open_choices(question := ask(mdp, request, max_risk=risk, **options))
            check_fit(question)
            with_margin(mdp, **max(margins, key=lambda each: sum(each.values())))
            digests[name] = question_digest(
                question, assurance_of(question.mdp, confidence, seed), any(margins)
            )
        except ModelError as error:
            plan.faults[name] = error
            misfits.append(error)
            continue
        for way in methods:
            choose_method(question, Settings(way))
        plan.models[name] = mdp
    if misfits and not plan.models:  # options that suit no model are at fault themselves
        raise misfits[0]

    arguments = general | options | assured | tuning
    points, lead = (grid.points(), grid.lead) if grid else ([()], None)
    for name, widening, bound, point, way, engine in itertools.product(
        plan.labels, margins, bounds, points, methods, solvers
    ):
        if name in plan.models:
            point = tuple(in_own_unit(indexed(plan.models[name]), requirement) for requirement in point)
        route = [way, engine]
        # Only in this case does naming the default solver change the method, and so the answer.
        if named and way == "auto" and engine == DEFAULT_SOLVER and not tuning["solver_options"]:
            route.append("named")
        # `lead` counts, because a row stores the price of that constraint alone.
        limits = [lead, *(requirement.limit for requirement in point)]
        fingerprint = digest([name, bound, *route], digests.get(name), tuning | widening, limits)
        given = arguments | {"solver": engine} if named else arguments
        settings = _settings_text(shown | options | assured | tuning | widening)
        plan.jobs.append(
            Job(name, bound, way, engine, seconds, given, settings, fingerprint, point, lead, widening)
        )
    return plan


def _margins(margin: Any, relative_margin: Any) -> list[dict[str, float]]:
    """The arguments of `with_margin` for each."""
    if margin is not None and relative_margin is not None:
        raise ModelError(
            "--margin and --relative-margin both widen the probabilities. Give only one of them."
        )
    if margin is None and relative_margin is None:
        return [{}]
    name, given = ("margin", margin) if relative_margin is None else ("relative_margin", relative_margin)
    return [{name: x} for x in axis_of(name, given, lambda each: checked_margin(each, margin is None))]


def _sources(models: Any) -> Mapping[Hashable, Any]:
    if isinstance(models, MDP):
        return {"model": models}
    if isinstance(models, Mapping):
        named = list(models.items())
    else:
        named = [(source, source) for source in several(models)]
        if any(isinstance(source, MDP) for _, source in named):
            raise ModelError('each model needs a name for its rows. Give them as {"name": mdp}.')
    if not named:
        raise ModelError("there is no model to sweep. Give at least one.")
    seen: set[str] = set()
    for label, source in named:
        if not isinstance(source, MDP | str | os.PathLike):
            raise ModelError(f"model {quoted(label)} is a {type(source).__name__}. Give an MDP or a path.")
        if str(label) in seen:
            raise ModelError(f"model {quoted(label)} is listed twice. Give each model its own name.")
        seen.add(str(label))
    return {str(label) if isinstance(label, os.PathLike) else label: source for label, source in named}


def _solver_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"the solver is {quoted(name)}. Give its name, such as highs.")
    return name.strip().lower()


def _solver_options(options: Mapping[str, Any] | None, solvers: list[str]) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ModelError(f"solver_options is a {type(options).__name__}. It must be a dict by name.")
    for solver in solvers if options else ():
        try:
            new_settings(solver=solver)
        except ModelError:
            continue  # the workers may have this solver; if not, its rows say so
        new_settings(solver=solver, solver_options=options)
    return {str(name): value for name, value in options.items()}


def _question_options(
    discounted_risk: bool = False,
    relative: Any = None,
    budgets: Any = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
) -> dict[str, Any]:
    if budgets is not None and not isinstance(budgets, Mapping):
        raise ModelError(f"budgets is a {type(budgets).__name__}. It must be a dict by resource.")
    return {
        "discounted_risk": bool(discounted_risk),
        "relative": None if relative is None else parse_number(relative, "the relative bound"),
        "budgets": {
            name: parse_limit(limit, f"the budget for {quoted(name)}")
            for name, limit in (budgets or {}).items()
        },
        "deterministic": bool(deterministic),
        "safe_from": list(safe_from) if isinstance(safe_from, Iterator) else safe_from,
        "everywhere": bool(everywhere),
    }


def _settings_text(options: Mapping[str, Any]) -> str:
    given = {
        name: value
        for name, value in options.items()
        if value is not None and value is not False and not (isinstance(value, dict) and not value)
    }
    if given["gap"] == DEFAULT_GAP:
        del given["gap"]
    return json.dumps(given, default=str) if given else ""
