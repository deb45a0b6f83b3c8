"""From the arguments of a public function to a question, on a model with the memory that it needs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._model.asking import Asked, ask
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_STAGES
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.question import Constraint, Goal, Kind, Measure, Question
from safedp_opt._model.request import (
    LEAST_COST,
    NOTHING,
    Request,
    amounts_named,
    check_reached_sets,
    set_named,
)
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions import remember, settle, unroll
from safedp_opt._reductions.escape import with_escape


def pose(model: MDP, request: Request, seconds: float = math.inf, **bounds: Any) -> Question:
    """`bounds` are the arguments of `ask`. Given few `seconds`, it may come back as `unrolling_timed_out`."""
    refuse_open_choices(asked := ask(model, request, **bounds))
    return lay_out(asked, seconds)


def pose_without_limits(model: MDP, discounted_risk: bool, seconds: float) -> Question:
    """The question of least cost, on a model that has the memory which a risk bound would need."""
    bounded = ask(model, max_risk=1, discounted_risk=discounted_risk)
    refuse_open_choices(replace(bounded, shorthands=()))
    return replace(lay_out(bounded, seconds), constraints=())


def lay_out(asked: Asked, seconds: float = math.inf) -> Question:
    """Turn each named measure into amounts, on the model paired with the memory that a policy needs."""
    base, is_default = asked.mdp, asked.request == LEAST_COST
    check_reached_sets(base, asked.request.terms)
    request = with_own_units(base, asked.request)
    request = (request if asked.shorthands else request.within_horizon()).with_reach_constraints()
    layout = _Layout(base, replace(asked, request=request).terms, request.horizon)

    constraints = []
    names = request.names([shorthand.name for shorthand in asked.shorthands])
    named = [
        (name, Kind.ASKED, requirement) for name, requirement in zip(names, request.requirements, strict=True)
    ]
    for name, kind, requirement in [*named, *asked.shorthands]:
        is_per_state = kind is Kind.RISK and asked.guarded.size > 0
        constraints += [
            replace(c, kind=kind, per_state=is_per_state) for c in layout.constraints(name, requirement)
        ]

    term, sign = request.objective, -1 if request.maximises else 1
    objective = layout.measure(NOTHING if is_default and base.cost_fault else term)
    constant = 0.0 if objective.initial is None else float(layout.mdp.start @ objective.initial)
    question = Question(
        layout.mdp,
        (objective if sign > 0 else -objective).without_initial,
        tuple(constraints),
        asked.relative,
        asked.deterministic,
        asked.guarded,
        goal=Goal(
            str(term), sign, constant, is_absent=term == NOTHING, is_probability=term.criterion == "reach"
        ),
        request=None if is_default and layout.memory is None else request,
        memory=layout.memory,
        horizon=request.horizon,
        discount=base.discount if layout.counts_steps else 1.0,
        discounted_risk=asked.discounted_risk,
    )
    has_step_bounds = request.horizon is None and any(term.within for term in request.terms)
    if has_step_bounds or (question.is_partly_discounted and not _suits_induction(question, request)):
        question = unroll.apply(question, seconds)
    goes_on = request.may_run_forever or request.has_averages or base.discount < 1
    if request.horizon is not None:
        _check_stages(question, request.horizon)
    elif goes_on and question.mdp.discount == 1 and not question.unrolling_timed_out:
        recurrent = settle.recurrent_pairs(question, request.may_earn_forever)
        settled = settle.apply(question, recurrent)
        question = with_escape(question, recurrent, settled, request) if request.may_earn_forever else settled
    remembers = question.memory or question.horizon or question.unrolling_timed_out
    if remembers and (asked.relative is not None or asked.guarded.size):
        option = "--relative" if asked.relative is not None else "--safe-from or --everywhere"
        raise ModelError(
            f"{option} is not combined with a policy that needs memory, as it does for --horizon, "
            "--property, average(...), --may-run-forever, or reach(...) of a set that can be left. "
            "Use --max-risk alone."
        )
    return question


def _suits_induction(question: Question, request: Request) -> bool:
    """Whether a partly discounted question needs no unrolling, since its tail has probabilities alone."""
    is_general = request.has_averages or request.may_earn_forever or question.deterministic
    return question.discount > 0 and not is_general


def unrolled(question: Question, seconds: float = math.inf) -> Question:
    """The same question on a model that counts the steps itself, as an LP needs it."""
    if question.unrolling_timed_out or not question.counts_steps:
        return question
    if question.horizon is not None:
        return unroll.apply(question, seconds)
    product = unroll.apply(settle.invert(question), seconds)
    if product.unrolling_timed_out:
        return product
    return settle.apply(product, settle.recurrent_pairs(product, may_earn=False))


def model_of_risk(question: Question) -> Indexed:
    """The model on which the question's risk is a total until stopping. Its first states are the user's.

    Beside a discount a policy need not stop, so for the plain probability it gets the choice to settle.
    """
    mdp = question.user_model
    if mdp.discount == 1 or question.discounted_risk:
        return mdp
    undiscounted = Question(replace(mdp, discount=1.0), Measure.risk(mdp))
    return settle.apply(undiscounted, settle.recurrent_pairs(undiscounted, may_earn=False)).mdp


def _check_stages(question: Question, horizon: int) -> None:
    if (stages := horizon * len(question.start)) > MOST_STAGES:
        raise ModelError(
            f"{horizon:,} steps of {len(question.start):,} states, with the sets seen, are "
            f"{stages:,} in all, "
            f"over the limit of {MOST_STAGES:,}. Use a shorter horizon or a smaller model."
        )


class _Layout:
    """The measures of a request, on the model paired with the sets that it must remember."""

    def __init__(self, base: Indexed, terms: list[Term], horizon: int | None) -> None:
        self.base, self.horizon = base, horizon
        stopping_set = [term.stopping_set for term in terms if term.stopping_set is not None]
        self.sets = {str(name): set_named(self.base, name) for name in stopping_set}
        leavable = {name: mask for name, mask in self.sets.items() if remember.can_be_left(self.base, mask)}
        self.mdp: Indexed = self.base
        self.memory: Memory | None = None
        if leavable:
            self.mdp, self.memory = remember.apply(self.base, leavable)
        self._to_base = self.memory or Memory.none(self.base)

        is_discounted = [term.criterion == "total" or term.discounted for term in terms]
        loses_discount = base.discount < 1 and (not all(is_discounted) or horizon is not None)
        self.counts_steps = loses_discount and any(is_discounted)
        """Whether each step has a weight: the discount falls on some measures only, or meets a horizon."""
        if loses_discount:
            self.mdp, self.memory = replace(self.mdp, discount=1.0), self._to_base

    def _total(self, amounts: Floats, **parts: Any) -> Measure:
        amounts = amounts[self._to_base.pair]
        if self.counts_steps:
            return Measure(np.zeros(len(amounts)), discounted=amounts, **parts)
        return Measure(amounts, **parts)

    def _inside(self, name: object) -> Mask:
        """The states that show that the set has been entered."""
        way = self._to_base
        if way.seen is not None and str(name) in way.sets:
            return np.asarray(way.seen >> way.sets.index(str(name)) & 1 > 0)
        return self.sets[str(name)][way.state]

    def _chance(self, states: Mask, inside: Mask) -> Floats:
        """By pair: of moving to `states` from outside the set."""
        return np.asarray(self.mdp.expected(states) * ~inside[self.mdp.pair_state])

    def _outcome(self, term: Term) -> tuple[Mask, Mask]:
        """The states that show that a `reach` is decided, and those of them that decide it in its favour."""
        inside = self._inside(term.stopping_set)
        return inside, inside & set_named(self.base, term.name)[self._to_base.state] if term.until else inside

    def measure(self, term: Term) -> Measure:
        return replace(self._without_step_limit(term), steps=term.within)

    def _without_step_limit(self, term: Term) -> Measure:
        base, mdp = self.base, self.mdp
        if term.criterion == "reach":
            return self._miss(term) if term.missed else self._reach(term)
        amounts = amounts_named(base, term.name)
        if term.criterion == "average":
            return Measure(np.zeros(len(mdp.cost)), rates=amounts[self._to_base.pair])
        total = self._total(amounts)
        if term.name == "cost" and base.terminal_cost.any():
            last, steps = None, self.horizon or term.within
            if steps is not None:
                last = base.discount**steps * mdp.expected(mdp.terminal_cost * mdp.is_running)
            total = self._total(base.charged_cost, initial=mdp.terminal_cost * ~mdp.is_running, last=last)
        if term.until is None:
            return total
        return replace(total, amounts=total.amounts * ~self._inside(term.until)[mdp.pair_state])

    def _reach(self, term: Term) -> Measure:
        inside, hit = self._outcome(term)
        if term.discounted and self.counts_steps:
            return Measure(
                np.zeros(len(self.mdp.cost)), hit.astype(float), discounted=self._chance(hit, inside)
            )
        stops = not (inside & self.mdp.is_running).any() and term.within is None
        return Measure(self._chance(hit, inside), hit.astype(float), hit if stops else None)

    def _miss(self, term: Term) -> Measure:
        """One minus `reach`. It never falls, so that a limit of one on `reach` is met on the graph."""
        (inside, hit), running = self._outcome(term), self.mdp.is_running
        ended = ~hit & (inside | ~running)
        missed = Measure(self._chance(ended, inside), ended.astype(float))
        if self.horizon is None and term.within is None:
            return replace(missed, on_settling=~inside * 1.0)
        return replace(missed, last=self._chance(~inside & running, inside))

    def constraints(self, name: str, requirement: Requirement) -> list[Constraint]:
        term, sense, limit = requirement
        upper = Constraint(name, self.measure(term), limit, two_sided=sense == "==", term=term)
        if sense == "<=":
            return [upper]
        # The tolerance is relative, so the smaller of a probability and its complement is limited.
        misses = term.criterion == "reach" and limit >= 0.5
        measure = self.measure(term._replace(missed=not term.missed)) if misses else -upper.measure
        lower = replace(upper, measure=measure, negated=True, offset=float(misses)).at(limit)
        return [lower] if sense == ">=" else [upper, lower]
