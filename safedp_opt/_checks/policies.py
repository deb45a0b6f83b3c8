"""The check of a policy, which evaluates it on the user's model and tests every constraint."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from safedp_opt._checks import horizon
from safedp_opt._checks.exact import exact_total
from safedp_opt._checks.limits import Accrued, Cancelled
from safedp_opt._checks.partly_discounted import tail_totals, takes_a_step
from safedp_opt._clock import Clock, OutOfTime
from safedp_opt._markov import graph, longrun
from safedp_opt._markov.deadline import require_time, time_left
from safedp_opt._markov.process import Process, mask_of, whole_process
from safedp_opt._markov.verified import LinearSolver, VerifiedGreen
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._model.sums import Pairwise
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp
from safedp_opt._tolerances import (
    ACCURACY,
    LAST_DIGIT,
    LIMIT_TOLERANCE,
    ROUNDING,
    SIGNIFICANT,
    SMALLEST_TOTAL,
)

_ALWAYS_EXACT, _QUICKLY_EXACT, _MOST_EXACT_STATES = 12, 60, 3000
_EXACT_WORK = 1_000_000  # operations on fractions

Policy = Any
"""A probability for each pair of the model; or if it counts steps, a sparse matrix as in `horizon.py`."""


@dataclass(frozen=True, eq=False)
class CheckedPolicy:
    """The evaluation of a policy that stops or settles from every source of the question."""

    probabilities: Policy
    visits: Floats
    """The expected visits to each state; for a settled state, the long-run fraction of time spent there."""
    accrued: list[Accrued]
    """The totals of the objective and then of each of the question's `start_constraints`."""
    by_state: Floats | None
    """The value of the per-state constraint's measure from each state that the policy can visit."""
    overshoot: float
    """The largest relative violation of a constraint. It is infinite if a limit of zero is violated."""

    @property
    def objective(self) -> float:
        return self.accrued[0].total

    @property
    def gross(self) -> float:
        """The expected total of the objective's absolute amounts."""
        return self.accrued[0].gross

    @cached_property
    def usage(self) -> Floats:
        return np.array([each.total for each in self.accrued[1:]])

    @property
    def holds(self) -> bool:
        """Whether the policy meets every constraint within the feasibility tolerance."""
        return self.overshoot <= LIMIT_TOLERANCE

    @property
    def holds_strictly(self) -> bool:
        """Whether the policy meets every constraint up to rounding error."""
        return self.overshoot <= SIGNIFICANT


