"""Time expansion: pair each state with the step, so that a horizon or a discount is part of the model."""

import math
from dataclasses import replace

import numpy as np

from safedp_opt._checks.horizon import one_step
from safedp_opt._markov import graph
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ranges
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS, MOST_STAGES
from safedp_opt._model.memory import Memory, check_product
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.sums import Pairwise, stopping_chance
from safedp_opt._model.types import Floats, Mask, sp
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import SECONDS_PER_PAIRED_MOVE


def apply(question: Question, seconds: float = math.inf) -> Question:
    """Return the question on the time-expanded model, which has one layer of states for each step up to T.

    With a horizon, layer T ends the run. Otherwise it keeps the model's cycles and stands for all later
    steps, and the discounted amounts c are left out of it. Entering it is charged their lower bound γ^T
    min(c, 0) / (1 − γ), and the distance to their upper bound is the measure's `tail_error`.

    If building the product would take longer than `seconds`, the question is returned unchanged but for
    `unrolling_timed_out`.
    """
    mdp, has_horizon = question.mdp, question.horizon is not None
    steps = question.horizon or max(_effective_horizon(question), *(m.steps or 0 for m in question.measures))
    whole = one_step(question)
    occurs, moves = _reachable_by_step(question, whole, steps)
    if SECONDS_PER_PAIRED_MOVE * moves > seconds:
        return replace(question, unrolling_timed_out=True)
    step, state = np.nonzero(occurs)
    running = mdp.is_running[state] & ~(has_horizon & (step == steps))
    pairs = ranges(whole.first, state[running])
    owner = np.repeat(np.flatnonzero(running), np.diff(whole.first)[state[running]])
    rows, when = mdp.transitions[pairs], step[owner]
    later = np.repeat(np.minimum(when + 1, steps) * whole.size, np.diff(rows.indptr)) + rows.indices
    columns = (np.cumsum(occurs, dtype=np.int32) - 1)[later]
    transitions = sp.csr_array((rows.data, columns, rows.indptr), shape=(len(pairs), len(state)))
    memory = replace(
        (question.memory or Memory.none(mdp)).select(state, pairs), step=step, horizon=question.horizon
    )
    product = memory.model(transitions, owner, running, mdp.start[state] * (step == 0))
    weights, is_last = question.discount**when, when == steps - 1
    tail = question.discount**steps / (stopping_chance(question.discount) or 1)
    into_tail = is_last * (Pairwise(transitions) @ running) * tail
    limited_to_zero = [
        c.measure
        for c in question.constraints
        if not question.right_hand_side(c)[0] and c.measure.is_nonnegative
    ]

    def unrolled(measure: Measure) -> Measure:
        amounts, tail_error = measure.amounts[pairs] * (when < (measure.steps or math.inf)), None
        if measure.last is not None:
            amounts += (when == (measure.steps or steps) - 1) * measure.last[pairs]
        if (discounted := measure.discounted) is not None:
            # A limit of zero rules out a positive amount at any step, so the last layer keeps the amounts.
            kept = has_horizon or any(measure is other for other in limited_to_zero)
            amounts += np.where(
                kept | (when < steps), _discount_amounts(weights, discounted[pairs], question), 0
            )
            if not kept:
                amounts += into_tail * discounted.min(initial=0)
                tail_error = into_tail * (discounted.max(initial=0) - discounted.min(initial=0))
        by_state = {name: getattr(measure, name) for name in ("initial", "entering", "on_settling")}
        return Measure(
            amounts,
            rates=None if measure.rates is None else measure.rates[pairs],
            tail_error=tail_error,
            **{name: None if part is None else part[state] for name, part in by_state.items()},
        )

    product = replace(product, discount=1.0)
    return question.with_measures(unrolled, mdp=product, memory=memory, horizon=None, discount=1.0)


def _discount_amounts(weights: Floats, amounts: Floats, question: Question) -> Floats:
    """Multiply by the weights. A positive amount never underflows, so it still violates a limit of zero."""
    weighted = weights * amounts
    lost = (weighted == 0) & (amounts > 0) & (question.discount > 0)
    return np.where(lost, np.finfo(float).tiny, weighted)


def _effective_horizon(question: Question) -> int:
    """Return a number of steps after which the remaining discounted total is below the rounding error."""
    steps, discount = 1, question.discount
    for measure, limit in [(question.objective, 0.0), *((c.measure, c.limit) for c in question.constraints)]:
        if discount and measure.discounted is not None and (sizes := np.abs(measure.discounted)).any():
            scale = min(abs(limit) or math.inf, sizes[sizes > 0].min())
            share = math.log(NOISE / 2 * (1 - discount)) + math.log(scale) - math.log(sizes.max())
            steps = max(steps, math.ceil(share / math.log(discount)))
    return steps


def _reachable_by_step(question: Question, whole: Process, steps: int) -> tuple[Mask, float]:
    """Return which states are reachable at each step, as (steps + 1, states), and the number of transitions.

    Raises `ModelError` if the product would be too large, before it is built.
    """
    mdp: Indexed = question.mdp
    if question.horizon is None and question.discount == 1:
        cause = f"counting {steps:,} steps for some measures only"
        remedy = "Give every measure the same bound on the steps, or smaller ones."
    elif question.horizon is None:
        cause = f"a discount of {question.discount:g} beside a probability or an average, in {steps:,} steps,"
        remedy = (
            "Give a --horizon, or lower the discount. Beside probabilities alone, --method lagrangian "
            "without --deterministic or --property does not write out the steps. To bound the discounted "
            "risk in place of the probability, pass --discounted-risk with --max-risk."
        )
    else:
        cause = f"writing out {steps:,} steps, for an LP or a pure policy,"
        remedy = "Use --method lagrangian without --deterministic, or a shorter horizon."
    check_product(math.inf if steps * whole.size > 4 * MOST_STAGES else 0, cause, remedy)
    occurs, lengths = (
        np.zeros((steps + 1, whole.size), dtype=bool),
        whole.per_state(np.diff(whole.moves.indptr)),
    )
    occurs[0], transitions = mdp.start > 0, 0.0
    for step in range(steps):
        occurs[step + 1] = whole.incoming @ occurs[step][whole.owner] > 0
        if (transitions := transitions + lengths @ occurs[step]) > MOST_PRODUCT_TRANSITIONS:
            break
        if np.array_equal(occurs[step + 1], occurs[step]):
            occurs[step + 1 :] = occurs[step]
            transitions += (steps - 1 - step) * (lengths @ occurs[step])
            break
    check_product(transitions, cause, remedy)
    if question.horizon is None:
        occurs[steps] = graph.reachable(whole, np.flatnonzero(occurs[steps]))
    return occurs, float(transitions)
