"""Checks step by step: policy evaluation by forward recursion, and lower bounds by backward induction.

A policy that counts its steps is a sparse matrix with a row for each step and a column for each pair. Row t
holds the action probabilities of the states whose choice changes at step t, and row 0 those of all states.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import by_entry
from safedp_opt._model.arrays import Runs, firsts, ranges
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.sums import Pairwise
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import LIMIT_TOLERANCE, ROUNDING, SMALLEST_TOTAL


class NoPolicy(Exception):
    """The matrix is not a policy of the kind that the question asks for."""


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """The criterion of expected totals over a fixed number of steps, in the model's own numbering."""

    process: Process
    """The model's transitions as they are, with self-loops and without a discount."""
    steps: int
    discount: float
    measures: list[Measure]
    """The objective, and then the measure of each limit."""
    barred: Measure | None = None
    """A pair must not be used at a step at which it adds to this nonnegative measure."""

    @classmethod
    def of(cls, question: Question, barring: bool = True) -> "FiniteHorizon":
        """With `barring`, the pairs that would break a limit of zero are barred."""
        assert question.horizon is not None
        barred = None
        for c in question.constraints:
            if barring and question.right_hand_side(c)[0] == 0 and c.measure.is_nonnegative:
                barred = c.measure if barred is None else barred.plus(1, c.measure)
        return cls(one_step(question), question.horizon, question.discount, question.measures, barred)

    @cached_property
    def running(self) -> Ints:
        """The states that have an action."""
        return np.flatnonzero(np.diff(self.process.first))

    def weight(self, step: int) -> float:
        """γᵗ. It is kept from underflowing, since any positive amount counts against a limit of zero."""
        return max(self.discount**step, SMALLEST_TOTAL) if self.discount > 0 else self.discount**step

    def amounts(self, measure: Measure, step: int) -> Floats:
        """What each pair adds to the measure at this step."""
        amounts = measure.amounts
        if measure.discounted is not None:
            amounts = amounts + self.weight(step) * measure.discounted
        if measure.last is not None and step == self.steps - 1:
            amounts = amounts + measure.last
        return amounts


def one_step(question: Question) -> Process:
    mdp = question.mdp
    return Process(mdp.pair_state, mdp.transitions, np.zeros(len(mdp.cost)))


def absolute(measure: Measure) -> Measure:
    """Return the measure with its amounts replaced by their absolute values."""
    parts = {name: getattr(measure, name) for name in ("amounts", "discounted", "last")}
    return Measure(**{name: np.abs(part) for name, part in parts.items() if part is not None})


def _weighted_sum(weights: Floats, measures: list[Measure]) -> Measure:
    total = Measure(np.zeros(len(measures[0].amounts)))
    for weight, measure in zip(weights, measures, strict=True):
        if weight:
            total = total.plus(weight, measure)
    return total


class Step(NamedTuple):
    """What a policy does at one step. Each array has an entry for each pair."""

    probabilities: Floats
    """It is overwritten at the next step."""
    flow: Floats
    """The probability that the run uses the pair at this step."""
    occurs: Mask
    """Whether that probability is positive. This comes from the graph, so underflow does not affect it."""


def _changes(question: Question, process: Process, policy: Sparse) -> Iterator[tuple[Ints, Floats]]:
    """Yield, for each step, all pairs of the states whose choice changes, with their new probabilities."""
    if policy.shape[1] != process.pairs or not policy.has_canonical_format or not (policy.data > 0).all():
        raise NoPolicy
    step, owner = by_entry(policy, np.arange(policy.shape[0])), process.owner[policy.indices]
    choices = firsts(step * process.size + owner)
    sums, entries = np.add.reduceat(policy.data, choices), np.diff(choices, append=policy.nnz)
    is_complete = np.count_nonzero(step[choices] == 0) == question.mdp.is_running.sum()
    is_too_random = question.deterministic and len(choices) < policy.nnz
    if not is_complete or is_too_random or not (np.abs(sums - 1) <= LIMIT_TOLERANCE).all():
        raise NoPolicy

    pairs = ranges(process.first, owner[choices])
    offsets = np.append(0, np.diff(process.first)[owner[choices]].cumsum())
    probabilities = np.zeros(len(pairs))
    places = offsets[:-1].repeat(entries) + policy.indices - process.first[owner]
    probabilities[places] = policy.data / sums.repeat(entries)
    for low, high in pairwise(offsets[np.searchsorted(choices, policy.indptr)].tolist()):
        yield pairs[low:high], probabilities[low:high]