class Chain:
    """The Markov chain that a policy induces on `states`, which it leaves only by stopping or settling.

    `pairs` are the model's pairs that the policy uses there. `used` is the process of those pairs, with its
    states numbered in the order of `states`.
    """

    def __init__(
        self, question: Question, probabilities: Floats, states: Ints, pairs: Ints, used: Process
    ) -> None:
        self.question, self.probabilities = question, probabilities
        self.states, self.pairs, self._used = states, pairs, used
        self._process = used if used.pairs == used.size else used.chain(probabilities[pairs])

    def stops(self, rank: Floats | None = None) -> bool:
        """Whether the chain stops with probability one from every state.

        A `rank` for each state that tends to decrease along a run may prove this without a graph search.
        """
        return (rank is not None and graph.descends(self._used, rank)) or bool(
            graph.can_exit(self._used).all()
        )

    def accuracy(self, gap: float) -> float:
        """Return the relative accuracy that the gap needs, or full precision if amounts may cancel."""
        signed = any(
            measure.amounts[self.pairs].min(initial=0) < 0
            or (measure.rates is not None and not measure.is_nonnegative)
            for measure in self.question.measures
        )
        return ROUNDING if signed else min(ACCURACY, gap / 10)

    def green(self, gap: float, solver: LinearSolver | None = None) -> VerifiedGreen:
        return VerifiedGreen(self._process, self.accuracy(gap), solver)

    def step(self, amounts: Floats) -> Floats:
        """The expected amount of one step from each of `states`."""
        return self._used.per_state(self.probabilities[self.pairs] * amounts[self.pairs])

    def by_state(self, green: VerifiedGreen, measure: Measure) -> Floats:
        """Return the measure's expected total from each state of the model.

        If no amount is negative, a positive total that underflows is returned as `SMALLEST_TOTAL`, not zero.
        """
        totals, amounts = green.apply(self.step(measure.amounts)), measure.amounts[self.pairs]
        zero = totals == 0
        if amounts.min(initial=0) >= 0 and zero.any():
            spends = self._used.per_state((amounts > 0) + self._used.moves @ ~zero)[zero] > 0
            if spends.any():
                totals[zero & graph.reaching(self._used, self._used.owner[amounts > 0])] = SMALLEST_TOTAL
        by_state = np.zeros(len(self.question.start)) if measure.initial is None else measure.initial.copy()
        by_state[self.states] += totals
        return by_state

    def total(self, flow: Floats, measure: Measure, accuracy: float, zero: Constraint | None) -> Accrued:
        """Return the expected total from the start, in fractions if cancellation loses too many digits.

        `zero` is the measure's constraint if its limit is zero, and otherwise None.
        """
        accrued = Accrued.of(flow, measure.amounts, accuracy, len(self.states))
        few = len(self.states) <= _QUICKLY_EXACT
        if accrued.has_digits(ACCURACY if few else LIMIT_TOLERANCE):
            return accrued
        is_clear = zero is not None and accrued.is_clear_of(zero, self.question.right_hand_side(zero)[0])
        may_round = not few or (len(self.states) > _ALWAYS_EXACT and is_clear)
        if may_round and accrued.cancellation_is_negligible(measure.amounts[flow > 0], zero is not None):
            return accrued
        return self._exact(accrued, measure)

    def _exact(self, accrued: Accrued, measure: Measure) -> Accrued:
        if len(self.states) <= _MOST_EXACT_STATES:
            with contextlib.suppress(OutOfTime):
                clock = Clock(time_left()).allowing(_EXACT_WORK)
                return accrued.exactly(
                    exact_total(self.question, self.probabilities, self.pairs, measure, clock)
                )
        require_time()
        raise Cancelled

    def judged(
        self, flow: Floats, accrued: Accrued, constraint: Constraint, right_hand_side: float
    ) -> tuple[Accrued, float]:
        """Return a constraint's total, recomputed exactly if necessary, and its relative violation.

        A limit of zero on nonnegative amounts is also tested by reachability, which underflow cannot affect.
        """
        measure, mixes = constraint.measure, bool(flow[self._mixed].any())
        if not constraint.limit:
            amounts = measure.amounts[self.pairs]
            if amounts.min(initial=0) >= 0:
                reached = graph.reachable(self._used, np.flatnonzero(self.question.start[self.states]))
                spends = (amounts > 0) & reached[self._used.owner]
                return accrued, math.inf if accrued.total > right_hand_side or spends.any() else 0.0
            mixes &= bool((amounts[flow[self.pairs] > 0] > 0).any())
        try:
            return accrued, accrued.overshoot(constraint, right_hand_side, mixes)
        except Cancelled:
            if measure.tail_error is not None:
                raise
        accrued = self._exact(accrued, measure)
        return accrued, accrued.overshoot(constraint, right_hand_side, mixes)

    @cached_property
    def _mixed(self) -> Ints:
        return self.pairs[self.probabilities[self.pairs] < 1]

    @property
    def relative_overshoot(self) -> float:
        """The largest relative violation of K ≤ qL over the chain's states."""
        mdp, ratio = self.question.mdp, self.question.relative
        if ratio is None:
            return 0.0
        return _overshoot(self.step(mdp.step_risk), ratio * self.step(mdp.step_success))


def _overshoot(amounts: Floats, limits: Floats | float) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(amounts <= limits, 0, (amounts - limits) / np.abs(limits)).max(initial=0))


def distribution(question: Question, probabilities: Floats) -> Floats | None:
    """Normalise the probabilities at each state. Returns None unless they form a policy of the right kind."""
    owner = question.mdp.pair_state
    sums = np.bincount(owner, probabilities)[owner]
    valid = ((probabilities >= 0) & (np.abs(sums - 1) <= LIMIT_TOLERANCE)).all()
    mixes = question.deterministic and np.count_nonzero(probabilities) > question.mdp.is_running.sum()
    return probabilities / sums if valid and not mixes else None


def acts_alike(question: Question, checked: Policy, other: Policy) -> bool:
    """Whether two policies agree, up to rounding, in every state that `checked` can visit."""
    if question.counts_steps:
        return False
    process = whole_process(question.mdp)
    visited = graph.reachable(process.select(checked > 0), question.sources)[process.owner]
    return bool((np.abs(other - checked) <= 2 * LAST_DIGIT * checked)[visited].all())


