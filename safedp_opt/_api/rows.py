"""The rows of a comparison. Each is computed from the model alone, on a clock of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._api.explain import solution_of
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._methods.milp.enumeration import admissible_policies, is_enumerable
from safedp_opt._methods.routes import answer, solve_alone
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import risk_bound, risk_from_relative
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question
from safedp_opt._results import tables
from safedp_opt._results.comparison import EXACT, LOWER, UPPER
from safedp_opt._results.solution import risk_of
from safedp_opt._solvers.settings import Termination
from safedp_opt.formulations import LINEAR

Fields = dict[str, Any]
Row = tuple[Fields, Search]


class Entry(NamedTuple):
    formulation: str
    kind: str
    solver: str | None
    method: str
    compute: Callable[[MDP, Question, Settings], Row]


def entries(question: Question, solvers: Sequence[str]) -> Iterator[Entry]:
    from safedp_opt.formulations import statewise

    if question.is_convex:
        for method in LINEAR:
            yield from (Entry(method, EXACT, solver, method, _exact) for solver in solvers)
        master = solvers[0] if question.budgets else None
        yield from (Entry(method, EXACT, master, method, _exact) for method in ("lagrangian", "vi"))
    else:
        name = "milp" if question.deterministic else "nonconvex"
        yield from (Entry(name, EXACT, solver, "auto", _exact) for solver in solvers)
        yield Entry("relaxation", LOWER, solvers[0], "primal", _relaxation)
    if statewise.applies(question):
        yield from (Entry("statewise", UPPER, solver, "dual", _statewise) for solver in solvers)
    mdp, risk_alone = question.mdp, question.per_state and question.relative is None and not question.budgets
    everywhere = mdp.is_transient[question.guarded].sum() == mdp.is_transient.sum()
    if risk_alone and question.deterministic and everywhere and is_enumerable(mdp):
        yield Entry("restricted-bellman", LOWER, None, "vi", _restricted)
        yield from (Entry("restricted-bellman", LOWER, solver, "dual", _restricted) for solver in solvers)
    if question.relative is not None and question.per_state is None:
        yield Entry("risk-bound", LOWER, None, "lagrangian", _risk_bound)


def _effort(search: Search) -> Fields:
    record, outcome = search.record, search.record.outcome
    return {
        "objective": tables.finite(search.ledger.upper if record.method == "nonconvex" else record.objective),
        **{name: getattr(outcome, name, None) for name in ("rows", "columns", "nonzeros")},
        "iterations": outcome.iterations if outcome else record.iterations,
        "seconds": search.clock.elapsed,
        "refined": bool(record.repairs),
        "warnings": [],
    }


def _exact(mdp: MDP, question: Question, settings: Settings) -> Row:
    effort = _effort(search := answer(question, settings))
    solution = solution_of(mdp, search)
    figures = {name: getattr(solution, name) for name in ("cost", "risk", "lower_bound", "price", "message")}
    warnings = list(filter(None, [solution._discount_warning]))
    ledger, outcome = search.ledger, search.record.outcome
    if effort["objective"] is None and outcome is None and solution.status is Status.OPTIMAL:
        effort["objective"] = solution.cost  # there was nothing to choose
    finished = solution.status is Status.OPTIMAL
    if outcome and search.record.method in LINEAR:
        finished = outcome.termination is Termination.OPTIMAL
        effort["objective"] = effort["objective"] if finished else None
    for_agreement = {
        "claims_optimum": finished and effort["objective"] is not None,
        "scale": ledger.best.gross if ledger.best else 0,
    }
    if search.record.method == "nonconvex" and not search.record.used_solver:
        figures["solver"] = None
    return {
        **effort,
        **figures,
        **for_agreement,
        "status": str(solution.status),
        "warnings": warnings,
    }, search


def _as_bound(question: Question, other: Search, meaning: str) -> Row:
    """The optimum of another problem. Its status is that of its policy for the question that was asked."""
    fields, policy, ledger = _effort(other), other.ledger.best, Ledger(question, other.ledger.gap)
    ledger.withhold()
    if policy is None or other.ledger.ray is not None:
        fields["objective"] = None
        cause = (
            f"that problem is {other.ledger.status}"
            if other.ledger.settled
            else "; ".join(other.ledger.remarks)
        )
        meaning += f" It gives no bound: {cause or 'no policy of it passed the check'}."
    else:
        # A policy's cost bounds nothing from below, so a search that was cut short gives its checked bound.
        if other.ledger.status is not Status.OPTIMAL:
            fields["objective"] = tables.finite(other.ledger.bound.value)
        elif fields["objective"] is None:
            fields["objective"] = policy.objective
        fields |= {"cost": policy.objective, "risk": risk_of(question, policy)}
        if other.question.risk_bound and other.ledger.prices is not None:
            fields["price"] = other.ledger.prices[0]
        if not ledger.offer_policy(policy.probabilities):
            meaning += " Its policy does not meet the bounds that were asked for."
    return {"cost": None, **fields, "status": str(ledger.status), "message": meaning}, other


def _relaxation(mdp: MDP, question: Question, settings: Settings) -> Row:
    meaning = "The LP over all randomised policies, with the risk bounded at most on average."
    return _as_bound(question, solve_alone(Search.of(question.relaxed(), settings)), meaning)


def _risk_bound(mdp: MDP, question: Question, settings: Settings) -> Row:
    model, guarantee = question.mdp, risk_from_relative(question.relative or 0)
    limit = guarantee * model.start[model.is_transient].sum() + model.start[model.is_forbidden].sum()
    bound = risk_bound(model, min(float(limit), question.risk_bound.limit if question.risk_bound else 1))
    other = Search.of(Question(model, question.objective, (bound, *question.budgets)), settings)
    meaning = f"The optimum at the risk p = {guarantee:.6g} that relative safety guarantees."
    return _as_bound(question, solve_alone(other), meaning)


def _restricted(mdp: MDP, question: Question, settings: Settings) -> Row:
    """Bellman's equation over Π_p lets each state pick from any member, which is the MDP of their actions."""
    members = admissible_policies(question, settings.clock)
    allowed = np.sum([np.zeros(len(mdp.cost)), *(member.probabilities for member in members)], axis=0) > 0
    other = Search.of(replace(question, constraints=(), deterministic=False), settings, allowed)
    meaning = f"The Bellman equation restricted to the {len(members)} pure policies that are safe everywhere."
    return _as_bound(question, solve_alone(other), meaning)


def _statewise(mdp: MDP, question: Question, settings: Settings) -> Row:
    from safedp_opt._methods.lp.direct import solve_statewise

    search = solve_statewise(Search.of(question, settings))
    fields, policy, outcome = _effort(search), search.ledger.best, search.record.outcome
    meaning = "The paper's LP as printed, with a multiplier per state: safe, but conservative."
    if outcome is not None and outcome.termination is not Termination.OPTIMAL:
        fields["objective"] = None
        unbounded = outcome.termination in (Termination.UNBOUNDED, Termination.INFEASIBLE_OR_UNBOUNDED)
        meaning += " It lets a state take no more risk than its share of the start allows." * unbounded
        meaning += f" It gives no bound: the solver stopped with {outcome.told}."
    figures = {"cost": policy.objective, "risk": risk_of(question, policy)} if policy else {}
    return {**fields, **figures, "status": str(search.ledger.status), "message": meaning}, search
