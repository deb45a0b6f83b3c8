"""The rows of a comparison. Each is computed independently of the others, with its own time limit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._api.explain import solution_as_found
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._methods.alone import solve_alone
from safedp_opt._methods.milp.enumeration import admissible_policies, is_enumerable
from safedp_opt._methods.routes import answer_alone
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import risk_bound, risk_from_relative
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question
from safedp_opt._results import tables
from safedp_opt._results.comparison import EXACT, LOWER, UPPER
from safedp_opt._results.solution import Solution, risk_of
from safedp_opt._solvers.settings import Termination
from safedp_opt.formulations import LINEAR

Fields = dict[str, Any]
Row = tuple[Fields, Search | None]


class Entry(NamedTuple):
    formulation: str
    kind: str
    solver: str | None
    method: str
    compute: Callable[[MDP, Question, Settings], Row]


def applicable_formulations(question: Question, solvers: Sequence[str]) -> Iterator[Entry]:
    from safedp_opt.formulations import statewise

    optimistic_bound = LOWER if question.goal.sign > 0 else UPPER
    if question.is_convex:
        for method in LINEAR:
            yield from (Entry(method, EXACT, solver, method, _exact_row) for solver in solvers)
        master = solvers[0] if len(question.constraints) > 1 else None
        yield from (Entry(method, EXACT, master, method, _exact_row) for method in ("lagrangian", "vi"))
    else:
        name = "milp" if question.deterministic else "nonconvex"
        if question.settled is None:
            yield from (Entry(name, EXACT, solver, "auto", _exact_row) for solver in solvers)
        else:
            yield Entry("branch-and-bound", EXACT, None, "auto", _exact_row)
        yield Entry("relaxation", optimistic_bound, solvers[0], "primal", _relaxation_row)
    if statewise.applies(question):
        yield from (Entry("statewise", UPPER, solver, "dual", _statewise_row) for solver in solvers)
    mdp, risk_alone = question.mdp, question.per_state and question.relative is None and not question.budgets
    everywhere = mdp.is_running[question.guarded].sum() == mdp.is_running.sum()
    if risk_alone and question.deterministic and everywhere and is_enumerable(mdp):
        yield Entry("restricted-bellman", optimistic_bound, None, "vi", _restricted_bellman_row)
        yield from (
            Entry("restricted-bellman", optimistic_bound, solver, "dual", _restricted_bellman_row)
            for solver in solvers
        )
    risk_is_a_total = mdp.discount == 1 or question.discounted_risk
    if question.relative is not None and question.per_state is None and risk_is_a_total:
        yield Entry("risk-bound", optimistic_bound, None, "lagrangian", _risk_bound_row)


def _own_objective(search: Search) -> float | None:
    """Return the minimum that the method itself reported, or None for an LP that was cut short."""
    record, outcome, ledger = search.record, search.record.outcome, search.ledger
    if outcome and record.method in (*LINEAR, "statewise"):
        return record.objective if outcome.termination is Termination.OPTIMAL else None
    if record.objective is not None and record.method != "nonconvex":
        return record.objective
    return tables.finite(ledger.upper) if ledger.ray is None else None


def _effort(search: Search, objective: float | None) -> Fields:
    record, outcome = search.record, search.record.outcome
    return {
        "objective": None if objective is None else search.question.goal.figure(objective),
        **{name: getattr(outcome, name, None) for name in ("rows", "columns", "nonzeros")},
        "iterations": outcome.iterations if outcome else record.iterations,
        "seconds": search.clock.elapsed,
        "refined": bool(record.fallbacks),
    }


def _figures(solution: Solution) -> Fields:
    return {"value": solution.objective, "cost": solution.cost, "risk": solution.risk}


def _exact_row(mdp: MDP, question: Question, settings: Settings) -> Row:
    search = answer_alone(question, settings)
    fields, ledger = _effort(search, own := _own_objective(search)), search.ledger
    solution = solution_as_found(mdp, search)
    if solution.bound_is_checked:
        fields |= {"bound": solution.bound, "lower_bound": solution.lower_bound}
    fields |= {"status": str(solution.status), "price": solution.price, "message": solution.message}
    if search.record.method == "nonconvex" and not search.record.used_solver:
        fields["solver"] = None
    finest = tables.finite(ledger.scope.smallest_amount(search.question.objective)) or 0
    for_agreement = {
        "claim": own if search.record.method in LINEAR or solution.status is Status.OPTIMAL else None,
        "above": None if solution.objective is None else ledger.upper,
        "optimum": ledger.upper if solution.status is Status.OPTIMAL else None,
        "under": None if solution.bound is None else ledger.bound.value,
        # Near an optimum of zero, a solver's error is relative to the amounts that it could have used.
        "scale": max(ledger.best.gross, finest) if ledger.best else 0,
    }
    return fields | _figures(solution) | for_agreement, search


def _bound_row(mdp: MDP, question: Question, other: Search, meaning: str) -> Row:
    """Report the optimum of `other` as a bound. The status is that of its policy for `question`."""
    policy, ledger, found = other.ledger.best, Ledger(question, other.ledger.gap), other.ledger
    ledger.withhold()
    if policy is None or found.ray is not None:
        cause = f"that problem is {found.status}" if found.is_decided else "; ".join(found.remarks)
        meaning += f" It gives no bound: {cause or 'no policy of it passed the check'}."
        return _effort(other, None) | {"status": str(ledger.status), "message": meaning}, other
    # The policy's cost lies above the other problem's optimum, so only a checked dual gives a bound.
    bound = tables.finite(found.bound.value) if found.bound.is_checked else None
    fields = _effort(other, bound) | {
        "value": question.goal.figure(policy.objective),
        "optimum": policy.objective if found.status is Status.OPTIMAL else None,
    }
    if found.scope.allowed.all():
        solution = solution_as_found(mdp, other)
        fields |= _figures(solution) | {"price": solution.price if other.question.risk_bound else None}
    else:
        fields |= {
            "cost": fields["value"] if question.goal.is_cost else None,
            "risk": None if question.user_model.hides_risk else risk_of(question, policy),
        }
    if not ledger.offer_policy(policy.probabilities):
        meaning += " Its policy does not meet the bounds that were asked for."
    if bound is None:
        meaning += " It gives no bound: none passed the check."
    return fields | {"status": str(ledger.status), "message": meaning}, other


def _relaxation_row(mdp: MDP, question: Question, settings: Settings) -> Row:
    meaning = "The LP over all randomised policies, with the risk bounded at most on average."
    return _bound_row(mdp, question, solve_alone(Search.of(question.relaxed(), settings)), meaning)


def _risk_bound_row(mdp: MDP, question: Question, settings: Settings) -> Row:
    model, guarantee = question.mdp, risk_from_relative(question.relative or 0)
    limit = guarantee * model.start[model.is_running].sum() + model.start[model.is_forbidden].sum()
    bound = risk_bound(question, min(float(limit), question.risk_bound.limit if question.risk_bound else 1))
    bounded = replace(question.relaxed(), constraints=(bound, *question.budgets), relative=None)
    other = Search.of(bounded, settings)
    meaning = f"The optimum at the risk p = {guarantee:.6g} that relative safety guarantees."
    return _bound_row(mdp, question, solve_alone(other), meaning)


def _restricted_bellman_row(mdp: MDP, question: Question, settings: Settings) -> Row:
    """Solve Bellman's equation over the safe policies Π_p.

    Each state may follow a different member, so this is the MDP of all the actions that any member uses.
    """
    members = admissible_policies(question, settings.clock)
    allowed = np.sum([np.zeros(len(mdp.cost)), *(member.probabilities for member in members)], axis=0) > 0
    other = Search.of(replace(question, constraints=(), deterministic=False), settings, allowed)
    meaning = f"The Bellman equation restricted to the {len(members)} pure policies that are safe everywhere."
    return _bound_row(mdp, question, solve_alone(other), meaning)


def _statewise_row(mdp: MDP, question: Question, settings: Settings) -> Row:
    from safedp_opt._methods.lp.direct import solve_statewise

    search = solve_statewise(Search.of(question, settings))
    # The bound is the cost of the checked policy. The solver's own objective may be far too low.
    fields, outcome = _effort(search, tables.finite(search.ledger.upper)), search.record.outcome
    meaning = "The paper's LP as printed, with a multiplier per state: safe, but conservative."
    if search.ledger.best is None:
        cause = "no policy of it passed the check"
        if outcome is not None and outcome.termination is not Termination.OPTIMAL:
            cause = f"the solver stopped with {outcome.description}"
            if outcome.termination in (Termination.UNBOUNDED, Termination.INFEASIBLE_OR_UNBOUNDED):
                meaning += " It lets a state take no more risk than its share of the start allows."
        meaning += f" It gives no bound: {cause}."
    figures = _figures(solution_as_found(mdp, search)) if search.ledger.best else {}
    return {**fields, **figures, "status": str(search.ledger.status), "message": meaning}, search
