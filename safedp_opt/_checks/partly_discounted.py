"""The checks after the counted steps, for discounted totals beside undiscounted probabilities.

Split the λ-weighted total at any step T. From there on, the undiscounted part is at least a potential l that
`duals.py` checks. The discounted amounts c add at least γ^T·min(c, 0) / (1 − γ), whatever the policy does.
The sum of the two is a terminal value, from which backward induction gives a bound at step 0.

A policy that stays in an end component for ever says so by the action that *settles*, which takes no step and
changes only its memory. Whether it says so early or late changes nothing on the user's model. So it is enough
to consider the policies that do not settle before step T.
"""

import numpy as np

from safedp_opt._checks.duals import Dual, proven_potential
from safedp_opt._checks.horizon import FiniteHorizon, NoPolicy, Step, one_step
from safedp_opt._checks.limits import Accrued
from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph
from safedp_opt._markov.process import Process, whole_process
from safedp_opt._markov.sparse import by_entry, with_data
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.sums import stopping_chance
from safedp_opt._model.types import Floats, Mask
from safedp_opt._tolerances import ACCURACY, ROUNDING


def takes_a_step(question: Question) -> Mask:
    """Mark all pairs but those that settle."""
    assert question.memory is not None
    return question.memory.pair >= 0


def first_steps(scope: Scope, steps: int) -> FiniteHorizon:
    """The first `steps` steps as a finite horizon, in which no policy settles."""
    question = scope.question
    is_barred = ~(scope.usable & takes_a_step(question))
    barred = Measure(is_barred.astype(float)) if is_barred.any() else None
    return FiniteHorizon(one_step(question), steps, question.discount, question.measures, barred)


def discounted_range(question: Question) -> tuple[Floats, Floats]:
    """The least and the most that the discounted amounts of each measure can add up to in a whole run."""
    amounts = [np.zeros(0) if m.discounted is None else m.discounted for m in question.measures]
    least, most = np.array([(c.min(initial=0), c.max(initial=0)) for c in amounts]).T
    return least / stopping_chance(question.discount), most / stopping_chance(question.discount)


def terminal_values(scope: Scope, dual: Dual) -> Floats:
    """Return a lower bound on the λ-weighted total from step `dual.steps` on, for each state."""
    question = scope.question
    floor = question.discount**dual.steps * float(dual.multipliers @ discounted_range(question)[0])
    floor *= 1 + ROUNDING * (1 + dual.steps)  # the rounding of γ counts at each step
    return np.asarray(proven_potential(scope, dual) + floor * question.mdp.is_running)


def tail_totals(question: Question, step: Step, weight: float, gap: float) -> tuple[list[Accrued], Mask]:
    """Evaluate the stationary policy that begins with `step`, where discounted amounts have this `weight`.

    Returns each measure's total from there on, and whether a nonzero amount of it can occur. Raises
    `NoPolicy` unless the policy surely stops or settles.
    """
    whole, probabilities = whole_process(question.mdp), step.probabilities
    reached = graph.reachable(whole.select(probabilities > 0), whole.owner[step.occurs])
    start, depth = whole.per_state(step.flow), int(reached.sum())
    is_signed = any(measure.has_both_signs for measure in question.measures)
    accuracy = ROUNDING if is_signed else min(ACCURACY, gap / 10)

    def flow_on(process: Process, is_inside: Mask) -> Floats:
        used, pairs = process.restrict(states := np.flatnonzero(is_inside), probabilities > 0)
        if not graph.can_exit(used).all():
            raise NoPolicy
        visits = VerifiedGreen(used.chain(probabilities[pairs]), accuracy).visits(start[states])
        return np.bincount(pairs, visits[used.owner] * probabilities[pairs], whole.pairs).astype(float)

    # A discount is a probability of stopping, at each pair that takes a step.
    stopping = stopping_chance(question.discount) * takes_a_step(question)
    factors = by_entry(whole.moves, np.where(stopping > 0, question.discount, 1))
    moves, exits = (
        with_data(whole.moves, whole.moves.data * factors),
        whole.exit + stopping * (1 - whole.exit),
    )
    plain = flow_on(whole, reached if question.settled is None else reached & ~question.settled)
    discounted = weight * flow_on(Process(whole.owner, moves, exits), reached)

    accrued, occurs = [], reached[whole.owner] & (probabilities > 0)
    for measure in question.measures:
        accrued.append(Accrued.of(plain, measure.amounts, accuracy, depth))
        if measure.discounted is not None:
            accrued[-1] = accrued[-1].plus(Accrued.of(discounted, measure.discounted, accuracy, depth))
    return accrued, np.array([any(part[occurs].any() for part in m.pair_arrays) for m in question.measures])
