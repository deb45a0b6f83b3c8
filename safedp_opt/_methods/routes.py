"""Which method answers which question."""

from __future__ import annotations

import numpy as np

from safedp_opt._analysis.problem import Problem, barred_pairs, reduce
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._dp.iteration import untrapped
from safedp_opt._methods.convex import attempt, solve_convex
from safedp_opt._methods.decomposition import Hints, decompose
from safedp_opt._methods.run import Run
from safedp_opt._model.errors import ModelError
from safedp_opt._model.question import Question
from safedp_opt.formulations import LINEAR


def is_convex(question: Question) -> bool:
    """Without a limit that couples the states, the best policy is pure anyway, unless a loop pays."""
    coupled = question.max_risk is not None or bool(question.budgets)
    return not question.statewise and not (question.deterministic and coupled)


def choose_method(question: Question, run: Run) -> str:
    if is_convex(question):
        if run.method != "auto":
            return run.method
        if run.names_solver or not run.warm_start:
            return "primal"
        return "lagrangian"
    if run.method not in ("auto", "primal"):
        option = "--deterministic" if question.deterministic else "a risk bound at several states"
        raise ModelError(
            f"--method {run.method} rests on LP duality, which does not hold with {option}. "
            "Use --method auto or primal."
        )
    return "milp" if question.deterministic else "nonconvex"


def require_cold_applies(question: Question, run: Run) -> None:
    if not run.warm_start and choose_method(question, run) not in LINEAR:
        raise ModelError(
            "a cold start applies only to the LPs of --method primal and dual. Leave --cold out."
        )


def answer(problem: Problem, run: Run) -> Ledger:
    """Run the method; `run.method` then names it."""
    run.method = choose_method(problem.question, run)
    if run.method not in ("lagrangian", "vi") or len(problem.limits) > 1:
        run.load_pyomo()
    ledger = Ledger(problem, run.gap)
    if is_convex(problem.question):
        solve_convex(ledger, run)
        if ledger.status is Status.OPTIMAL and barred_pairs(problem.mdp, problem.question).any():
            _price_zero_limits(ledger, run)
    if run.method == "nonconvex":
        from safedp_opt._methods.nonconvex import solve_nonconvex

        solve_nonconvex(ledger, run)
    elif run.method == "milp" or (
        problem.question.deterministic and not ledger.settled and run.clock.remaining
    ):
        from safedp_opt._methods.selection import select_pure

        run.method = "milp"
        select_pure(ledger, run)
    return ledger


def _price_zero_limits(ledger: Ledger, run: Run) -> None:
    """A limit of zero is met by dropping actions, so its price must come from the model with them."""
    assert ledger.best is not None
    mdp, side = ledger.problem.mdp, run.aside()
    problem = reduce(mdp, ledger.problem.question, np.ones(len(mdp.cost), dtype=bool))
    fit = problem.fitting(ledger.best.weights)
    seed = (
        untrapped(problem.process, problem.process.argmin(-fit), fit > 0, problem.stopping_policy)
        if fit.size
        else None
    )
    full = Ledger(problem, run.gap)
    side.clock = side.clock.within(5 + 3 * run.clock.elapsed)
    if seed is not None:
        with attempt(full):
            decompose(full, side, Hints([seed]))
    closes = full.lower >= ledger.upper - run.gap * abs(ledger.upper)
    ledger.prices = full.prices if closes else None
