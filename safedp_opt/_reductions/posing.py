"""From the arguments of a public function to a question, on a model with the memory that it needs."""

import math
from dataclasses import replace
from typing import Any

from safedp_opt._markov.counting import Counting, Product, TooLarge
from safedp_opt._model.asking import Asked, ask
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import Grids, with_top
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_STAGES, MOST_TOTALS
from safedp_opt._model.mdp import MDP
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.question import Goal, Kind, Measure, Question
from safedp_opt._model.request import (
    LEAST_COST,
    NOTHING,
    Request,
    check_reached_sets,
)
from safedp_opt._reductions import settle, unroll
from safedp_opt._reductions.escape import with_escape
from safedp_opt._reductions.layout import Layout, with_sets


def pose(model: MDP, request: Request, seconds: float = math.inf, **bounds: Any) -> Question:
    """`bounds` are the arguments of `ask`. Given few `seconds`, it may come back as `unrolling_timed_out`."""
    refuse_open_choices(asked := ask(model, request, **bounds))
    return lay_out(asked, seconds)


def pose_without_limits(model: MDP, discounted_risk: bool, seconds: float) -> Question:
    """The question of least cost, on a model that has the memory which a risk bound would need."""
    bounded = ask(model, max_risk=1, discounted_risk=discounted_risk)
    refuse_open_choices(replace(bounded, shorthands=()))
    return replace(lay_out(bounded, seconds), constraints=())


def lay_out(asked: Asked, seconds: float = math.inf, product: Product | None = None) -> Question:
    """Turn each named measure into amounts, on the model paired with the memory that a policy needs.

    For a tail, that is a `product` with the totals so far: by default the whole one, without rounding.
    """
    base, is_default = asked.mdp, asked.request == LEAST_COST
    check_reached_sets(base, asked.request.terms)
    request = with_own_units(base, asked.request)
    request = (request if asked.shorthands else request.within_horizon()).with_reach_constraints()
    if product is None and request.tails:
        product = _exact_product(replace(asked, request=request))
    layout = Layout(base, replace(asked, request=request).terms, request.horizon, product)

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
            "--property, average(...), a tail, --may-run-forever, or reach(...) of a set that can be left. "
            "Use --max-risk alone."
        )
    return question


def counting_of(asked: Asked) -> Counting:
    """The model with the sets that it must remember, and the request's counters, which go just far enough."""
    counters = [with_top(counter, asked.request.tails) for counter in asked.request.counters]
    return Counting.on(*with_sets(asked.mdp, asked.terms), counters)


def _exact_product(asked: Asked) -> Product:
    """For the functions that need the question as one LP."""
    remedy = "Use solve, evaluate or sweep, which take it."
    for term in asked.request.tails:
        if term.criterion == "cvar":
            raise ModelError(f"{term} takes an LP for each threshold, and is no single LP. {remedy}")
    if not (grids := Grids(asked.mdp, asked.request.tails)).fits(grids.exact):
        raise ModelError(
            f"{asked.request.tails[0]} is no single LP here: to count its total exactly takes more than the "
            f"limit of {grids.most:,} transitions or {MOST_TOTALS:,} totals. {remedy}"
        )
    try:
        return counting_of(replace(asked, request=replace(asked.request, counters=grids.exact))).whole()
    except TooLarge:
        raise ModelError(
            f"with the sets of reach(...), the totals are too many for one LP. {remedy}"
        ) from None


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
