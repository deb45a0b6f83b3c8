"""Finite-horizon checks: policy evaluation by forward recursion, and lower bounds by backward induction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._markov.arrays import Runs
from safedp_opt._markov.process import Process
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.sums import Pairwise, dot
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import LIMIT_TOLERANCE, ROUNDING, SMALLEST_TOTAL


class NoPolicy(Exception):
    """The action probabilities of some state do not sum to one."""


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """The criterion of expected totals over a fixed number of steps, in the model's own numbering."""

    process: Process
    """The model's transitions as they are, with self-loops and without a discount."""
    steps: int
    discount: float
    measures: list[Measure]
    """The objective, and then the measure of each limit."""
    zero_limits: Measure | None
    """The sum of the nonnegative measures whose limit is zero. A pair that adds to it is barred."""

    @classmethod
    def of(cls, question: Question, barring: bool = True) -> "FiniteHorizon":
        assert question.horizon is not None
        mdp, zero_limits = question.mdp, None
        for c in question.constraints:
            if barring and question.right_hand_side(c)[0] == 0 and c.measure.is_nonnegative:
                zero_limits = c.measure if zero_limits is None else zero_limits.plus(1, c.measure)
        process = Process(mdp.pair_state, mdp.transitions, np.zeros(len(mdp.cost)))
        return cls(process, question.horizon, question.discount, question.measures, zero_limits)

    @cached_property
    def running(self) -> Ints:
        """The states that have an action."""
        return np.flatnonzero(np.diff(self.process.first))

    def amounts(self, measure: Measure, step: int) -> Floats:
        """What each pair adds to the measure at this step."""
        amounts = measure.amounts
        if measure.discounted is not None:
            weight = max(self.discount**step, SMALLEST_TOTAL) if self.discount > 0 else self.discount**step
            amounts = amounts + weight * measure.discounted
        if measure.last is not None and step == self.steps - 1:
            amounts = amounts + measure.last
        return amounts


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


def is_policy(question: Question, policy: Sparse) -> bool:
    """Whether the matrix has a row per step and positive entries; for a pure policy, one per decision."""
    mdp = question.mdp
    if policy.shape != (question.horizon, len(mdp.cost)) or not (policy.data > 0).all():
        return False
    return not question.deterministic or policy.nnz == policy.shape[0] * mdp.is_running.sum()


def flows(question: Question, policy: Sparse) -> Iterator[tuple[Ints, Floats, Floats, Mask]]:
    """Yield, for each step, the policy's pairs, their probabilities, their occupation measure and a mask.

    The mask marks the pairs that can occur. It comes from the graph, so underflow does not affect it.
    """
    mdp, horizon = question.mdp, FiniteHorizon.of(question, barring=False)
    here, possible, incoming = question.start, question.start > 0, Pairwise(horizon.process.incoming)
    for step in range(horizon.steps):
        row = slice(policy.indptr[step], policy.indptr[step + 1])
        pairs, owner = policy.indices[row], mdp.pair_state[policy.indices[row]]
        sums = np.bincount(owner, policy.data[row], len(here))
        if not (np.abs(sums - mdp.is_running) <= LIMIT_TOLERANCE).all():
            raise NoPolicy
        probabilities = policy.data[row] / sums[owner]
        yield pairs, probabilities, (flow := here[owner] * probabilities), (occurs := possible[owner])
        here = incoming @ np.bincount(pairs, flow, len(mdp.cost))
        possible = horizon.process.incoming @ np.bincount(pairs, occurs, len(mdp.cost)) > 0


def play(question: Question, policy: Sparse) -> tuple[Floats, Floats, Floats, Mask] | None:
    """Evaluate a policy, or return None if the matrix is not a valid policy.

    Returns the expected visits to each state and, for each measure, its expected total, the expected total of
    its absolute amounts, and whether a nonzero amount can occur.
    """
    horizon, measures = FiniteHorizon.of(question, barring=False), question.measures
    sizes, visits = list(map(absolute, measures)), np.zeros(len(question.start))
    terms, gross, accrues = (
        np.zeros((horizon.steps, len(measures))),
        np.zeros(len(measures)),
        np.zeros(len(measures), bool),
    )
    if not is_policy(question, policy):
        return None
    try:
        for step, (pairs, _, flow, occurs) in enumerate(flows(question, policy)):
            visits += np.bincount(question.mdp.pair_state[pairs], flow, len(visits))
            for row, (measure, size) in enumerate(zip(measures, sizes, strict=True)):
                terms[step, row] = dot(flow, horizon.amounts(measure, step)[pairs])
                gross[row] += flow @ (amounts := horizon.amounts(size, step)[pairs])
                accrues[row] |= amounts[occurs].any()
    except NoPolicy:
        return None
    return visits, np.array([math.fsum(column) for column in terms.T]), gross, accrues


def occurring_rows(question: Question, policy: Sparse) -> tuple[Ints, Ints, Floats]:
    """Return the step, the pair and the probability of each choice that can occur."""
    rows = [(pairs[occurs], shares[occurs]) for pairs, shares, _, occurs in flows(question, policy)]
    pairs, shares = zip(*rows, strict=True)
    step = np.repeat(np.arange(len(rows), dtype=np.int32), list(map(len, pairs)))
    return step, np.concatenate(pairs), np.concatenate(shares)


def backward_induction(horizon: FiniteHorizon, multipliers: Floats) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield each step t, the last first, with the value of each pair and V_t of each running state.

        V_T = 0,    V_t(s) = min over a of [c_t(s, a) + Σ_j P(j | s, a)·V_{t+1}(j)]

    c is the λ-weighted amount. Each step rounds down, so V is a lower bound. The value of a barred pair is
    infinite.
    """
    process, running = horizon.process, horizon.running
    cost = _weighted_sum(multipliers, horizon.measures)
    gross = _weighted_sum(multipliers, list(map(absolute, horizon.measures)))
    moves, pairs_by_state = Pairwise(process.moves), Runs(np.append(process.first[running], process.pairs))
    value = np.zeros(process.size)
    for step in reversed(range(horizon.steps if running.size else 0)):
        scores = moves @ (value * (1 - ROUNDING * np.sign(value)))
        scores += horizon.amounts(cost, step) - ROUNDING * horizon.amounts(gross, step)
        if horizon.zero_limits is not None:
            scores[horizon.amounts(horizon.zero_limits, step) > 0] = np.inf
        value[running] = least = pairs_by_state.least(scores)
        yield step, scores, least


def least_values(horizon: FiniteHorizon, multipliers: Floats) -> Floats:
    """Return a lower bound on the λ-weighted total from each state.

    It is infinite where every policy violates a limit of zero.
    """
    value = np.zeros(horizon.process.size)
    if not (np.isfinite(multipliers) & (multipliers >= 0)).all():
        return value - np.inf
    for step, _, least in backward_induction(horizon, multipliers):
        if step == 0:
            value[horizon.running] = np.where(np.isnan(least), -np.inf, least)
    return value
