"""The answer of `solve` and `safest`. The report reads arrays, so it is quick at any size."""

from __future__ import annotations

from decimal import ROUND_CEILING, Context

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._cli.answers import facts
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._cli.page import Page, Rows
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints
from safedp_opt._plots.solution import solution_panels
from safedp_opt._plots.words import counted, name, number
from safedp_opt._results.solution import Solution

_SMALL_POLICY = 12  # rows
_MOST_MIXTURES, _MOST_ACTIONS = 2, 4


def solution_answer(best: Solution, *, safest: bool = False) -> Answer:
    return Answer(
        lambda: _page(best, safest),
        best.to_dict,
        best.notes,
        lambda: solution_tables(best),
        lambda: solution_panels(best),
    )


def solution_tables(best: Solution) -> Tables:
    solved = best._checked is not None
    yield "policy", best.policy if solved else None
    yield "states", best.states if solved else None
    yield "budgets", best.budgets if best._question.budgets else None


def _page(best: Solution, safest: bool) -> Page:
    mdp, checked = best._question.mdp, best._checked
    page = Page(str(best.status), best.message)
    if checked is None:
        if best.least_risk is not None:
            page.fact(f"least {facts.risk_name(mdp)}", f"{number(best.least_risk)} from the start")
        if best.lower_bound is not None:
            page.fact("lower bound", number(best.lower_bound))
    else:
        add_figures(page, best, safest=safest)
        add_behaviour(page, best)
        pairs = np.flatnonzero(checked.probabilities)
        if len(pairs) <= _SMALL_POLICY:
            page.table(_policy_rows(mdp, checked, pairs))
        else:
            page.fact(
                "policy", f"{counted(len(pairs), 'row')}; --out DIR writes them, --plot FILE draws them"
            )
    solver = f"on {best.solver}" if best.solver else "with no solver"
    page.fact("method", f"{best.method} {solver}; {facts.run_summary(mdp, best.seconds)}")
    return page


def add_figures(page: Page, best: Solution, *, safest: bool = False) -> None:
    mdp, question, checked = best._question.mdp, best._question, best._checked
    assert checked is not None
    evidence = "no lower bound"
    if best.lower_bound is not None:
        source = "lower bound" if best.bound_is_checked else "the solver's bound"
        evidence = f"{source} {number(best.lower_bound)}, gap {number(best.gap, 2)}"
    page.fact(facts.cost_name(mdp), f"{number(best.cost)} ({evidence})")

    bound = "" if best.max_risk is None else f" (bound {number(best.max_risk)})"
    if safest:
        against = " (the least there is)" if best.least_risk is not None else " (the least found)"
    elif question.guarded.size:
        against = " from the start"
    else:
        against = bound or " (no bound given)" * (question.relative is None)
    facts.add_risk(page, mdp, number(best.risk) + against, best.plain_risk)
    if question.guarded.size:
        page.fact("worst risk", facts.worst(mdp, best._risk_by_state, question.guarded) + bound)
    if question.relative is not None:
        facts.add_guarantee(page, mdp, question.relative)

    if best.max_risk is not None and best.price is not None:
        saving = f"at most {_rounded_up(best.price / 100)}" if best.price else "nothing"
        page.fact("price", f"{number(best.price, 6)}: one more percentage point of risk saves {saving}")
    for resource, budget in best._budgets.items():
        price = "" if budget["price"] is None else f", price {number(budget['price'], 6)} at the margin"
        page.fact(
            f"budget {name(resource, 14)}", f"{number(budget['used'])} of {number(budget['limit'])}{price}"
        )


def _rounded_up(saving: float) -> str:
    """To four digits, so that "at most" stays true."""
    return number(float(Context(prec=4, rounding=ROUND_CEILING).create_decimal(f"{saving:.9g}")))


def add_behaviour(page: Page, best: Solution) -> None:
    """Where the policy randomises, and the riskiest state that it visits."""
    mdp, checked = best._question.mdp, best._checked
    assert checked is not None
    choices = np.bincount(mdp.pair_state[checked.probabilities > 0], minlength=len(mdp.states))
    mixed = np.flatnonzero(choices > 1)
    mixed = mixed[np.argsort(-checked.visits[mixed], kind="stable")]
    lines = [_mixture(mdp, checked.probabilities, state) for state in mixed[:_MOST_MIXTURES].tolist()]
    if len(mixed) > _MOST_MIXTURES:
        lines[-1] += f"; and in {len(mixed) - _MOST_MIXTURES:,} more"
    for k, line in enumerate(lines or ["nowhere"]):
        page.fact("" if k else "randomises", line)

    visited = np.flatnonzero(mdp.is_transient & (checked.visits > 0))
    if visited.size and best.risk:
        state = int(visited[np.argmax(best._risk_by_state[visited])])
        risk, visits = number(best._risk_by_state[state], 4), number(checked.visits[state], 3)
        page.fact(
            "riskiest state", f"{name(mdp.states[state])}: risk {risk} from there, expected visits {visits}"
        )


def _mixture(mdp: Indexed, probabilities: Floats, state: int) -> str:
    low, high = np.searchsorted(mdp.pair_state, [state, state + 1])
    pairs = (low + np.flatnonzero(probabilities[low:high])).tolist()
    digits = 4 if probabilities[pairs].max() < 0.999 else 12  # or a share would be shown as 1
    shares = [
        f"{name(mdp.action(k), 16)} ({number(probabilities[k], digits)})" for k in pairs[:_MOST_ACTIONS]
    ]
    return (
        f"in state {name(mdp.states[state])}: {' or '.join(shares)}{' or ...' * (len(pairs) > _MOST_ACTIONS)}"
    )


def _policy_rows(mdp: Indexed, checked: CheckedPolicy, pairs: Ints) -> Rows:
    def row(k: int) -> list[str]:
        pair = int(pairs[k])
        state = int(mdp.pair_state[pair])
        share, visits = checked.probabilities[pair], checked.visits[state] * checked.probabilities[pair]
        return [name(mdp.states[state]), name(mdp.action(pair)), number(share, 6), number(visits, 6)]

    return Rows(["state", "action", "probability", "expected uses"], len(pairs), row, names=2)
