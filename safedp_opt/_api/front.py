"""`front`: the trade-off between cost and risk, or between any objective and any measure."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._api.explain import discount_notes, model_notes, solution_of
from safedp_opt._api.requests import finite, query_from
from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._checks.fronts import FrontLedger
from safedp_opt._checks.gap import Status
from safedp_opt._clock import Clock, OutOfTime, Progress
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.playing import Play
from safedp_opt._methods.driver import unrolled_if_small
from safedp_opt._methods.parametric.frontier import Corner, Frontier
from safedp_opt._methods.routes import answer
from safedp_opt._methods.running import running
from safedp_opt._methods.settings import Settings, new_settings, start_iteration
from safedp_opt._methods.unvisited import stationary_policy, with_best_actions
from safedp_opt._model.assurance import with_known_probabilities
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Requirement, Sense, Term, parse_limit, term_of
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.question import Constraint, Question
from safedp_opt._model.request import Request, checked_requirement
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats
from safedp_opt._reductions.posing import pose
from safedp_opt._reductions.recall import rules_of
from safedp_opt._results import tables
from safedp_opt._results.front import Axis, Front, claim
from safedp_opt._results.played import has_average
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import DEFAULT_GAP, NOISE, ROUNDING
from safedp_opt._tuning import FRONT_TOLERANCE

# By default every corner is found up to so many states, times steps: of cost and risk, and of any other
# front.
_MOST_PLAIN_STATES, _MOST_STATES = 2000, 200
_ANY_LIMIT = 0.25  # a limit that changes nothing in how a measure is laid out


class _Family(NamedTuple):
    """The questions that differ only in the limit along which the front is drawn."""

    mdp: MDP
    request: Request
    bounds: dict[str, Any]
    along: tuple[Term, Sense] | None
    """None for the risk, as --max-risk bounds it."""

    def at(self, limit: Any, seconds: float = math.inf) -> Question:
        if self.along is None:
            return pose(self.mdp, self.request, seconds, **self.bounds | {"max_risk": limit})
        first = checked_requirement(Requirement(*self.along, parse_limit(limit, "the limit")))
        request = replace(self.request, requirements=(first, *self.request.requirements))
        return pose(self.mdp, request, seconds, **self.bounds)

    def solve(self, limit: float | str, time_limit: Any) -> Solution:
        settings = new_settings(time_limit=time_limit)
        with running(settings.clock):
            return solution_of(self.mdp, answer(self.at(limit, settings.clock.remaining), settings))


def front(
    mdp: MDP,
    *,
    along: Any = None,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    max_risk: float | str | None = None,
    discounted_risk: bool = False,
    budgets: Mapping[str, float | str] | None = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    property: str | PathLike[str] | None = None,
    property_name: str | None = None,
    trust_estimate: bool = False,
    tolerance: float | str | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Front:
    """The corners of the least cost as a function of the risk bound; or any objective `along` any measure.

    The limit on `along` is an upper one, unless its text ends in ">=". The other constraints are held.
    A `property` with two objectives draws the first along the second.
    `tolerance` is the relative error in cost that may remain. By default it is 0, for every corner, up to
    2000 states, and 1e-4 above. `method` is auto, lagrangian or vi.
    """
    mdp = with_known_probabilities(mdp, trust_estimate, "a front")
    request, second = query_from(
        mdp, minimize, maximize, subject_to, horizon, may_run_forever, property, property_name
    )
    settings = start_iteration("front", method, time_limit, DEFAULT_GAP, progress)
    allowed = None if tolerance is None else parse_number(tolerance, "the tolerance")
    if allowed is not None and not 0 <= allowed < 1:
        raise ModelError(f"the tolerance is {allowed:g}. It is relative, and must be at least 0 and below 1.")
    if second is not None and along is not None:
        raise ModelError("the property has two objectives already. Leave --along out.")
    if (axis := second or _along_of(along)) is None and request.may_earn_forever:
        raise ModelError("a front needs a second measure. Write multi(...) with two =?, or add --along.")
    if max_risk is not None and axis is None:
        raise ModelError(
            "max_risk is held only `along` another measure. For the policy at a bound, use `at`."
        )
    bounds = {"max_risk": max_risk, "discounted_risk": discounted_risk, "budgets": budgets}
    with running(settings.clock):
        return _traced(_Family(mdp, request, bounds, axis), settings, allowed)


def _along_of(measure: object) -> tuple[Term, Sense] | None:
    """An upper limit, unless the text ends in >=."""
    if isinstance(measure, str) and measure.rstrip().endswith((">=", "<=")):
        return term_of(measure.rstrip()[:-2]), ">=" if measure.rstrip().endswith(">=") else "<="
    return None if measure is None else (term_of(measure), "<=")


def _traced(family: _Family, settings: Settings, tolerance: float | None) -> Front:
    whole, along = unrolled_if_small(family.at(_ANY_LIMIT)), family.along
    limit = whole.constraints[0] if along else whole.risk_bound
    assert limit is not None
    question = _without(whole, limit)
    if whole.escape is not None:  # the objective must be finite at any limit
        question = finite(
            replace(question, escape=_without(whole.escape, limit)), settings.clock.seconds_left
        )
    is_plain = along is None and whole.request is None and not question.constraints
    if tolerance is None:
        size = question.mdp.is_running.sum() if is_plain else len(question.start) * (question.horizon or 1)
        is_small = size <= (_MOST_PLAIN_STATES if is_plain else _MOST_STATES)
        tolerance = 0.0 if is_small and not question.is_partly_discounted else FRONT_TOLERANCE

    ledger = FrontLedger(question, limit.measure)
    frontier = Frontier(ledger, settings, tolerance)
    with np.errstate(all="ignore"):
        corners = frontier.trace()
        error = ledger.error(corner.point for corner in corners)
    message = claim(error, not settings.clock.remaining)
    if not corners and frontier.failure is not None:
        end = solution_of(family.mdp, frontier.failure[0])
        message = _why_empty(end, limit.title if math.isinf(frontier.failure[1]) else None, is_plain)
        error = 0.0 if end.status is Status.INFEASIBLE else error
    elif is_plain and not ledger.scope.states.size:
        message = "The process stops at the start."

    points, rules = _points(whole, limit, ledger, corners, is_plain, settings.clock)
    for each in rules if question.user_model.step_limit is not None else ():
        require_within_step_limit(each, question.run_length)
    notes = model_notes(whole) + discount_notes(whole)
    if settings.by_values and frontier.fallbacks:
        notes += ("Policy iteration took over where value iteration was too slow or too inexact.",)
    if (
        len(points) == 1
        and settings.clock.remaining
        and along is not None
        and not along[0].text
        and not limit.negated
    ):
        notes += (
            f"There is no trade-off under an upper limit. For a lower one, use --along '{limit.title} >='.",
        )
    is_probability = along is None or along[0].criterion == "reach"
    return Front(
        points=points,
        error=tables.finite(error),
        message=message,
        seconds=settings.clock.elapsed,
        notes=notes,
        mdp=family.mdp,
        _discounted_risk=question.discounted_risk,
        _axis=None if is_plain else Axis(limit.title, limit.negated, question.goal, is_probability),
        _corners=rules,
        _solve=family.solve,
    )


def _without(question: Question, limit: Constraint) -> Question:
    return replace(question, constraints=tuple(c for c in question.constraints if c is not limit))


def _points(
    question: Question,
    limit: Constraint,
    ledger: FrontLedger,
    corners: list[Corner],
    is_plain: bool,
    clock: Clock,
) -> tuple[pd.DataFrame, Sequence[Rules]]:
    """The table of the corners in the user's terms, and their policies."""
    usage, cost = np.array([corner[:2] for corner in corners]).reshape(-1, 2).T
    usage += 0 if limit.measure.initial is None else question.start @ limit.measure.initial
    if is_plain:
        usage = np.minimum(usage, 1)
    distinct = np.flatnonzero(
        np.diff(usage, append=np.inf) > 0
    )  # the start's own usage can swamp a difference
    usage, cost, corners = usage[distinct], cost[distinct], [corners[i] for i in distinct.tolist()]
    prices = np.append(-np.diff(cost) / np.diff(usage), 0)[: len(usage)]
    objective = list(map(question.goal.figure, cost))
    if is_plain:
        table = {"risk": usage, "cost": objective, "price": prices}
        return pd.DataFrame(table, dtype=float), _StationaryRules(question, corners)

    rules = [
        _rules_of_corner(
            question, ledger, corner, price * np.array([c is limit for c in question.constraints]), clock
        )
        for corner, price in zip(corners, prices, strict=True)
    ]
    plays = (Play(each, question.run_length, question.discounted_risk) for each in rules)
    risk, own_cost = np.array(list(map(_risk_and_cost, plays))).reshape(-1, 2).T
    table = {
        "limit": [_limit_met_by(limit, each) for each in usage.tolist()],
        "objective": objective,
        "price": prices,
    }
    return pd.DataFrame(table | {"risk": risk, "cost": own_cost}, dtype=float), rules


