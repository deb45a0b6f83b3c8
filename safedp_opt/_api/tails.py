"""The `Solution` to a question with the tail of a total, whose policy and bound may come from several LPs."""

import contextlib
from dataclasses import replace
from fractions import Fraction
from functools import partial

from safedp_opt._api.explain import message_for, solution_of
from safedp_opt._checks.gap import Status
from safedp_opt._markov.deadline import Inaccurate, require_time, time_left
from safedp_opt._markov.tails import Tails
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.tails.bracket import Bracket
from safedp_opt._methods.tails.solving import solve_tails
from safedp_opt._model.asking import Asked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import (
    Counters,
    rounding_words,
)
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.mdp import MDP
from safedp_opt._model.numbers import percent
from safedp_opt._model.percentages import with_own_units
from safedp_opt._results import tables
from safedp_opt._results.solution import Account, Solution
from safedp_opt._tuning import SECONDS_PER_SPENT_MOVE

_PRODUCTS = 3  # that a policy's CVaR takes to compute


def tail_solution(mdp: MDP, asked: Asked, resolution: Fraction | None, settings: Settings) -> Solution:
    asked = replace(asked, request=with_own_units(asked.mdp, asked.request))
    found, counters = solve_tails(asked, resolution, settings)
    best = solution_of(mdp, found.search)
    if (cvar := asked.request.cvar) is not None and 0.5 < cvar.share < 1:
        note = (
            f"{cvar} is the mean of the worst {percent(cvar.share)} of the runs, and not of the rest beyond "
            "them."
        )
        best = replace(best, _notes=(*best._notes, f"{note} For that, give {percent(1 - cvar.share)}."))
    return best if found.is_whole else _with_own_cvar(_with_bracket(best, found, counters))


def _with_bracket(best: Solution, found: Bracket, counters: Counters) -> Solution:
    """The solution of the policy's own question, with the status and the bound of the one that was asked."""
    status, question = found.status, best._question
    goal, lower = question.goal, tables.finite(found.bound)
    bound = None if lower is None or goal.is_absent else goal.sign * lower + 0.0
    if goal.is_probability and bound is not None:
        bound = min(max(bound, 0.0), 1.0)
    notes = []
    if (words := rounding_words(counters)) and best._checked is not None:
        notes.append(
            f"For the tails, {words}: against the policy, whose true figures are at least as good as those "
            "shown, and the other way for the bound."
        )
    has_prices = status is Status.OPTIMAL
    rows = tuple(row if has_prices else row._replace(price=None) for row in best._constraints)
    budgets = {name: row if has_prices else row | {"price": None} for name, row in best._budgets.items()}
    message = best.message if status is Status.UNBOUNDED else _message(best, found, words)
    return replace(
        best,
        status=Status.FEASIBLE if goal.is_absent and status is Status.OPTIMAL else status,
        bound=bound,
        lower_bound=bound if goal.is_cost else None,
        bound_is_checked=None if bound is None else True,
        price=best.price if has_prices else None,
        _notes=(*best._notes, *notes),
        _explain=partial(Account, message, None),
        _question=replace(question, goal=replace(goal, constant=0.0)),
        _constraints=rows,
        _budgets=budgets,
        _is_bracketed=True,
    )


def _with_own_cvar(best: Solution) -> Solution:
    """A CVaR was checked at some threshold. Unless that is the best one, the figure lies above the CVaR."""
    term, rows = best._asked.cvar, list(best._constraints)
    is_objective = term == best._asked.objective
    if term is None or best._checked is None or (is_objective and best.status is Status.OPTIMAL):
        return best
    interval = None
    with contextlib.suppress(ModelError, Inaccurate):
        require_time()
        most = int(min(MOST_PRODUCT_TRANSITIONS, time_left() / (_PRODUCTS * SECONDS_PER_SPENT_MOVE)))
        interval = Tails(best._play.rules, best._play.horizon, most=most).value(term)
    if interval is None:
        note = f"The figure for {term} is an upper bound, since the policy's own would take too long."
        return replace(best, _notes=(*best._notes, note))
    if is_objective:
        return replace(best, objective=min(interval.high, best.objective or 0.0))
    place = best._asked.terms.index(term) - 1
    rows[place] = rows[place]._replace(value=min(interval.high, rows[place].value or 0.0))
    return replace(best, _constraints=tuple(rows))


def _message(best: Solution, found: Bracket, rounding: str) -> str:
    ledger, status = found.search.ledger, found.status
    if status is Status.INFEASIBLE:
        limits = [f"{row.constraint} {row.sense} {row.limit:.10g}" for row in best._constraints]
        if not limits:
            return "No policy ends the run, or its totals, with probability one. Try a --horizon."
        return (
            f"No policy meets {' and '.join(limits)}{' together' * (len(limits) > 1)}. To see the nearest "
            "limit that can be met, make its measure the objective."
        )
    if rounding and not ledger.remarks:
        ledger.remark(f"a finer --resolution would narrow the gap, since {rounding}")
    return message_for(status, ledger)