def forward_recursion(question: Question, policy: Sparse) -> Iterator[Step]:
    """Yield each step of the policy: x_t(s, a) = μ_t(s)·π_t(a | s), and μ_{t+1} = x_t·P.

    Raises `NoPolicy` if the matrix is not a valid policy.
    """
    process = one_step(question)
    incoming, owner, probabilities = Pairwise(process.incoming), process.owner, np.zeros(process.pairs)
    here, possible, occurred = question.start, (question.start > 0)[owner], None
    for pairs, chosen in _changes(question, process, policy):
        probabilities[pairs] = chosen
        yield (step := Step(probabilities, here[owner] * probabilities, possible & (probabilities > 0)))
        here = incoming @ step.flow
        if occurred is None or not np.array_equal(occurred, step.occurs):
            possible, occurred = (incoming @ step.occurs > 0)[owner], step.occurs


class Totals(NamedTuple):
    """The evaluation of some steps of a policy. All but `visits` have an entry for each measure."""

    visits: Floats
    totals: Floats
    gross: Floats
    """The expected total of the absolute amounts."""
    accrues: Mask
    """Whether a nonzero amount can occur."""


def totals_within(horizon: FiniteHorizon, steps: Iterator[Step]) -> Totals:
    """Add up the amounts of the next `horizon.steps` of the `steps`."""
    count, process = len(horizon.measures), horizon.process
    always, at_last = np.ones(horizon.steps), np.arange(horizon.steps) == horizon.steps - 1
    discounts = np.array(list(map(horizon.weight, range(horizon.steps))))
    parts = [
        (row, amounts, weights)
        for row, m in enumerate(horizon.measures)
        for amounts, weights in ((m.amounts, always), (m.discounted, discounts), (m.last, at_last))
        if amounts is not None and amounts.any()
    ]
    rows = np.array([row for row, _, _ in parts], dtype=np.intp)
    amounts = np.array([amounts for _, amounts, _ in parts]).reshape(len(parts), process.pairs)
    weights = np.array([weights for _, _, weights in parts]).reshape(len(parts), horizon.steps).T

    terms, gross, is_used = np.zeros((3, horizon.steps, len(parts)))
    uses, sizes, is_nonzero, occurs = np.zeros(process.pairs), np.abs(amounts), amounts != 0, None
    for t, step in zip(range(horizon.steps), steps, strict=False):
        uses += step.flow
        terms[t], gross[t] = (amounts * step.flow).sum(axis=1), sizes @ step.flow
        is_same = occurs is not None and np.array_equal(occurs, step.occurs)
        is_used[t], occurs = (
            is_used[t - 1] if is_same else (is_nonzero & step.occurs).any(axis=1),
            step.occurs,
        )
    return Totals(
        process.per_state(uses),
        np.array([math.fsum((weights * terms)[:, rows == row].ravel()) for row in range(count)]),
        np.bincount(rows, (weights * gross).sum(axis=0), count).astype(float),
        np.bincount(rows, (weights * is_used).sum(axis=0), count) > 0,
    )


def backward_induction(
    horizon: FiniteHorizon, multipliers: Floats, terminal: Floats | None = None
) -> Iterator[Floats]:
    """Yield V_t for each step t, the last first. V_T is `terminal`, or else zero.

        V_t(s) = min over a of [c_t(s, a) + Σ_j P(j | s, a)·V_{t+1}(j)]

    c is the λ-weighted amount. Each step rounds down, so V is a lower bound. It is infinite where every
    policy uses a barred pair.
    """
    process, running = horizon.process, horizon.running
    cost = _weighted_sum(multipliers, horizon.measures)
    cost = cost.plus(-ROUNDING, _weighted_sum(multipliers, list(map(absolute, horizon.measures))))
    moves, pairs_by_state = Pairwise(process.moves), Runs(np.append(process.first[running], process.pairs))
    value = np.zeros(process.size) if terminal is None else terminal
    for step in reversed(range(horizon.steps if running.size else 0)):
        scores = moves @ (value * (1 - ROUNDING * np.sign(value)))
        scores += horizon.amounts(cost, step)
        if horizon.barred is not None:
            scores[horizon.amounts(horizon.barred, step) > 0] = np.inf
        value = np.zeros(process.size)
        value[running] = pairs_by_state.least(scores)
        yield value


def least_values(horizon: FiniteHorizon, multipliers: Floats, terminal: Floats | None = None) -> Floats:
    """Return V₀ of `backward_induction`: a lower bound on the λ-weighted total from each state."""
    value = np.zeros(horizon.process.size) if terminal is None else terminal
    if not (np.isfinite(multipliers) & (multipliers >= 0)).all():
        return np.full(len(value), -np.inf)
    with np.errstate(invalid="ignore"):
        for value in backward_induction(horizon, multipliers, terminal):  # noqa: B007
            pass
    return np.where(np.isnan(value), -np.inf, value)
