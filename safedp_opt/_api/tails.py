"""`solve` for a question with the tail of a total.

Where amounts must be rounded, the policy comes from the question with every amount rounded against it, so it
meets the limits with the true ones too. The bound comes from rounding the other way.
"""

import contextlib
import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

from safedp_opt._api.explain import message_for, solution_of
from safedp_opt._checks.gap import Status
from safedp_opt._markov.counting import TooLarge
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.tails import Tails
from safedp_opt._methods.routes import answer, choose_method, validate_cold_start
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.tails.bracket import Bracket
from safedp_opt._methods.tails.by_layers import solve_by_layers, without_pairs
from safedp_opt._methods.tails.cvar import over_thresholds
from safedp_opt._model.asking import Asked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import (
    Counters,
    Grids,
    possible_counts,
    rounded_to_raise,
    rounding_words,
    with_top,
)
from safedp_opt._model.increments import increments, moves_of
from safedp_opt._model.limits import MOST_LAYERED_TRANSITIONS, MOST_PRODUCT_TRANSITIONS, MOST_STAGES
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Term
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.request import Request
from safedp_opt._reductions.layers import Layers, has_layers
from safedp_opt._reductions.posing import counting_of, lay_out
from safedp_opt._results import tables
from safedp_opt._results.solution import Account, Solution
from safedp_opt._tuning import SECONDS_PER_SPENT_MOVE

_MOST_WRITTEN = 1_000_000  # transitions; without limits, one pass over the layers is quicker than more
_CVAR_EFFORT = 10  # its search takes about so many LPs of the full size
_STEPS_PER_EFFORT = 10  # of a horizon, which take about as long as a solve without one
_ROOM = 1.25  # thresholds go so far past a known CVaR, since rounding may raise it


def tail_solution(mdp: MDP, asked: Asked, resolution: Fraction | None, settings: Settings) -> Solution:
    asked = replace(asked, request=with_own_units(asked.mdp, asked.request))
    request = asked.request
    if request.objective.criterion == "cvar":
        # The best threshold lies below the CVaR of any feasible policy, such as the one of least mean.
        on_average = _rounded(_within(asked, (0.0, 0.0)), resolution, settings)[0]
        asked = _within(asked, (0.0, _ROOM * _cvar_of(mdp, on_average, request.objective)))
    for term, _, limit in request.requirements:
        asked = _within(asked, (0.0, max(limit, 0.0))) if term.criterion == "cvar" else asked
    found, counters = _rounded(asked, resolution, settings)
    best = solution_of(mdp, found.search)
    return best if found.is_whole else _with_bracket(best, found, counters)


def _within(asked: Asked, cell: tuple[float, float]) -> Asked:
    def convert(term: Term) -> Term:
        return term._replace(cell=cell) if term.criterion == "cvar" else term

    return replace(asked, request=asked.request.with_terms(convert))


def _cvar_of(mdp: MDP, found: Bracket, term: Term) -> float:
    """No less than the CVaR of the bracket's policy; 0 if it has none."""
    if not math.isfinite(found.upper):
        return 0.0
    with contextlib.suppress(ModelError, Inaccurate):
        play = solution_of(mdp, found.search)._play
        if (interval := Tails(play.rules, play.horizon, most=_MOST_WRITTEN).value(term)) is not None:
            return interval.high
    return found.upper


def _rounded(asked: Asked, resolution: Fraction | None, settings: Settings) -> tuple[Bracket, Counters]:
    """The answer, and the counters of its policy."""
    grids = _grids(asked, settings)
    against = rounded_to_raise(grids.chosen(resolution), _signed(asked.request))
    is_exact = not rounding_words(against)
    if not asked.is_convex and (not is_exact or any(term.cell for term in asked.request.terms)):
        raise ModelError(
            "--deterministic is not combined with limits beside cvar(...), or beside amounts that must be "
            "rounded. Leave it out."
        )
    try:
        if is_exact:
            return _on_grid(asked, against, settings), against
        first = replace(settings, clock=settings.clock.within(settings.clock.remaining / 2))
        safe = _on_grid(asked, against, first)
        hopeful = _on_grid(asked, tuple(c._replace(rounding=-c.rounding) for c in against), settings)
    except TooLarge:
        raise replace(grids, most=MOST_PRODUCT_TRANSITIONS).too_large(against) from None
    safe.search.ledger.remark(*hopeful.search.ledger.remarks)
    return Bracket(safe.search, hopeful.lower, hopeful.rules_out(safe.upper)), against


def _signed(request: Request) -> list[tuple[Term, int]]:
    """Each measure with 1 if it should be low, and with −1 if it should be high. An equation has both."""
    signs = {"<=": (1,), ">=": (-1,), "==": (1, -1)}
    limited = [(term, sign) for term, sense, _ in request.requirements for sign in signs[sense]]
    return [(request.objective, -1 if request.maximises else 1), *limited]


