"""`solve` and `safest` on an interval model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api.explain import model_notes
from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._checks.gap import Status
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._markov.arena import Aim, Arena
from safedp_opt._markov.deadline import postpone
from safedp_opt._markov.playing import Play
from safedp_opt._methods.robust.globally import Program, check_global
from safedp_opt._methods.robust.solving import RobustSearch
from safedp_opt._methods.running import running
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import check_has_worst_case, not_within_intervals
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.question import Constraint, Goal, Kind, Measure, Question
from safedp_opt._model.request import LEAST_COST, NOTHING, Request
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.arenas import arena_for, counted_steps
from safedp_opt._reductions.recall import rules_of
from safedp_opt._results import played, tables
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.solution import Account, Solution
from safedp_opt._results.worst_cases import Hardest, WorstCases
from safedp_opt._tuning import SECONDS_PER_INTERVAL

_PROHIBITIVE = 1e30
"""The search meets a limit of zero by dropping pairs. A dual has to price them out instead."""


def check_fits_intervals(asked: Asked, settings: Settings) -> None:
    check_has_worst_case(asked.request)
    options = {
        "--relative": asked.relative is not None,
        "--safe-from or --everywhere": asked.guarded.size > 0,
        "--deterministic": asked.deterministic,
        f"--method {settings.method}": settings.method != "auto",
        "--solver beside --best-case": settings.named_solver is not None and asked.request.best_case,
        "--cold": not settings.warm_start,
    }
    for option in (name for name, is_given in options.items() if is_given):
        raise not_within_intervals(option)
    if settings.named_solver is not None:
        check_global(settings)


class _Posed:
    """A question on an interval model, with its shorthands as requirements."""

    def __init__(self, asked: Asked, settings: Settings) -> None:
        check_fits_intervals(asked, settings)
        own = with_own_units(asked.mdp, asked.request)
        own = own if asked.shorthands else own.within_horizon()
        self.asked, self.settings, self.own = asked, settings, own
        self.request = replace(
            own, requirements=(*own.requirements, *(each.requirement for each in asked.shorthands))
        )
        moves = counted_steps(self.request) * asked.mdp.transitions.nnz
        self.has_time = (
            moves > MOST_PRODUCT_TRANSITIONS or SECONDS_PER_INTERVAL * moves <= settings.clock.remaining
        )
        """Nothing can interrupt the writing out of the steps. A model past the limit is refused instead."""
        self.arena = arena_for(asked.mdp, self.request if self.has_time else LEAST_COST)
        self.risk = Term("reach", "forbidden", discounted=asked.discounted_risk)
        self.program: Program | None = None
        self.has_viable_pair = self.arena.is_running

    def solve(self) -> RobustLedger:
        objective = Aim(self.request.objective, -1 if self.request.maximises else 1)
        limits = list(map(Limit.of, self.request.requirements))
        if not self.has_time:
            (ledger := RobustLedger(objective, limits, self.settings.gap)).remark(
                "the time limit is too short to write out the steps"
            )
            return ledger
        search = RobustSearch(self.arena, self.request, objective, limits, self.settings).run()
        self.program, self.has_viable_pair = search.program, search.has_viable_pair
        return search.ledger

    def best_for(self, aim: Aim) -> RobustLedger:
        search = RobustSearch(self.arena, self.request, aim, [], replace(self.settings, named_solver=None))
        return search.run().ledger


def robust_solution(mdp: MDP, asked: Asked, settings: Settings) -> tuple[Solution, Program | None]:
    """Also returns what the solver found, if one was named."""
    posed = _Posed(asked, settings)
    return _solution(mdp, posed, posed.solve()), posed.program


def robust_safest(mdp: MDP, asked: Asked, settings: Settings) -> Solution:
    """`asked` bounds the risk by 1. Find the least risk, and then the least cost at that risk."""
    posed = _Posed(asked, settings)
    first = posed.best_for(Aim(posed.risk))
    limit = Requirement(posed.risk, "<=", min(first.upper, 1.0))
    posed.request = replace(posed.request, requirements=(limit,))
    ledger = posed.solve()
    if first.best is not None:
        ledger.offer(first.best)
    if not first.is_decided:
        ledger.withhold(*first.remarks, "it was not proven that no policy is safer")
    return _solution(mdp, posed, ledger, limit.limit if first.status is Status.OPTIMAL else None)


def _where(request: Request) -> str:
    return (
        "on one model within the intervals"
        if request.best_case
        else "against every model within the intervals"
    )


def _message(request: Request, ledger: RobustLedger) -> str:
    if ledger.status is Status.OPTIMAL and not ledger.bound_is_checked:
        return (
            f"The policy was checked {_where(request)}, and the solver's bound shows that none is better by "
            "more than the gap, among those that remember no more than the question needs."
        )
    if ledger.status is Status.OPTIMAL:
        end = (
            "and meets every limit"
            if request.objective == NOTHING
            else "and a checked bound shows that none is better by more than the gap"
        )
        return f"The policy was checked {_where(request)}, {end}."
    usual = (
        "no model was found on which the bound closes the gap"
        if ledger.best
        else "the limits hold together on each model that was tried"
    )
    happened = "; ".join(ledger.remarks) or usual
    advice = " Try a longer --time-limit." * ("time limit" in happened)
    advice += " The bound is the solver's, for policies without further memory." * (
        not ledger.bound_is_checked
    )
    if ledger.best is None:
        return f"No policy passed the check {_where(request)}, and nothing was proven: {happened}.{advice}"
    return f"The policy was checked {_where(request)}, but a better one may exist: {happened}.{advice}"


def _why_infeasible(asked: Asked, settings: Settings) -> Account:
    """Find the best that each limited measure can do alone."""
    with running(clock := replace(settings.clock, started=settings.clock.started + settings.clock.elapsed)):
        posed = _Posed(asked, replace(settings, clock=clock))
        limits = list(map(Limit.of, posed.request.requirements))
        alone = [posed.best_for(limit.aim) for limit in limits]
    where = "in any model" if posed.request.best_case else "in every model"
    figures = {
        limit: side.upper for limit, side in zip(limits, alone, strict=True) if side.status is Status.OPTIMAL
    }
    least = next((x for limit, x in figures.items() if limit.aim == Aim(posed.risk)), None)
    if not limits or any(side.status is Status.INFEASIBLE for side in alone):
        end = "stops" if posed.arena.must_stop else "reaches the set at which its total ends"
        return Account(
            f"No policy surely {end} {where} within the intervals. Try a --horizon or a discount.", None
        )
    for limit, best in figures.items():
        if not limit.holds(best):
            term, sense, asked_limit = limit.requirement
            what = "risk" if term == posed.risk else term
            return Account(
                f"No policy has {what} {sense} {asked_limit:.10g} {where} within the intervals. The nearest "
                f"limit that can be met is {limit.as_asked(best):.10g}.",
                least,
            )
    together = " and ".join(
        f"{term} {sense} {limit:.10g}" for term, sense, limit in posed.request.requirements
    )
    return Account(f"No policy meets {together} together, {where} within the intervals.", least)


def goal_of(request: Request) -> Goal:
    term = request.objective
    return Goal(
        str(term),
        -1 if request.maximises else 1,
        is_absent=term == NOTHING,
        is_probability=term.criterion == "reach",
    )


def rules_from(trial: Trial, arena: Arena) -> Rules:
    """`arena` is the question's. The trial's has the same states, and perhaps fewer pairs or transitions."""
    if trial.rules is not None:
        return trial.rules
    base, own = arena.memory.base, trial.arena
    policy = np.bincount(_places(own, arena), trial.policy, len(arena.owner)).astype(float)
    firsts = np.flatnonzero(np.diff(arena.owner, prepend=-1))
    policy[firsts[~own.is_running[arena.owner[firsts]]]] = 1  # no run gets there
    if not arena.is_product:
        return Rules.stationary(base, policy)
    return rules_of(Question(arena.model(arena.nominal), Measure(policy), memory=arena.memory), policy)


def _hardest(posed: _Posed, ledger: RobustLedger) -> Hardest:
    """The model behind the bound, for a certificate. The search has dropped the pairs that are not viable.

    So that a dual can rule those out too, nature heads there for the states that have no viable pair.
    """
    arena, witness, asked = posed.arena, ledger.witness, posed.asked
    chances = arena.intervals.reply((arena.is_running & ~posed.has_viable_pair)[arena.successor] * 1.0)
    is_plain = arena.intervals.sums((arena.is_running & ~posed.has_viable_pair)[arena.successor]) == 0
    chances = np.where(is_plain[arena.intervals.row], arena.nominal, chances)
    multipliers = np.array([0.0, *(float(limit.most == 0) for limit in ledger.limits)])
    if witness is not None:
        chances[arena.intervals.entries_of(_places(witness.arena, arena))] = witness.chances
        multipliers = np.array(
            [
                witness.weight,
                *(witness.prices.get(limit, _PROHIBITIVE * (limit.most == 0)) for limit in ledger.limits),
            ]
        )
    own, (entries, firsts) = asked.mdp.transitions.data.copy(), np.unique(arena.entry, return_index=True)
    own[entries] = chances[firsts]
    limits = posed.request.requirements[len(posed.own.requirements) :]
    shorthands = tuple(
        each._replace(requirement=limit) for each, limit in zip(asked.shorthands, limits, strict=True)
    )
    return Hardest(replace(asked, shorthands=shorthands), own, witness.steps if witness else 0, multipliers)


def _places(part: Arena, whole: Arena) -> Ints:
    """The position of each pair of a part."""
    pairs = len(whole.memory.base.cost)
    return np.asarray(
        np.searchsorted(whole.owner * pairs + whole.memory.pair, part.owner * pairs + part.memory.pair)
    )


def _solution(mdp: MDP, posed: _Posed, ledger: RobustLedger, least_risk: float | None = None) -> Solution:
    postpone(math.inf)  # a policy that has passed its check must not be lost to the deadline
    explain: Callable[[], Account] = partial(Account, _message(posed.request, ledger), least_risk)
    if ledger.status is Status.INFEASIBLE:
        explain = partial(_why_infeasible, posed.asked, posed.settings.for_side_question("auto"))
    asked, request, trial, base = posed.asked, posed.request, ledger.best, posed.asked.mdp
    goal = goal_of(request)
    names = [
        *posed.own.names([each.name for each in asked.shorthands]),
        *(each.name for each in asked.shorthands),
    ]
    kinds = [*(Kind.ASKED for _ in posed.own.requirements), *(each.kind for each in asked.shorthands)]
    nothing, limits = (
        Measure(np.zeros(len(base.cost)), np.zeros(len(base.states))),
        list(map(Limit.of, request.requirements)),
    )
    stated = tuple(
        Constraint(name, nothing, 0.0, kind, negated=r.sense == ">=", term=r.term).at(r.limit)
        for name, kind, r in zip(names, kinds, request.requirements, strict=True)
    )
    rules = checked = None
    remembers = posed.arena.is_product or not posed.arena.must_stop
    if trial is not None:
        rules = rules_from(trial, posed.arena)
        require_within_step_limit(rules, request.horizon)
        # With memory, a `Solution` works these out from the rules once they are wanted.
        play = Play(rules, request.horizon)
        probabilities: Floats = np.zeros(0)
        visits = probabilities
        if not remembers:
            probabilities, visits = played.mean_probabilities(play), played.shown_visits(play, ())
        checked = CheckedPolicy(probabilities, visits, [], None, 0.0)
    question = Question(
        base,
        nothing,
        stated,
        goal=goal,
        request=None if posed.own == LEAST_COST else posed.own,
        memory=Memory.none(base) if remembers else None,
        horizon=request.horizon,
        discounted_risk=asked.discounted_risk,
    )
    rows = tuple(
        ConstraintRow(
            c.title,
            limit.requirement.sense,
            None if trial is None else limit.as_asked(trial.worst(limit.aim).value),
            limit.requirement.limit,
            None,
            None if trial is None else True,
        )
        for c, limit in zip(stated, limits, strict=True)
    )
    bound = None if goal.is_absent or not math.isfinite(ledger.bound) else goal.reported(ledger.bound)
    return Solution(
        status=Status.FEASIBLE if goal.is_absent and trial else ledger.status,
        objective=None if trial is None or goal.is_absent else tables.finite(goal.reported(ledger.upper)),
        bound=bound,
        lower_bound=bound if goal.is_cost else None,
        bound_is_checked=None if bound is None else ledger.bound_is_checked,
        price=None,
        max_risk=next((c.limit for c in stated if c.kind is Kind.RISK), None),
        method="best-case" if request.best_case else "robust",
        solver=posed.program and posed.settings.solver.name,
        seconds=posed.settings.clock.elapsed,
        notes=model_notes(question),
        mdp=mdp,
        _explain=explain,
        _question=question,
        _checked=checked,
        _budgets={
            c.name: {"used": row.value, "limit": c.limit, "price": None}
            for c, row in zip(stated, rows, strict=True)
            if c.kind is Kind.BUDGET
        },
        _constraints=rows,
        _rules=rules,
        _hardest=_hardest(posed, ledger),
        _worst=None if trial is None or rules is None else WorstCases(trial, rules, request, posed.risk),
    )