def _limit_met_by(limit: Constraint, usage: float) -> float:
    """A corner's limit in the user's terms, such that a solve at that limit is feasible.

    A lower limit on a probability near one is judged by the chance of missing the set. The rounding error of
    the corner may be large beside that chance, and is then taken off.
    """
    figure = limit.figure(usage)
    is_probability = limit.term is not None and limit.term.criterion == "reach"
    is_near_one = 0 < NOISE * (1 - figure) < ROUNDING
    return figure - ROUNDING if limit.negated and is_probability and is_near_one else figure


@dataclass
class _StationaryRules(Sequence[Rules]):
    """There may be thousands of corners, so their rules are made on demand."""

    question: Question
    corners: list[Corner]

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, corner: Any) -> Any:
        return Rules.stationary(self.question.user_model, self.corners[corner].policy)


def _rules_of_corner(
    question: Question, ledger: FrontLedger, corner: Corner, prices: Floats, clock: Clock
) -> Rules:
    """Beside an average, the states that no run reaches get the best action at the prices."""
    checked = ledger.check(corner.policy) if has_average(question.terms) else None
    if checked is not None and (stationary := stationary_policy(question, checked)) is not None:
        with contextlib.suppress(OutOfTime, Inaccurate):
            improved = with_best_actions(question, checked, stationary, prices, clock, in_rare_states=False)
            return Rules.stationary(question.user_model, improved)
    return rules_of(question, corner.policy)


def _risk_and_cost(play: Play) -> tuple[float, float]:
    with contextlib.suppress(Inaccurate):
        risk = math.nan if play.mdp.hides_risk else play.risk
        return risk, math.nan if play.cost is None else play.cost
    return math.nan, math.nan


def _why_empty(end: Solution, minimised: str | None, is_plain: bool) -> str:
    """`end` is the solve that gave no corner. It minimised the objective, unless a measure is named."""
    if end.status is Status.INFEASIBLE or (end.status is Status.UNBOUNDED and is_plain):
        return end.message
    if end.status is Status.UNBOUNDED:
        what = (
            f"{minimised} has no bound"
            if minimised
            else "the objective has no bound once the limit is lifted"
        )
        return f"The front has no end: {what}. Add a constraint that gives it one."
    return f"No corner was found. {end.message}"
