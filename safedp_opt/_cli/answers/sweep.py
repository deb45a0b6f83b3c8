"""The report, JSON and picture of a sweep."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from safedp_opt._cli.delivery import Answer
from safedp_opt._model.assurance import assurance_of
from safedp_opt._model.mdp import indexed
from safedp_opt._model.measures import Requirement
from safedp_opt._model.numbers import percent
from safedp_opt._model.question import Goal
from safedp_opt._plots.canvas import Panel
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.words import counted, name, number
from safedp_opt._sweep.grid import Grid
from safedp_opt._sweep.plan import Plan
from safedp_opt._sweep.rows import COLUMNS, ERROR, Job, Row
from safedp_opt._sweep.study import Study
from safedp_opt._sweep.table_file import FORMAT

_MOST_MESSAGES = 3
_ROOM_FOR_NAMES = 38  # what the status and the numbers leave of a line
_NARROWEST_NAME = 16

Figures = list[tuple[str, Callable[[Job, Row], str]]]
"""Columns of numbers: the heading, and the way to a row's cell."""

_MAX_RISK: Figures = [("max risk", lambda _, row: number(row.max_risk, 6))]
_RISK: Figures = [("risk", lambda _, row: number(row.risk, 6))]
_PLAIN: Figures = [*_MAX_RISK, ("cost", lambda _, row: number(row.cost, 7)), *_RISK]


def sweep_answer(plan: Plan, study: Study, file: str | None) -> Answer:
    def content() -> dict[str, Any]:
        rows = [
            {column: getattr(row, column) for column in COLUMNS} | dict(job.margin)
            for job, row in zip(plan.jobs, study.rows, strict=True)
        ]
        goal = plan.grid.goal if plan.grid else Goal()
        return {"format": FORMAT, "goal": goal.words, "rows": rows, "resumed": study.resumed, "notes": notes}

    def panels() -> Sequence[Panel]:
        from safedp_opt._plots.sweep import sweep_panels

        return sweep_panels(plan, study.rows)

    notes = _notes(study)
    return Answer(lambda: _page(plan, study, file), content, notes, panels=panels)


def _page(plan: Plan, study: Study, file: str | None) -> Page:
    rows = study.rows
    statuses = Counter(row.status for row in rows).most_common()
    page = Page(counted(len(rows), "row"), ", ".join(f"{count:,} {status}" for status, count in statuses))
    if plan.grid:
        _state_question(page, plan.grid)
    if plan.jobs and plan.jobs[0].options["discounted_risk"]:
        page.fact("risk", "discounted on a model with a discount; the plain probability can be far higher")
    if estimates := [mdp for mdp in map(indexed, plan.models.values()) if mdp.is_estimate]:
        level = percent(assurance_of(estimates[0], plan.jobs[0].options.get("confidence"), None).confidence)
        page.fact(
            "from data", f"the figures are estimates; a feasible row's limits hold at {level} confidence"
        )
    if plan.jobs[0].margin or any(indexed(mdp).intervals for mdp in plan.models.values()):
        page.fact(
            "within intervals",
            "at the best case"
            if plan.jobs[0].options.get("best_case")
            else "each figure at its own worst case",
        )
    if file is not None:
        page.fact("saved in", file)
    if study.resumed:
        page.fact("resumed", counted(study.resumed, "row"))
    varying = [axis for axis in ("method", "solver") if len({getattr(row, axis) for row in rows}) > 1]
    taken = sum(2 + max(len(axis), *(len(getattr(row, axis)) for row in rows)) for axis in varying)
    figures, wrapped = _PLAIN, 0
    if plan.grid:
        figures = _general_figures(plan.grid, rows)
        if plan.grid.swept and _ROOM_FOR_NAMES - taken + _room(_PLAIN) - _room(figures) < _NARROWEST_NAME:
            figures, wrapped = _narrow_figures(plan.grid, rows), 1
        taken += _room(figures) - _room(_PLAIN)
    for kind in plan.jobs[0].margin:
        margin: Figures = [(kind.replace("_", " "), lambda job, _: number(sum(job.margin.values()), 6))]
        figures, taken = [*figures[:wrapped], *margin, *figures[wrapped:]], taken + _room(margin)
    width = max(_NARROWEST_NAME, _ROOM_FOR_NAMES - taken)

    def cells(k: int) -> list[str]:
        row = rows[k]
        numbers = (cell(plan.jobs[k], row) for _, cell in figures)
        return [
            name(row.model, width, (other.model for other in rows)),
            *(name(getattr(row, axis)) for axis in varying),
            row.status,
            *numbers,
        ]

    header = ["model", *varying, "status", *(heading for heading, _ in figures)]
    # Without a file, a row that is not shown would be lost.
    fewest = len(rows) if file is None else 3
    page.table(Rows(header, len(rows), cells, names=2 + len(varying) + wrapped, spread=True, fewest=fewest))
    return page


def _state_question(page: Page, grid: Grid) -> None:
    page.fact("objective", grid.goal.words)
    for k, (term, sense, limit) in enumerate(grid.request.requirements):
        limits = _span(grid.axes[k]) if k in grid.swept else number(limit)
        page.fact("" if k else "subject to", f"{name(term, 40)} {sense} {limits}")
    if grid.request.horizon is not None:
        page.fact("horizon", counted(grid.request.horizon, "step"))
    if grid.request.may_run_forever:
        page.fact("policies", "may run forever")


def _span(axis: Sequence[Requirement]) -> str:
    limits = [requirement.limit for requirement in axis]
    return f"{number(min(limits))} to {number(max(limits))} ({len(limits):,} limits)"


def _general_figures(grid: Grid, rows: Sequence[Row]) -> Figures:
    """The limits that vary, and the objective. The price stands beside the limit that it belongs to."""

    def limit(k: int) -> Figures:
        term, sense, _ = grid.axes[k][0]
        own: Figures = [(f"{name(term, 18)} {sense}", lambda job, _: number(job.requirements[k].limit, 6))]
        return [*own, ("price", lambda _, row: number(row.limit_price, 4))] if k == grid.lead else own

    bounded = any(row.max_risk is not None for row in rows)
    figures = [*_MAX_RISK] if bounded else []
    for k in grid.swept:
        figures += limit(k)
    figures.append((name(grid.goal.name, 18), lambda _, row: number(row.objective, 7)))
    if bounded and not grid.swept:
        figures += _RISK
    return figures


def _narrow_figures(grid: Grid, rows: Sequence[Row]) -> Figures:
    """For a line that is too short: the swept limits share a column that can wrap, in the order stated."""
    swept, bounded = grid.swept, any(row.max_risk is not None for row in rows)
    return [
        ("limits", lambda job, _: ", ".join(number(job.requirements[k].limit, 6) for k in swept)),
        *(_MAX_RISK if bounded else []),
        ("objective", lambda _, row: number(row.objective, 7)),
    ]


def _room(figures: Figures) -> int:
    return sum(2 + max(len(heading), 8) for heading, _ in figures)


def _notes(study: Study) -> list[str]:
    failed = Counter(row.message for row in study.rows if row.status == ERROR)
    notes = [f"Warning: {counted(count, 'job')} failed: {message}" for message, count in failed.items()]
    if len(notes) > _MOST_MESSAGES:
        notes[_MOST_MESSAGES:] = ["Warning: other jobs failed too. See the message column of the table."]
    if study.set_aside:
        notes.append(
            f"{counted(study.set_aside, 'saved row')} for other models, settings or releases "
            f"moved to {study.earlier_file}."
        )
    return notes