def _grids(asked: Asked, settings: Settings) -> Grids:
    mdp, request = asked.mdp, asked.request
    most: float = MOST_LAYERED_TRANSITIONS if _may_use_layers(asked, settings) else MOST_PRODUCT_TRANSITIONS
    steps = request.horizon or max(term.within or 1 for term in request.terms)
    most = (
        min(most, MOST_STAGES * len(moves_of(mdp).pairs) / (steps * len(mdp.states))) if steps > 1 else most
    )
    effort = max(steps / _STEPS_PER_EFFORT, 1) * (_CVAR_EFFORT if any(t.cell for t in request.terms) else 1)
    return Grids(mdp, request.tails, most, effort)


def _may_use_layers(asked: Asked, settings: Settings) -> bool:
    return choose_method(asked, settings) in ("auto", "lagrangian") and has_layers(asked)


def _on_grid(asked: Asked, counters: Counters, settings: Settings) -> Bracket:
    asked = replace(asked, request=replace(asked.request, counters=counters))
    term = next((term for term in asked.request.terms if term.cell), None)
    if term is None or term.cell is None:
        return _one_lp(asked, settings)
    counter = with_top(next(counter for counter in counters if counter.name == term.name), [term])
    counts = possible_counts(counter, increments(asked.mdp, counter.name).distinct)
    assert counts is not None  # the grid was chosen to fit
    beyond = float(counter.totals(counter.top + 1)) if term == asked.request.objective else None
    quiet = replace(settings, clock=settings.clock.silent())
    return over_thresholds(
        lambda *cell: _one_lp(_within(asked, cell), quiet), counter.totals(counts), beyond, settings
    )


def _one_lp(asked: Asked, settings: Settings) -> Bracket:
    counting, has_layers = counting_of(asked), _may_use_layers(asked, settings)
    most = _MOST_WRITTEN if has_layers and not asked.has_constraints else MOST_PRODUCT_TRANSITIONS
    in_time = (settings.clock.remaining + settings.clock.grace) / SECONDS_PER_SPENT_MOVE
    try:
        product = counting.whole(int(min(most, in_time)))
    except TooLarge:
        if has_layers:
            return solve_by_layers(Layers(asked, counting), settings)
        if most <= in_time:
            raise
        search = without_pairs(asked, counting, settings)
        search.ledger.remark("the time limit is too short to write out the totals")
        return Bracket(search, -math.inf, is_closed=False)
    validate_cold_start(question := lay_out(asked, settings.clock.remaining, product), settings)
    return Bracket.of(answer(question, settings))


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
    message = best.message if status is Status.UNBOUNDED else _message(best, found, bool(words))
    best = replace(
        best,
        status=Status.FEASIBLE if goal.is_absent and status is Status.OPTIMAL else status,
        bound=bound,
        lower_bound=bound if goal.is_cost else None,
        bound_is_checked=None if bound is None else True,
        price=best.price if has_prices else None,
        notes=(*best.notes, *notes),
        _explain=partial(Account, message, None),
        _question=replace(question, goal=replace(goal, constant=0.0)),
        _constraints=rows,
        _budgets=budgets,
        _is_bracketed=True,
    )
    return _with_true_cvar(best, counters)


def _with_true_cvar(best: Solution, counters: Counters) -> Solution:
    """A limit on a CVaR was checked at some threshold, at which the measure may be higher than the CVaR."""
    for place, term in enumerate(best._question.terms[1:]):
        if term.cell and best._checked is not None:
            rows, unit = list(best._constraints), next(c.unit for c in counters if c.name == term.name)
            with contextlib.suppress(ModelError, Inaccurate):
                interval = Tails(best._play.rules, best._play.horizon, unit).value(term)
                if interval is not None:
                    rows[place] = rows[place]._replace(value=interval.high)
            return replace(best, _constraints=tuple(rows))
    return best


def _message(best: Solution, found: Bracket, is_rounded: bool) -> str:
    ledger, status = found.search.ledger, found.status
    if status is Status.INFEASIBLE:
        limits = [f"{row.constraint} {row.sense} {row.limit:.10g}" for row in best._constraints]
        if not limits:
            return "No policy ends the run, or its totals, with probability one. Try a --horizon."
        return (
            f"No policy meets {' and '.join(limits)}{' together' * (len(limits) > 1)}. To see the nearest "
            "limit that can be met, make its measure the objective."
        )
    if is_rounded and not ledger.remarks:
        ledger.remark("the amounts were rounded, and a finer --resolution would narrow the gap")
    return message_for(status, ledger)
