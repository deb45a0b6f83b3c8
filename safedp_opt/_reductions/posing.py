"""From the arguments of a verb to a question, on a model with the memory that it needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._model.asking import ask
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_STAGES
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Constraint, Goal, Kind, Measure, Question
from safedp_opt._model.request import Request, amounts_named, request_of, set_named
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions import remember, settle, unroll


def pose(
    model: MDP,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: Any = None,
    may_run_forever: bool = False,
    **bounds: Any,
) -> Question:
    """`bounds` are the arguments of `ask`."""
    return lay_out(model, request_of(minimize, maximize, subject_to, horizon, may_run_forever), **bounds)


def lay_out(model: MDP, request: Request, **bounds: Any) -> Question:
    plain = ask(model, needs_cost=request == Request(), **bounds)
    if request == Request():
        return plain
    layout = _Layout(plain, request)
    names = request.names([c.name for c in plain.constraints])
    asked = [
        c for name, r in zip(names, request.requirements, strict=True) for c in layout.constraints(name, r)
    ]
    objective, sign = layout.measure(request.objective), -1 if request.maximises else 1
    constant = 0.0 if objective.initial is None else float(layout.mdp.start @ objective.initial)
    question = replace(
        plain,
        mdp=layout.mdp,
        objective=(objective if sign > 0 else -objective).accrued,
        constraints=(*asked, *map(layout.carried_over, plain.constraints)),
        goal=Goal(str(request.objective), sign, constant),
        memory=layout.memory,
        horizon=request.horizon,
        discount=plain.mdp.discount if layout.counts_steps else 1.0,
    )
    if layout.counts_steps and request.horizon is None:
        question = unroll.apply(question)
    if request.horizon is not None:
        _check_stages(question, request.horizon)
    elif question.mdp.discount == 1 and (
        request.may_run_forever or request.has_averages or model.discount < 1
    ):
        question = settle.apply(question)
    if (question.memory or question.horizon) and (plain.relative is not None or plain.guarded.size):
        option = "--relative" if plain.relative is not None else "--safe-from or --everywhere"
        raise ModelError(
            f"{option} is not combined with a policy that needs memory, as it does for --horizon, "
            "average(...), --may-run-forever, or reach(...) of a set that can be left. Use --max-risk alone."
        )
    return question


def _check_stages(question: Question, horizon: int) -> None:
    if (stages := horizon * len(question.start)) > MOST_STAGES:
        raise ModelError(
            f"{horizon:,} steps of {len(question.start):,} states, with the sets seen, are "
            f"{stages:,} in all, "
            f"over the limit of {MOST_STAGES:,}. Use a shorter horizon or a smaller model."
        )


class _Layout:
    """The measures of a request, on the model paired with the sets that it must remember."""

    def __init__(self, plain: Question, request: Request) -> None:
        self.base, self.horizon = plain.mdp, request.horizon
        reaches = [term.name for term in request.terms if term.criterion == "reach"]
        self.sets = {str(name): set_named(self.base, name) for name in reaches}
        leavable = {name: mask for name, mask in self.sets.items() if remember.needs_bit(self.base, mask)}
        self.mdp: Indexed = self.base
        self.memory: Memory | None = None
        if leavable:
            self.mdp, self.memory = remember.apply(self.base, leavable)
        self._way = self.memory or Memory.none(self.base)
        totals = bool(plain.constraints) or any(term.criterion == "total" for term in request.terms)
        undiscounted = any(term.criterion != "total" for term in request.terms)
        self.counts_steps = self.base.discount < 1 and totals and (undiscounted or self.horizon is not None)
        """Whether the discount falls on some measures only, or meets a horizon. It then leaves the model."""
        if self.base.discount < 1 and (undiscounted or self.horizon is not None):
            self.mdp, self.memory = replace(self.mdp, discount=1.0), self._way

    def _total(self, amounts: Floats, **parts: Any) -> Measure:
        amounts = amounts[self._way.pair]
        if self.counts_steps:
            return Measure(np.zeros(len(amounts)), discounted=amounts, **parts)
        return Measure(amounts, **parts)

    def _inside(self, name: object) -> Mask:
        """The states that show that the set has been entered."""
        way = self._way
        if way.seen is not None and str(name) in way.sets:
            return np.asarray(way.seen >> way.sets.index(str(name)) & 1 > 0)
        return self.sets[str(name)][way.state]

    def _chance(self, states: Mask, inside: Mask) -> Floats:
        """By pair: of moving to `states` from outside the set."""
        return np.asarray((self.mdp.transitions @ states.astype(float)) * ~inside[self.mdp.pair_state])

    def measure(self, term: Term) -> Measure:
        base, mdp = self.base, self.mdp
        if term.criterion == "reach":
            inside = self._inside(term.name)
            stops = not (inside & mdp.is_transient).any()
            return Measure(self._chance(inside, inside), inside.astype(float), inside if stops else None)
        amounts = amounts_named(base, term.name)
        if term.criterion == "average":
            return Measure(np.zeros(len(mdp.cost)), rates=amounts[self._way.pair])
        if term.name != "cost" or not base.terminal_cost.any():
            return self._total(amounts)
        last = None
        if self.horizon is not None:
            last = base.discount**self.horizon * (mdp.transitions @ (mdp.terminal_cost * mdp.is_transient))
        return self._total(base.charged_cost, initial=mdp.terminal_cost * ~mdp.is_transient, last=last)

    def _miss(self, name: object) -> Measure:
        """One minus `reach`. It never falls, so that a limit of one on `reach` is met on the graph."""
        inside, running = self._inside(name), self.mdp.is_transient
        ended, last = (
            ~inside & ~running,
            None if self.horizon is None else self._chance(~inside & running, inside),
        )
        return Measure(self._chance(ended, inside), ended.astype(float), last=last, staying=~inside * 1.0)

    def constraints(self, name: str, requirement: Requirement) -> list[Constraint]:
        term, sense, limit = requirement
        upper = Constraint(name, self.measure(term), limit, Kind.ASKED, two_sided=sense == "==")
        if sense == "<=":
            return [upper]
        # The tolerance is relative, so the smaller of a probability and its complement is limited.
        misses = term.criterion == "reach" and limit >= 0.5
        measure = self._miss(term.name) if misses else -upper.measure
        lower = replace(upper, measure=measure, negated=True, offset=float(misses)).at(limit)
        return [lower] if sense == ">=" else [upper, lower]

    def carried_over(self, bound: Constraint) -> Constraint:
        """A risk bound or a budget."""
        measure, state = bound.measure, self._way.state
        initial = None if measure.initial is None else measure.initial[state]
        entering = None if measure.entering is None or self.counts_steps else measure.entering[state]
        return replace(bound, measure=self._total(measure.amounts, initial=initial, entering=entering))
