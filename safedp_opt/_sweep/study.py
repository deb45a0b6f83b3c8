"""`sweep`: plan the jobs, resume what is saved, run the rest."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._sweep.cluster import is_dask, on_cluster
from safedp_opt._sweep.executors import Answers, on_executor, serially
from safedp_opt._sweep.journal import open_journal
from safedp_opt._sweep.plan import Plan, plan_sweep
from safedp_opt._sweep.progress import progress_bar
from safedp_opt._sweep.rows import Job, Row, failure, frame_of
from safedp_opt._tolerances import DEFAULT_GAP

Runner = Callable[[Sequence[Job], Mapping[str, MDP]], Answers]
Source = str | os.PathLike[str]


class Study(NamedTuple):
    rows: list[Row]
    resumed: int
    """How many of them were saved already."""
    set_aside: int
    """How many saved rows no longer apply."""
    earlier_file: Path | None
    """Where those are."""


def sweep(
    models: Mapping[Any, MDP | Source] | Iterable[Source] | MDP | Source,
    max_risk: Iterable[float | str | None] | float | str | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    resolution: float | str | None = None,
    method: Iterable[str] | str = "auto",
    solver: Iterable[str] | str | None = None,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    margin: Iterable[float | str] | float | str | None = None,
    relative_margin: Iterable[float | str] | float | str | None = None,
    best_case: bool = False,
    confidence: float | str | None = None,
    seed: int | None = None,
    trust_estimate: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    jobs: int | None = None,
    executor: Any = None,
    file: Source | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Solve every combination of model, margin, bound, limit, method and solver: one row each, in that order.

    A job that fails is a row with the status "error" and a message. The options that are not listed
    below are those of `solve`, and hold for each job.

    Args:
        models: {name: MDP or path}, or paths.
        max_risk, method, solver: one value or several. A solver that is named is run, even by `auto`.
        subject_to: constraints, as in `solve`. In text, each may have several limits: "fuel <= 2,3,4", or
            FIRST:LAST:COUNT as in "fuel <= 2:4:3".
        margin, relative_margin: one value or several, as in `read`. The table then has a column of that name.
        jobs: the number of local processes. A script must then call `sweep` under
            `if __name__ == "__main__":`.
        executor: in place of `jobs`, any `concurrent.futures` executor or a Dask client. It is left open.
        file: a CSV file that gets each row at once, and from which the same call resumes.
        progress: show a bar on standard error, if that is a terminal.
    """
    runner = choose_runner(jobs, executor)
    plan = plan_sweep(
        models,
        max_risk,
        minimize=minimize,
        maximize=maximize,
        subject_to=subject_to,
        horizon=horizon,
        may_run_forever=may_run_forever,
        resolution=resolution,
        method=method,
        solver=solver,
        solver_options=solver_options,
        time_limit=time_limit,
        gap=gap,
        discounted_risk=discounted_risk,
        relative=relative,
        budgets=budgets,
        deterministic=deterministic,
        safe_from=safe_from,
        everywhere=everywhere,
        margin=margin,
        relative_margin=relative_margin,
        best_case=best_case,
        confidence=confidence,
        seed=seed,
        trust_estimate=trust_estimate,
    )
    table = frame_of(carry_out(plan, runner, file, progress).rows, plan.labels)
    for name in plan.jobs[0].margin:
        table.insert(1, name, [job.margin[name] for job in plan.jobs])
    return table


def choose_runner(jobs: int | None, executor: Any) -> Runner:
    if executor is not None:
        if jobs is not None:
            raise ModelError("jobs and executor both say where to run. Give only one of the two.")
        if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
            raise ModelError(
                f"the executor is a {type(executor).__name__}. "
                "Give a concurrent.futures executor or a Dask client."
            )
        return partial(on_cluster if is_dask(executor) else on_executor, executor)
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1):
        raise ModelError(f"the number of jobs is {quoted(jobs)}. It must be a whole number, 1 or more.")
    if jobs is None or jobs == 1:
        return serially
    from safedp_opt._sweep.processes import on_processes

    return partial(on_processes, int(jobs))


def carry_out(plan: Plan, runner: Runner, file: Source | None, progress: bool) -> Study:
    with nullcontext() if file is None else open_journal(file) as journal:
        rows = journal.resume(plan.jobs) if journal else {}
        resumed = len(rows)
        faulty = [(job, failure(plan.faults[job.model])) for job in plan.jobs if job.model in plan.faults]
        waiting = [job for job in plan.jobs if job.model in plan.models and job not in rows]
        with (
            progress_bar(resumed, len(plan.jobs), progress) as advance,
            closing(runner(waiting, plan.models)) as answers,
        ):
            for job, answer in itertools.chain(faulty, answers):
                rows[job] = job.row(answer)
                if journal:
                    journal.append(rows[job])
                advance()
        ordered = [rows[job] for job in plan.jobs]
        if journal is None:
            return Study(ordered, 0, 0, None)
        journal.rewrite(ordered)
        return Study(ordered, resumed, journal.set_aside, journal.earlier)
