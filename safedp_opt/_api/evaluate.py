"""`evaluate`: the costs, risks and visits of a given policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from os import PathLike
from typing import Any

import numpy as np

from safedp_opt._api.explain import model_notes
from safedp_opt._api.given_policy import was_fitted, with_bounds, with_unobserved_action
from safedp_opt._api.requests import query_from
from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._api.worst_evaluation import at_worst
from safedp_opt._files.policies import read_policy
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.playing import Play
from safedp_opt._markov.process import Process
from safedp_opt._markov.tails import Interval, Tails
from safedp_opt._model.asking import ask, require_forbidden
from safedp_opt._model.assurance import assurance_of, no_guarantee
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import checked_resolution, rounding_words
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP, believed, indexed
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.naming import listed_states
from safedp_opt._model.open_choices import require_start
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.question import Question
from safedp_opt._model.request import COST, NOTHING, Request, amounts_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Ints, Mask
from safedp_opt._reductions.arenas import check_can_be_tried
from safedp_opt._reductions.posing import lay_out
from safedp_opt._results import played, tables
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.lags import lags, slow_limits
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import LIMIT_TOLERANCE, SIGNIFICANT

_STOPS = "The policy stops with probability one from the start."
_DISCOUNTED = "With a discount, every policy counts as stopping."


def evaluate(
    mdp: MDP,
    policy: Any,
    *,
    max_risk: float | str | None = None,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    resolution: float | str | None = None,
    property: str | PathLike[str] | None = None,
    property_name: str | None = None,
    discounted_risk: bool = False,
    confidence: float | str | None = None,
    seed: int | None = None,
    trust_estimate: bool = False,
) -> Evaluation:
    """Evaluate a Solution, a policy table, {state: action}, {state: {action: probability}} or a file.

    It may be a function of the state, which returns an action or {action: probability}.
    By position, it may be an action for each of `mdp.states`, or a (states, actions) matrix.
    The other arguments are those of `solve`, and name the measures to report. `constraints` says
    whether the limits hold. A Solution brings its own horizon, and whether it may run for ever.

    Within intervals, each total and probability is taken at its own worst case.

    From counts or a log, the figures are estimates. The risk and each limited probability also get a bound on
    the real system, which holds only if the policy was not fitted to these observations.
    """
    mdp = believed(mdp, trust_estimate)
    assurance = assurance_of(indexed(mdp), confidence, seed)
    question = lay_out(ask(mdp, discounted_risk=discounted_risk, needs_cost=False))
    if isinstance(owner := getattr(policy, "__self__", None), Solution):  # its `act` draws the action
        policy = owner
    is_fitted = was_fitted(policy, question.mdp)
    if isinstance(policy, Solution):
        if policy._checked is None:
            raise ModelError(f"the solution has no policy: its status is {policy.status}.")
        memory = policy._question.memory
        may_run_forever |= memory is not None and memory.settled is not None
        may_run_forever |= policy._worst is not None and policy._asked.may_run_forever
        if horizon is None and property is None and property_name is None:
            horizon = policy._question.run_length
        policy = policy._play.rules if policy._has_memory and policy.mdp is mdp else policy.policy
    request, second = query_from(
        mdp,
        minimize,
        maximize,
        subject_to,
        horizon,
        may_run_forever,
        property,
        property_name,
        has_policy=True,
    )
    if second is not None:
        raise ModelError("the property has two objectives. Give one a threshold, or evaluate each in turn.")
    if max_risk is not None:
        [risk] = ask(mdp, max_risk=max_risk, discounted_risk=discounted_risk, needs_cost=False).shorthands
        request = replace(request, requirements=(*request.requirements, risk.requirement))
    if request.requirements:
        require_start(question.mdp)
    if any(term == Term("reach", "forbidden") for term in request.terms):
        require_forbidden(question.mdp)
    request = with_own_units(question.mdp, request).within_horizon().with_reach_constraints()
    given = policy if isinstance(policy, Rules) else read_policy(question.mdp, policy)
    rules = given if isinstance(given, Rules) else Rules.stationary(question.mdp, given)
    unit = checked_resolution(resolution, request.tails)
    if question.mdp.intervals is not None:
        check_can_be_tried(rules, request)
        return at_worst(_evaluation(mdp, question, rules, isinstance(given, Rules), request))
    if not question.mdp.is_estimate:
        return _evaluation(mdp, question, rules, isinstance(given, Rules), request, unit)
    if request.tails or rules.counters:
        raise no_guarantee(str(request.tails[0]) if request.tails else "a policy that remembers a total")

    wider, whole = with_unobserved_action(mdp, rules)
    estimate = _evaluation(wider, question, whole, isinstance(given, Rules), request)
    return with_bounds(estimate, rules, assurance, is_fitted)


def _evaluation(
    mdp: MDP,
    question: Question,
    rules: Rules,
    has_memory: bool,
    request: Request,
    unit: Fraction | None = None,
) -> Evaluation:
    play = Play(rules, request.horizon, question.discounted_risk)
    require_within_step_limit(rules, request.horizon)
    may_last = request.may_run_forever or request.has_averages
    try:
        if has_memory or request.horizon is not None:
            figures = _figures_with_memory(play, may_last)
        else:
            shares = np.bincount(rules.pair, rules.probability, len(mdp.cost)).astype(float)
            figures = _stationary_figures(
                PolicyChain(rules.mdp, shares, None, play.discounted_risk), play, may_last
            )
        if not figures["stops"] and may_last:
            totals = {name: play.total(amounts) for name, amounts in mdp.resources.items()}
            figures |= {"cost": play.cost, "resources": totals}
        tails = {term: Tails(rules, request.horizon, unit).value(term) for term in request.tails}
        named = request.terms[1:] if request.objective == COST else request.terms
        values = {term: play.value(term) for term in named if term not in tails}
        values |= {
            term: tail and (tail.low if request.maximises else tail.high) for term, tail in tails.items()
        }
        objective = figures["cost"] if request.objective == COST else values[request.objective]
        objective = None if request.objective == NOTHING else objective
        is_admissible = figures["stops"] or may_last
        rows = tuple(
            _check_tail(each, tails[each.term], is_admissible)
            if each.term in tails
            else _check_requirement(play, each, values[each.term], is_admissible, request)
            for each in request.requirements
        )
    except Inaccurate as error:
        raise ModelError(f"{error}. Add a discount, or give the policy a likelier way to stop.") from error
    if question.mdp.hides_risk:
        figures |= dict.fromkeys(("risk", "plain_risk", "least_relative"))
    notes, lagging = model_notes(question, is_admissible and not figures["stops"]), lags(play, request.terms)
    return Evaluation(
        **figures,
        objective=objective,
        notes=(*notes, *_on_rounding(tails), *slow_limits(lagging, rows)),
        mdp=mdp,
        _values=values,
        _rules=play.rules,
        _request=request,
        _discounted_risk=question.discounted_risk,
        _constraints=rows,
        _lags=lagging,
    )


def _slack(requirement: Requirement) -> float:
    term, _, limit = requirement
    return LIMIT_TOLERANCE * (0 if term.criterion == "reach" and limit == 1 else abs(limit))


def _check_tail(requirement: Requirement, tail: Interval | None, is_admissible: bool) -> ConstraintRow:
    """With rounded amounts, the less favourable end is shown. A limit between the two ends is left open."""
    term, sense, limit = requirement
    if tail is None:
        return ConstraintRow(str(term), sense, None, limit, None, False)
    least = -math.inf if sense == "<=" else limit - _slack(requirement)
    most = math.inf if sense == ">=" else limit + _slack(requirement)
    may_hold, must_hold = least <= tail.high and tail.low <= most, least <= tail.low and tail.high <= most
    holds = is_admissible and may_hold and (must_hold or None)
    return ConstraintRow(str(term), sense, tail.low if sense == ">=" else tail.high, limit, None, holds)


def _on_rounding(tails: Mapping[Term, Interval | None]) -> tuple[str, ...]:
    return tuple(
        f"As {rounding_words(tail.counters)}, {term} is known only to lie from {tail.low:.6g} to "
        f"{tail.high:.6g}. The less favourable figure is shown, and a finer --resolution narrows the range."
        for term, tail in tails.items()
        if tail is not None and tail.low < tail.high
    )


def _check_requirement(
    play: Play, requirement: Requirement, value: float | None, is_admissible: bool, request: Request
) -> ConstraintRow:
    """Check a constraint to the relative tolerance. A limit of zero, or a probability of one, has none."""
    (term, sense, limit), slack = requirement, _slack(requirement)
    if not limit and term.criterion != "reach":  # allow only for rounding where amounts of both signs cancel
        amounts = amounts_named(play.mdp, term.name)
        uses = play.plain.frequencies if term.criterion == "average" else play.discounted.finite
        if term.criterion == "total" and term.name == "cost":
            amounts, uses = np.append(amounts, play.mdp.terminal_cost), np.append(uses, play.ends)
        slack = SIGNIFICANT * min(float(uses @ np.maximum(sign * amounts, 0)) for sign in (1, -1))
    holds = (
        value is not None
        and (sense == ">=" or value <= limit + slack)
        and (sense == "<=" or value >= limit - slack)
    )
    if value is None and request.may_earn_forever and term.until is None and sense != "==":
        recurrent = amounts_named(play.mdp, term.name)[play.plain.frequencies > 0]
        # The total is infinite, so the constraint holds if it diverges in the permitted direction.
        holds = bool((recurrent >= 0 if sense == ">=" else recurrent <= 0).all())
    return ConstraintRow(str(term), sense, value, limit, None, bool(holds and is_admissible))


def _figures_with_memory(play: Play, may_last: bool) -> dict[str, Any]:
    """Evaluate a policy with memory or a horizon. Values by state are NaN, as they depend on the history."""
    mdp, uses, recurrent = play.mdp, play.discounted, play.discounted.frequencies > 0
    unknown, ends = np.full(len(mdp.states), np.nan), np.flatnonzero(~mdp.is_running)
    stuck = np.unique(mdp.pair_state[recurrent])
    return {
        "stops": play.stops,
        "cost": play.cost,
        "risk": play.risk,
        "plain_risk": play.reach(mdp.is_forbidden) if play.discounted_risk else play.risk,
        "success": min(float(play.hits[mdp.is_target].sum()), 1.0),
        "resources": {name: play.total(amounts) for name, amounts in mdp.resources.items()},
        "least_relative": None,
        "residual": None,
        "stuck": mdp.labels(stuck),
        "states": tables.state_table(
            mdp, value=unknown, risk=unknown, success=unknown, **played.visit_columns(play), relative=unknown
        ),
        "hits": pd.Series(play.hits[ends], index=tables.state_index(mdp, ends), name="probability"),
        "occupation": tables.pair_table(mdp, "visits", np.where(recurrent, np.inf, uses.finite)),
        "message": _message(mdp, stuck, may_last, play.horizon),
    }


def _message(mdp: Indexed, trapped: Ints, may_last: bool, horizon: int | None = None) -> str:
    if trapped.size and may_last:
        return f"The run can go on for ever, as the question allows, in {listed_states(mdp, trapped)}."
    if trapped.size:
        return f"The policy may never stop: it can stay in {listed_states(mdp, trapped)} for ever."
    if horizon is not None:
        return f"The run ends after at most {horizon:,} steps."
    return _STOPS if mdp.discount == 1 else _DISCOUNTED


def _visited(chain: PolicyChain) -> Mask:
    size = len(chain.mdp.states)
    return graph.reachable(
        Process(np.arange(size), chain.rows, np.zeros(size)), np.flatnonzero(chain.mdp.start)
    )


def _stationary_figures(chain: PolicyChain, play: Play, may_last: bool) -> dict[str, Any]:
    mdp, visited = chain.mdp, _visited(chain)
    trapped = chain.stuck[visited[chain.stuck]]
    risk, success = chain.shares @ mdp.step_risk, chain.shares @ mdp.step_success
    with np.errstate(all="ignore"):
        ratio = np.where(risk > 0, risk / success, 0)
    visits = np.where(np.isfinite(chain.visits), chain.visits, 0)
    arrivals = mdp.start + mdp.discount * (visits @ chain.rows)
    ends = np.flatnonzero(~mdp.is_running)
    used = np.flatnonzero(chain.probabilities)
    occupation = np.zeros(len(chain.probabilities))
    occupation[used] = chain.visits[mdp.pair_state[used]] * chain.probabilities[used]
    return {
        "stops": not trapped.size,
        "cost": tables.finite(chain.from_start(chain.value)),
        "risk": chain.from_start(chain.risk),
        "plain_risk": play.reach(mdp.is_forbidden) if play.discounted_risk else chain.from_start(chain.risk),
        "success": chain.from_start(chain.success),
        "resources": {
            name: tables.finite(chain.from_start(chain.total(x))) for name, x in mdp.resources.items()
        },
        "least_relative": tables.finite(ratio[visited].max()),
        "residual": float(np.abs(arrivals - visits)[chain.running].max(initial=0)),
        "stuck": mdp.labels(chain.stuck),
        "states": tables.state_table(
            mdp,
            value=chain.value,
            risk=chain.risk,
            success=chain.success,
            visits=chain.visits,
            relative=ratio,
            **(played.frequency_column(play) if may_last and trapped.size else {}),
        ),
        "hits": pd.Series(chain.hits[ends], index=tables.state_index(mdp, ends), name="probability"),
        "occupation": tables.pair_table(mdp, "visits", occupation),
        "message": _message(mdp, trapped, may_last),
    }
