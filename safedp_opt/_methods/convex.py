"""The questions that are linear programs: the chosen method first, then whatever repair its answer needs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.duality import NOISE
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.evaluation import step_risk
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._analysis.process import mask_of
from safedp_opt._analysis.rational import is_small
from safedp_opt._certify.ledger import Ledger
from safedp_opt._methods.decomposition import Hints, decompose
from safedp_opt._methods.exact import solve_exactly
from safedp_opt._methods.run import Run
from safedp_opt.formulations import LINEAR

_EXACT_SECONDS = 30


@contextlib.contextmanager
def attempt(ledger: Ledger) -> Iterator[None]:
    """A stage that may run out of time or precision; the ledger keeps what it has so far."""
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            yield
    except OutOfTime:
        ledger.remark("the time limit was reached")
    except Inaccurate as error:
        ledger.remark(str(error))


def solve_convex(ledger: Ledger, run: Run) -> None:
    if settle_trivially(ledger):
        return
    hints = Hints()
    if run.method in LINEAR:
        from safedp_opt._methods.linear import solve_lp

        with attempt(ledger):
            hints = solve_lp(ledger, run)
    repair(ledger, run, hints)


def repair(ledger: Ledger, run: Run, hints: Hints) -> None:
    """Settle the question without the solver's tolerances: by decomposition, else in exact fractions."""
    if not ledger.settled:
        with attempt(ledger):
            if run.used_solver:
                run.clock.check()
                run.repairs.append("policy iteration")
            decompose(ledger, run, hints)
    if not ledger.settled and is_small(ledger.problem) and run.clock.remaining:
        run.repairs.append("exact fractions")
        with attempt(ledger):
            solve_exactly(ledger, run.clock.within(_EXACT_SECONDS))
    elif not ledger.settled and ledger.problem.bounds_risk and run.clock.remaining:
        _solve_at_least_risk(ledger, run)


def _solve_at_least_risk(ledger: Ledger, run: Run) -> None:
    """If the bound is the least risk, no action that adds risk can be used, and no price need deter it.

    That settles large models where no price would do, as when such an action leads to a paying loop.
    """
    problem = ledger.problem
    floor = solved(problem.minimising(step_risk(problem.mdp)), run.aside(), NOISE)
    if floor.dual is None or floor.dual.bound < problem.limits[0] - 10 * NOISE * problem.limit_sizes[0]:
        return
    drift, size = problem.process.drift(floor.dual.potential)
    harmless = problem.risk + drift <= 1e-9 * (
        problem.risk + size + floor.dual.potential[problem.process.owner]
    )
    allowed = mask_of(problem.origin[np.flatnonzero(harmless)].indices, len(problem.mdp.cost))
    if allowed[problem.origin.indices].all():
        return
    narrow = replace(reduce(problem.mdp, problem.question, allowed), objective=problem.objective)
    inner = solved(narrow, run.aside(), ledger.gap)
    if inner.best is not None:
        ledger.adopt(inner)
        ledger.adopt_loop(inner, inner.best.weights)


def settle_trivially(ledger: Ledger) -> bool:
    """Settle what needs no optimisation. True if there is nothing left to solve."""
    problem = ledger.problem
    if ledger.settled:
        return True
    for row in np.flatnonzero(problem.limits < 0):
        ledger.offer_dual(np.eye(len(problem.amounts))[1 + row], (np.zeros(problem.process.size),))
    if not problem.process.size:
        ledger.offer_policy(problem.on_model(np.zeros(0)))
    return ledger.settled or not problem.process.size


def solved(problem: Problem, run: Run, gap: float | None = None) -> Ledger:
    ledger = Ledger(problem, run.gap if gap is None else gap)
    solve_convex(ledger, run)
    return ledger
