"""The message and the notes that go with a ledger's status."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import ROUND_CEILING, Context

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.evaluation import step_risk, step_success, whole_process
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._analysis.relative import excess_risk
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.solution import Solution, issue
from safedp_opt._methods.convex import solved
from safedp_opt._methods.run import Run
from safedp_opt._methods.safest import least_risk, least_risks
from safedp_opt._model.errors import listed, quoted
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question


def solution_of(ledger: Ledger, run: Run, least: float | None = None) -> Solution:
    if ledger.status is Status.INFEASIBLE:
        message, least = _why_infeasible(ledger.problem, run)
    else:
        message = _MESSAGES[ledger.status](ledger)
    notes = model_notes(ledger.problem.mdp, ledger.problem.question)
    if run.repairs:
        notes += (f"The answer was refined by {' and '.join(dict.fromkeys(run.repairs))}.",)
    if run.names_solver and not run.used_solver:
        notes += (f"{run.solver.name} was not called: this method needed no solver here.",)
    return issue(
        ledger,
        message=message,
        method=run.method,
        solver=run.solver.name if run.used_solver else None,
        seconds=run.clock.elapsed,
        notes=notes,
        least_risk=least,
    )


def model_notes(mdp: MDP, question: Question) -> tuple[str, ...]:
    uniform = "No start was given, so it is uniform over the states that are neither target nor forbidden."
    return (*mdp.notes, *[uniform] * (not mdp._start_given), *bound_notes(mdp, question))


def bound_notes(mdp: MDP, question: Question) -> tuple[str, ...]:
    if (question.max_risk is None and question.relative is None) or _can_fail(mdp, question):
        return ()
    return ("Warning: no forbidden state can be reached, so a risk bound has no effect. Check --forbidden.",)


def _can_fail(mdp: MDP, question: Question) -> bool:
    sources = mdp._start > 0
    sources[question.guarded] = True
    risky = mdp.pair_state[step_risk(mdp) > 0]
    if sources[mdp._is_forbidden].any() or sources[risky].any():
        return True
    if not risky.size:
        return False
    reached = graph.reachable(whole_process(mdp), np.flatnonzero(sources[mdp._is_transient]))
    return bool(np.isin(np.flatnonzero(mdp._is_transient)[reached], risky).any())


def _optimal(ledger: Ledger) -> str:
    source = "the solver's bound" if ledger.trusts_solver else "a checked bound"
    return (
        f"The policy was checked on the model, and {source} shows that none is cheaper by more than the gap."
    )


def _feasible(ledger: Ledger) -> str:
    return f"The policy was checked on the model, but a cheaper one may exist. {_what_happened(ledger)}"


def _unknown(ledger: Ledger) -> str:
    return f"No policy passed the check, and nothing was proven. {_what_happened(ledger)}"


def _what_happened(ledger: Ledger) -> str:
    happened = "; ".join(ledger.remarks) or "floating point was not precise enough to close the proof"
    if any("time limit" in remark for remark in ledger.remarks):
        advice = " Try a longer --time-limit or a wider --gap."
    else:
        advice = (
            "" if "--" in happened else " Try another --method, a wider --gap or a slightly looser bound."
        )
    return f"{happened[0].upper()}{happened[1:]}.{advice}"


def _unbounded(ledger: Ledger) -> str:
    assert ledger.loop is not None
    steps = "; ".join(ledger.problem.mdp._pair_name(pair) for pair in ledger.loop[:4].tolist())
    more = f"; and {len(ledger.loop) - 4:,} more" if len(ledger.loop) > 4 else ""
    return (
        f"The cost has no lower bound: a policy within the bounds can go round a loop of negative cost as "
        f"often as it likes ({steps}{more}). Correct the loop's costs, or limit it by a budget or a discount."
    )


_MESSAGES = {
    Status.OPTIMAL: _optimal,
    Status.FEASIBLE: _feasible,
    Status.UNKNOWN: _unknown,
    Status.UNBOUNDED: _unbounded,
}


def _rounded_up(number: float) -> str:
    """A limit that can be typed back in."""
    return f"{float(Context(prec=10, rounding=ROUND_CEILING).create_decimal(f'{number:.14g}')):.10g}"


def _why_infeasible(problem: Problem, run: Run) -> tuple[str, float | None]:
    """The reason with what can be had instead, and the least risk from the start."""
    mdp, question = problem.mdp, problem.question
    plain = reduce(mdp, Question(guarded=question.guarded))
    from_start = replace(plain, hopeless=plain.hopeless[mdp._start[plain.hopeless] > 0])
    least = least_risk(from_start, run.aside())
    if plain.hopeless.size:
        remedy = (
            "Give it a way out, or add a discount."
            if mdp.target
            else "Name the states to stop in with --target."
        )
        names = listed(mdp._labels(plain.hopeless[:9]))
        return (
            f"No policy stops with probability one from {names}: each can get stuck for ever. {remedy}",
            least,
        )
    reasons = (_relative_reason, _statewise_reason, _risk_reason, _budget_reason)
    for reason in reasons:
        if message := reason(question, plain, run, least):
            return message, least
    kind = "pure policy" if question.deterministic else "policy"
    remedy = "Loosen a bound, or allow randomisation." if question.deterministic else "Loosen one of them."
    return f"No {kind} meets all the bounds together. {remedy}", least


def _relative_reason(question: Question, plain: Problem, run: Run, least: float | None) -> str | None:
    mdp, ratio = plain.mdp, question.relative
    if (
        ratio is None
        or not (stuck := reduce(mdp, replace(question, max_risk=None, budgets=())).hopeless).size
    ):
        return None
    meets = mdp.pair_state[excess_risk(step_risk(mdp), step_success(mdp), ratio) <= 0]
    faulty = np.setdiff1d(plain.states, meets)
    cause = f" At {listed(mdp._labels(faulty[:9]))}, every action has K > qL." if faulty.size else ""
    return (
        f"No policy that stops from {listed(mdp._labels(stuck[:9]))} is relatively safe at q = {ratio:.10g}."
        f"{cause} Raise q, or bound only the total risk, by --max-risk."
    )


def _statewise_reason(question: Question, plain: Problem, run: Run, least: float | None) -> str | None:
    if not question.statewise or question.max_risk is None:
        return None
    risks = least_risks(plain, run.aside())[question.guarded]
    above = np.flatnonzero(risks > question.max_risk * (1 + 1e-13))
    if not above.size:
        return None
    above = above[np.argsort(-risks[above], kind="stable")]
    names = ", ".join(f"{quoted(plain.mdp.states[question.guarded[i]])} ({risks[i]:.6g})" for i in above[:6])
    more = f" and {above.size - 6:,} more" if above.size > 6 else ""
    return (
        f"The least risk is above {question.max_risk:.10g} at {names}{more}. "
        f"Raise the bound to {_rounded_up(risks[above[0]])}, or leave those states out."
    )


def _risk_reason(question: Question, plain: Problem, run: Run, least: float | None) -> str | None:
    if question.statewise or question.max_risk is None or least is None:
        return None
    if least <= question.max_risk:
        if not reduce(plain.mdp, Question(question.max_risk)).hopeless.size:
            return None
        return "Every policy adds some risk, if too little to show, and the bound leaves room for none."
    side = run.aside()
    side.clock = side.clock.within(5 + 3 * run.clock.elapsed)
    safest = solved(reduce(plain.mdp, Question(max_risk=least)), side)
    cost = f", at a cost of {safest.upper:.8g}" if safest.status is Status.OPTIMAL else ""
    return (
        f"No policy has a risk of at most {question.max_risk:.10g}. "
        f"The least risk is {_rounded_up(least)}{cost}: raise the bound to that, or use `safest`."
    )


def _budget_reason(question: Question, plain: Problem, run: Run, least: float | None) -> str | None:
    """The least use of a budget on its own, or else within the other bounds."""
    for others in (False, True):
        for budget in question.budgets:
            rest = tuple(other for other in question.budgets if other is not budget)
            asked = Question(None if question.statewise else question.max_risk, question.relative, rest)
            problem = reduce(plain.mdp, asked) if others else plain
            thrifty = solved(replace(problem, objective=budget.amounts), run.aside())
            if thrifty.lower > budget.limit and math.isfinite(thrifty.upper):
                subject = f"No policy{' within the other bounds' * others}"
                if budget.added:
                    return f"{subject} meets the constraint {quoted(budget.name.removeprefix('-'))}."
                return (
                    f"{subject} uses at most {budget.limit:.10g} of {quoted(budget.name)}. "
                    f"The least is {_rounded_up(thrifty.upper)}: raise the budget to that."
                )
    return None