def check_policy(question: Question, offered: Policy, gap: float = 1.0) -> CheckedPolicy | None:
    """Evaluate a policy and measure its constraint violations.

    Returns None if `offered` is not a valid policy, or may neither stop nor settle. Raises `Inaccurate` if
    the evaluation cannot reach the required accuracy.
    """
    if question.counts_steps:
        return _check_step_by_step(
            question, sp.csr_array(np.atleast_2d(offered) if offered.ndim == 1 else offered), gap
        )
    if (probabilities := distribution(question, offered)) is None:
        return None
    everything = whole_process(question.mdp).select(probabilities > 0)
    reached = graph.reachable(everything, question.sources)
    states = np.flatnonzero(reached if question.settled is None else reached & ~question.settled)
    used, pairs = everything.restrict(states)
    chain = Chain(question, probabilities, states, np.flatnonzero(probabilities)[pairs], used)
    if not chain.stops():
        return None
    green, visits = chain.green(gap), np.zeros(len(question.start))
    visits[chain.states] = green.visits(question.start[chain.states])
    flow = visits[question.mdp.pair_state] * probabilities
    accuracy = chain.accuracy(gap)
    shares, recurs = _long_run(question, probabilities, flow, reached, accuracy)
    totals, overshoots = [], [chain.relative_overshoot]
    for measure, c in zip(question.measures, (None, *question.start_constraints), strict=True):
        accrued = chain.total(flow, measure, accuracy, c if _is_zero(c) else None)
        if measure.tail_error is not None:  # the most that a discounted tail can add
            accrued = replace(accrued, total=accrued.total + float(flow @ measure.tail_error))
        if measure.rates is not None:
            average = Accrued.of(shares, measure.rates, accuracy, int(reached.sum()))
            accrued = accrued.plus(_uncancelled(average, measure, c))
        totals.append(accrued)
    for row, (c, right_hand_side) in enumerate(
        zip(question.start_constraints, question.right_hand_sides.tolist(), strict=True), 1
    ):
        if c.measure.rates is None:
            totals[row], overshoot = chain.judged(flow, totals[row], c, right_hand_side)
        else:
            accrues, mixes = c.measure.rates[recurs].any(), (flow + shares)[probabilities < 1].any()
            overshoot = _limit_overshoot(c, right_hand_side, totals[row], bool(accrues), bool(mixes))
        overshoots.append(overshoot)
    by_state = None
    if (each := question.per_state) is not None:
        by_state = chain.by_state(green, each.measure)
        overshoots.append(_overshoot(by_state[question.guarded], each.limit))
    visits += np.bincount(question.mdp.pair_state, shares, len(visits))
    return CheckedPolicy(probabilities, visits, totals, by_state, float(np.max(overshoots)))


def _is_zero(constraint: Constraint | None) -> bool:
    return constraint is not None and constraint.limit == 0


def _long_run(
    question: Question, probabilities: Floats, flow: Floats, reached: Mask, accuracy: float
) -> tuple[Floats, Mask]:
    """Return the long-run frequency of each pair of a settled state, and a mask of the recurrent pairs."""
    process, shares = whole_process(question.mdp), np.zeros(len(flow))
    if question.settled is None or not (states := np.flatnonzero(reached & question.settled)).size:
        return shares, shares > 0
    used, pairs = process.restrict(states, probabilities > 0)
    chain, entering = used.chain(probabilities[pairs]), (Pairwise(process.incoming) @ flow)[states]
    _, time, label = longrun.long_run(chain, entering, lambda part: VerifiedGreen(part, accuracy))
    shares[pairs] = time[used.owner] * probabilities[pairs]
    return shares, mask_of(pairs[label[used.owner] >= 0], len(flow))


def _uncancelled(accrued: Accrued, measure: Measure, constraint: Constraint | None) -> Accrued:
    """Return `accrued` if it is accurate enough after cancellation, and otherwise raise `Cancelled`."""
    if accrued.has_digits(LIMIT_TOLERANCE) or accrued.cancellation_is_negligible(
        np.concatenate(measure.pair_arrays), _is_zero(constraint)
    ):
        return accrued
    raise Cancelled


def _limit_overshoot(
    c: Constraint, right_hand_side: float, accrued: Accrued, accrues: bool, mixes: bool
) -> float:
    """Return the relative violation for an average or a horizon, where there is no exact fallback.

    `accrues` says whether the policy can reach a nonzero amount that counts towards the measure.
    """
    if not c.limit and c.measure.is_nonnegative:
        return math.inf if accrued.total > right_hand_side or accrues else 0.0
    return accrued.overshoot(c, right_hand_side, mixes)


def _check_step_by_step(question: Question, policy: Sparse, gap: float) -> CheckedPolicy | None:
    """Each row is one step. Without a horizon the last row holds for ever, and it alone may settle."""
    counted = question.horizon or policy.shape[0] - 1
    if question.horizon is not None and policy.shape[0] != question.horizon:
        return None
    if question.horizon is None and not takes_a_step(question)[policy.indices[: policy.indptr[-2]]].all():
        return None
    first = horizon.FiniteHorizon(horizon.one_step(question), counted, question.discount, question.measures)
    steps = horizon.forward_recursion(question, policy)
    try:
        visits, totals, gross, accrues = horizon.totals_within(first, steps)
        sums = zip(totals.tolist(), gross.tolist(), strict=True)
        accrued = [Accrued.rounded(total, size, ROUNDING, counted) for total, size in sums]
        if question.horizon is None:
            tail, accrues_later = tail_totals(question, next(steps), first.weight(counted), gap)
            accrued, accrues = list(map(Accrued.plus, accrued, tail)), accrues | accrues_later
    except horizon.NoPolicy:
        return None
    accrued = list(map(_uncancelled, accrued, question.measures, (None, *question.start_constraints)))
    mixes = bool((policy.data < 1).any())
    rows = zip(
        question.start_constraints, question.right_hand_sides.tolist(), accrued[1:], accrues[1:], strict=True
    )
    overshoot = float(np.max([_limit_overshoot(*row, mixes) for row in rows], initial=0))
    return CheckedPolicy(policy, visits, accrued, None, overshoot)
