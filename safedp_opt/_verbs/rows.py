"""The rows of a comparison. Each is computed from the model alone, on a clock of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._certify.ledger import Ledger
from safedp_opt._methods.admissible import admissible_policies, is_enumerable
from safedp_opt._methods.convex import solved
from safedp_opt._methods.routes import answer, is_convex
from safedp_opt._methods.run import Run
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question, risk_from_relative
from safedp_opt._verbs.explain import solution_of
from safedp_opt.formulations import LINEAR

EXACT, UPPER, LOWER = "exact", "upper bound", "lower bound"

Fields = dict[str, Any]


class Entry(NamedTuple):
    formulation: str
    kind: str
    solver: str | None
    method: str
    compute: Callable[[Problem, Run], Fields]


def entries(mdp: MDP, question: Question, solvers: Sequence[str]) -> Iterator[Entry]:
    if is_convex(question):
        for method in LINEAR:
            yield from (Entry(method, EXACT, solver, method, _exact) for solver in solvers)
        master = solvers[0] if question.budgets else None
        yield from (Entry(method, EXACT, master, method, _exact) for method in ("lagrangian", "vi"))
    else:
        name = "milp" if question.deterministic else "nonconvex"
        yield from (Entry(name, EXACT, solver, "auto", _exact) for solver in solvers)
        yield Entry("relaxation", LOWER, solvers[0], "primal", _relaxation)
    risk_alone = question.max_risk is not None and question.relative is None and not question.budgets
    if risk_alone and is_convex(question):
        yield from (Entry("statewise", UPPER, solver, "dual", _statewise) for solver in solvers)
    if (
        risk_alone
        and question.deterministic
        and mdp._is_transient[question.guarded].sum() == mdp._is_transient.sum()
        and is_enumerable(mdp)
    ):
        yield Entry("restricted-bellman", LOWER, None, "vi", _restricted)
        yield from (Entry("restricted-bellman", LOWER, solver, "dual", _restricted) for solver in solvers)
    if question.relative is not None and not question.statewise:
        yield Entry("risk-bound", LOWER, None, "lagrangian", _risk_bound)


def _fields(ledger: Ledger, run: Run) -> Fields:
    seconds, outcome = run.clock.elapsed, run.outcome
    solution = solution_of(ledger, run)
    own = outcome is not None and run.method in LINEAR
    return {
        "status": str(solution.status),
        "objective": outcome.objective if outcome and own else solution.cost,
        **{name: getattr(solution, name) for name in ("cost", "risk", "lower_bound", "price", "message")},
        **{name: getattr(outcome, name, None) for name in ("rows", "columns", "nonzeros")},
        "iterations": outcome.iterations if outcome else run.iterations,
        "seconds": seconds,
        "refined": bool(run.repairs),
    }


def _exact(problem: Problem, run: Run) -> Fields:
    return _fields(answer(problem, run), run)


def _as_bound(problem: Problem, other: Ledger, run: Run, meaning: str) -> Fields:
    """The optimum of another problem. Its status is that of its policy for the question that was asked."""
    fields = _fields(other, run)
    ledger = Ledger(problem, run.gap)
    ledger.withhold()
    if other.best is not None:
        ledger.offer_policy(other.best.weights)
        meaning += "" if ledger.best else " Its policy does not meet the bounds that were asked for."
    else:
        meaning += f" That problem is {other.status}."
    return {**fields, "status": str(ledger.status), "lower_bound": None, "message": meaning}


def _relaxation(problem: Problem, run: Run) -> Fields:
    meaning = "The LP over all randomised policies, with the risk bounded at most on average."
    return _as_bound(problem, solved(problem.relaxed(), run), run, meaning)


def _risk_bound(problem: Problem, run: Run) -> Fields:
    mdp, question = problem.mdp, problem.question
    guarantee = risk_from_relative(question.relative or 0)
    bound = min(
        guarantee * float(mdp._start[mdp._is_transient].sum()) + problem.start_risk,
        1 if question.max_risk is None else question.max_risk,
    )
    other = solved(reduce(mdp, Question(bound, budgets=question.budgets)), run)
    meaning = f"The optimum at the risk p = {guarantee:.6g} that relative safety guarantees."
    return _as_bound(problem, other, run, meaning)


def _restricted(problem: Problem, run: Run) -> Fields:
    """Bellman's equation over Π_p lets each state pick from any member, which is the MDP of their actions."""
    mdp = problem.mdp
    members = admissible_policies(mdp, problem.question.max_risk or 0, run.clock)
    allowed = np.sum([np.zeros(len(mdp.cost)), *(member.weights for member in members)], axis=0) > 0
    other = solved(reduce(mdp, Question(guarded=problem.question.guarded), allowed), run)
    meaning = f"The Bellman equation restricted to the {len(members)} pure policies that are safe everywhere."
    return _as_bound(problem, other, run, meaning)


def _statewise(problem: Problem, run: Run) -> Fields:
    from safedp_opt._methods.linear import solve_statewise

    ledger = solve_statewise(problem, run)
    meaning = "The paper's LP as printed, with a multiplier per state: safe, but conservative."
    if run.outcome is not None and run.outcome.objective is None:
        meaning += f" The solver stopped with '{run.outcome.termination}', so it gives no bound here."
    return {**_fields(ledger, run), "lower_bound": None, "message": meaning}
