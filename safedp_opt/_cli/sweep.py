"""`safedp sweep`."""

from contextlib import nullcontext
from typing import Annotated

import typer

from safedp_opt._cli.delivery import delivery
from safedp_opt._cli.options import (
    METHOD,
    MODEL,
    OUTPUT,
    QUESTION,
    BestCase,
    GuaranteeOptions,
    Json,
    MeasureOptions,
    MethodOptions,
    ModelOptions,
    OutputOptions,
    QuestionOptions,
    Resolution,
    option,
)
from safedp_opt._cli.progress import progress
from safedp_opt._files.text import user_path
from safedp_opt._model.asking import checked_risk
from safedp_opt._model.builders.ends import checked_margin
from safedp_opt._model.errors import ModelError
from safedp_opt._sweep.axes import numbers_in
from safedp_opt._sweep.cluster import connect
from safedp_opt._sweep.journal import journal_files
from safedp_opt._sweep.plan import plan_sweep
from safedp_opt._sweep.rows import ERROR
from safedp_opt._sweep.study import carry_out, choose_runner

WHERE = "Where to run"


def sweep(
    sources: Annotated[list[str], typer.Argument(metavar="MODEL...", help="Files or instances.")],
    model: ModelOptions,
    *,
    margin: Annotated[
        list[str] | None, option(MODEL, "--margin", "D", "Margins: 0.01, or 0,0.01, or FIRST:LAST:COUNT.")
    ] = None,
    relative_margin: Annotated[
        list[str] | None, option(MODEL, "--relative-margin", "R", "The same as shares, such as 0:20%:5.")
    ] = None,
    best_case: BestCase = False,
    max_risk: Annotated[
        list[str] | None,
        option(QUESTION, "--max-risk", "P", "Bounds: 0.1, or 5%,10%, or FIRST:LAST:COUNT. Repeatable."),
    ] = None,
    question: QuestionOptions,
    subject_to: Annotated[
        list[str] | None,
        option(QUESTION, "--subject-to", "'M <= X'", "Or >=, ==. X may be a list or a range. Repeatable."),
    ] = None,
    measures: MeasureOptions,
    guarantee: GuaranteeOptions,
    method: Annotated[
        list[str] | None,
        option(METHOD, "--method", "NAME", "auto (the default), primal, dual, lagrangian or vi. Repeatable."),
    ] = None,
    solver: Annotated[
        list[str] | None,
        option(METHOD, "--solver", "NAME", "highs or another, which is then run. Repeatable."),
    ] = None,
    how: MethodOptions,
    resolution: Resolution = None,
    jobs: Annotated[int | None, option(WHERE, "--jobs", "N", "On N local processes.")] = None,
    scheduler: Annotated[str | None, option(WHERE, "--scheduler", "ADDRESS", "On a Dask cluster.")] = None,
    file: Annotated[
        str | None, option(OUTPUT, "--output", "FILE", "Save each row to a .csv, and resume from it.", "-o")
    ] = None,
    out: Annotated[
        str | None, option(OUTPUT, "--out", "DIR", "As -o DIR/sweep.csv, and write answer.json.")
    ] = None,
    plot: Annotated[
        str | None, option(OUTPUT, "--plot", "FILE", "Draw the objective by limit: .png, .svg or .pdf.")
    ] = None,
    json: Json = False,
) -> int:
    """Solve every combination of model, bound, limit, method and solver, into one table."""
    from safedp_opt._cli.answers.sweep import sweep_answer

    if jobs is not None and scheduler is not None:
        raise ModelError("--jobs and --scheduler both say where to run. Give only one of the two.")
    if file is not None and out is not None:
        raise ModelError("-o and --out both say where to save the table. Give only one of the two.")
    if plot is not None and not (max_risk or subject_to or margin or relative_margin):
        raise ModelError(
            "--plot draws the objective against a limit. Add --max-risk, --subject-to or --margin."
        )
    runner = choose_runner(jobs, None)
    bounds = [bound for text in max_risk or () for bound in numbers_in(text, checked_risk)]
    flag = "-o"
    if out is not None:
        flag, file = "--out", str(user_path(out) / "sweep.csv")
    files = [] if file is None else [(flag, path) for path in journal_files(file)]
    with delivery(OutputOptions(json, out, plot), *sources, files=files) as deliver:
        with progress("reading"):
            plan = plan_sweep(
                sources,
                bounds or None,
                method=_parts(method) or "auto",
                solver=_parts(solver) or None,
                reader=model.read,
                subject_to=subject_to,
                resolution=resolution,
                margin=_margins(margin, False),
                relative_margin=_margins(relative_margin, True),
                best_case=best_case,
                **measures.keywords(),
                **question.keywords(),
                **guarantee.keywords(),
                **how.keywords(),
            )
        if not plan.models:  # a mistyped name or model option, rather than one bad file among many
            raise next(iter(plan.faults.values()))
        with nullcontext() if scheduler is None else connect(scheduler) as client:
            study = carry_out(plan, runner if client is None else choose_runner(None, client), file, True)
        deliver(sweep_answer(plan, study, file))
    return int(all(row.status == ERROR for row in study.rows))


def _margins(texts: list[str] | None, is_relative: bool) -> list[float] | None:
    return [
        x for text in texts or () for x in numbers_in(text, lambda x: checked_margin(x, is_relative))
    ] or None


def _parts(texts: list[str] | None) -> list[str]:
    return [part.strip() for text in texts or () for part in text.split(",")]
