"""`solve` and `safest` on an interval model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api.explain import model_notes
from safedp_opt._api.robust_messages import message_of, why_infeasible
from safedp_opt._api.robust_question import Posed, goal_of
from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._checks.gap import Status
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._markov.arena import Aim, Arena
from safedp_opt._markov.deadline import postpone
from safedp_opt._markov.playing import Play
from safedp_opt._methods.robust.globally import Program
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Requirement
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Constraint, Kind, Measure, Question
from safedp_opt._model.request import LEAST_COST
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.recall import rules_of
from safedp_opt._results import played, tables
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.solution import Account, Solution
from safedp_opt._results.worst_cases import Hardest, WorstCases

_PROHIBITIVE = 1e30
"""The search meets a limit of zero by dropping pairs. A dual has to price them out instead."""


def robust_solution(mdp: MDP, asked: Asked, settings: Settings) -> tuple[Solution, Program | None]:
    """Also returns what the solver found, if one was named."""
    posed = Posed(asked, settings)
    return _solution(mdp, posed, posed.solve()), posed.program


def robust_safest(mdp: MDP, asked: Asked, settings: Settings) -> Solution:
    """`asked` bounds the risk by 1. Find the least risk, and then the least cost at that risk."""
    posed = Posed(asked, settings)
    first = posed.best_for(Aim(posed.risk))
    limit = Requirement(posed.risk, "<=", min(first.upper, 1.0))
    posed.request = replace(posed.request, requirements=(limit,))
    ledger = posed.solve()
    if first.best is not None:
        ledger.offer(first.best)
    if not first.is_decided:
        ledger.withhold(*first.remarks, "it was not proven that no policy is safer")
    return _solution(mdp, posed, ledger, limit.limit if first.status is Status.OPTIMAL else None)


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


def _hardest(posed: Posed, ledger: RobustLedger) -> Hardest:
    """The model behind the bound, for a certificate. The search has dropped the pairs that are not viable.

    So that a dual can rule those out too, nature heads there for the states that have no viable pair.
    """
    arena, witness, asked = posed.arena, ledger.witness, posed.asked
    chances = arena.intervals.reply((arena.is_running & ~posed.has_viable_pair)[arena.successor] * 1.0)
    is_plain = arena.intervals.sums((arena.is_running & ~posed.has_viable_pair)[arena.successor]) == 0
    chances = np.where(is_plain[arena.intervals.row], arena.nominal, chances)
    multipliers = np.array(
        [ledger.best is not None, *(_PROHIBITIVE * (limit.most == 0) for limit in ledger.limits)], dtype=float
    )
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


def _solution(mdp: MDP, posed: Posed, ledger: RobustLedger, least_risk: float | None = None) -> Solution:
    postpone(math.inf)  # a policy that has passed its check must not be lost to the deadline
    explain: Callable[[], Account] = partial(Account, message_of(posed.request, ledger), least_risk)
    if ledger.status is Status.INFEASIBLE:
        explain = partial(why_infeasible, posed.asked, posed.settings.for_side_question("auto"))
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
        _notes=model_notes(question),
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
