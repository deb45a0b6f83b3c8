"""The check of a policy: evaluated afresh on the user's model, against every constraint of the question."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._checks import stages
from safedp_opt._checks.exact import exact_total
from safedp_opt._clock import Clock, OutOfTime
from safedp_opt._markov import graph, longrun
from safedp_opt._markov.deadline import Inaccurate, require_time, time_left
from safedp_opt._markov.process import Process, mask_of, whole_process
from safedp_opt._markov.verified import LinearSolver, VerifiedGreen
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import (
    ACCURACY,
    CANCELLED,
    LAST_DIGIT,
    LIMIT_TOLERANCE,
    NEGLIGIBLE,
    NOISE,
    ROUNDING,
    SIGNIFICANT,
    SMALLEST_TOTAL,
)

_ALWAYS_EXACT, _QUICKLY_EXACT, _MOST_EXACT_STATES, _EXACT_SECONDS = 12, 60, 3000, 5
_SUMMED = 2 * ROUNDING  # the error of a signed total: its visits are verified to ROUNDING, and then summed
_CANCELS = "large amounts of opposite signs cancel more digits than floating point has"

Policy = Any
"""A probability for each pair of the model. With a horizon, a sparse matrix with such a row for each step."""


@dataclass(frozen=True, eq=False)
class CheckedPolicy:
    """A policy that stops or settles from every source of the question, with its figures."""

    probabilities: Policy
    visits: Floats
    """By state. For one that has settled, its long-run share of the steps."""
    objective: float
    gross: float
    """The objective with every amount counted as positive."""
    usage: Floats
    """What accrues for each of the question's `averaged` constraints."""
    by_state: Floats | None
    """The measure of the per-state constraint, from each state that the policy can visit."""
    overshoot: float
    """The largest relative excess over a limit; infinite for one of zero."""

    @property
    def holds(self) -> bool:
        """Whether it keeps the promise on every limit."""
        return self.overshoot <= LIMIT_TOLERANCE

    @property
    def is_clean(self) -> bool:
        """Whether it meets every limit but for rounding."""
        return self.overshoot <= SIGNIFICANT


class Chain:
    """The chain of a policy on `states`, which it never leaves but to stop.

    `used` has the `pairs` of the model that it can use there, with the states numbered in that order.
    """

    def __init__(
        self, question: Question, probabilities: Floats, states: Ints, pairs: Ints, used: Process
    ) -> None:
        self.question, self.probabilities = question, probabilities
        self.states, self.pairs, self._used = states, pairs, used
        self._process = used if used.pairs == used.size else used.chain(probabilities[pairs])

    def stops(self, rank: Floats | None = None) -> bool:
        """A `rank` for each of `states`, which tends to fall on the way, may save a search."""
        return (rank is not None and graph.descends(self._used, rank)) or bool(
            graph.can_exit(self._used).all()
        )

    def accuracy(self, gap: float) -> float:
        """Enough for the gap; to the last digits if amounts of both signs may cancel."""
        signed = any(
            measure.amounts[self.pairs].min(initial=0) < 0
            or (measure.rates is not None and not measure.never_falls)
            for measure in self.question.measures
        )
        return ROUNDING if signed else min(ACCURACY, gap / 10)

    def green(self, gap: float, solver: LinearSolver | None = None) -> VerifiedGreen:
        return VerifiedGreen(self._process, self.accuracy(gap), solver)

    def step(self, amounts: Floats) -> Floats:
        """The expected amount of one step from each of `states`."""
        return self._used.per_state(self.probabilities[self.pairs] * amounts[self.pairs])

    def by_state(self, green: VerifiedGreen, measure: Measure) -> Floats:
        """The measure from each state of the model. One too small for a float does not pass for zero."""
        totals, amounts = green.apply(self.step(measure.amounts)), measure.amounts[self.pairs]
        zero = totals == 0
        if amounts.min(initial=0) >= 0 and zero.any():
            spends = self._used.per_state((amounts > 0) + self._used.moves @ ~zero)[zero] > 0
            if spends.any():
                totals[zero & graph.reaching(self._used, self._used.owner[amounts > 0])] = SMALLEST_TOTAL
        by_state = np.zeros(len(self.question.start)) if measure.initial is None else measure.initial.copy()
        by_state[self.states] += totals
        return by_state

    def total(self, flow: Floats, measure: Measure, zero: Constraint | None = None) -> float:
        """What accrues from the start. Where both signs cancel too many digits, in exact fractions.

        `zero` is the measure's constraint, if that has a limit of zero.
        """
        amounts = measure.amounts
        total, gross = float(flow @ amounts), float(flow @ np.abs(amounts))
        noise, few = CANCELLED * gross, len(self.states) <= _QUICKLY_EXACT
        if noise <= (ACCURACY if few else LIMIT_TOLERANCE) * abs(total):
            return total
        may_round = not few or (len(self.states) > _ALWAYS_EXACT and self._is_decided(zero, total, gross))
        if may_round and _lacks_no_digit(total, noise, amounts[flow > 0], zero is not None):
            return total
        if len(self.states) <= _MOST_EXACT_STATES:
            with contextlib.suppress(OutOfTime):
                clock = Clock(min(_EXACT_SECONDS, time_left()))
                return exact_total(self.question, self.probabilities, self.pairs, measure, clock)
        require_time()
        raise Inaccurate(_CANCELS)

    def _is_decided(self, zero: Constraint | None, total: float, gross: float) -> bool:
        """Whether rounding cannot change the verdict on that limit. The gains are about half the `gross`."""
        if zero is None:
            return False
        distance, error = abs(total - self.question.room(zero)[0]), _SUMMED * gross
        return distance + error <= SIGNIFICANT * gross / 4 if zero.two_sided else distance > error

    def zero_overshoot(self, flow: Floats, constraint: Constraint, excess: float) -> float:
        """A limit of zero has no relative tolerance. It is met on the graph, unless amounts can cancel."""
        amounts, question = constraint.measure.amounts, self.question
        if amounts[self.pairs].min(initial=0) >= 0:
            reached = graph.reachable(self._used, np.flatnonzero(question.start[self.states]))
            spends = (amounts[self.pairs] > 0) & reached[self._used.owner]
            return math.inf if excess > 0 or spends.any() else 0.0
        gains, is_exact = float(flow @ np.maximum(-amounts, 0)), len(self.states) <= _QUICKLY_EXACT
        mixes = (flow[self.probabilities < 1] > 0).any() and (amounts[flow > 0] > 0).any()
        if mixes and not is_exact:
            excess += _SUMMED * float(flow @ np.abs(amounts))
        return _signed_overshoot(constraint, excess, gains, bool(mixes), is_exact)

    @property
    def relative_overshoot(self) -> float:
        """The largest excess of K over qL."""
        mdp, ratio = self.question.mdp, self.question.relative
        if ratio is None:
            return 0.0
        return _overshoot(self.step(mdp.step_risk), ratio * self.step(mdp.step_success))


def _lacks_no_digit(total: float, noise: float, amounts: Floats, against_zero: bool) -> bool:
    """Whether the digits that have cancelled do not matter.

    `_signed_overshoot` allows for the rounding of a total `against_zero`. So there it need only be negligible
    beside the usual amount, and not beside the least of thousands.
    """
    scale = (np.median if against_zero else np.min)(np.abs(amounts[amounts != 0]))
    return bool((against_zero or abs(total) <= 1e3 * noise) and 1e3 * noise <= NEGLIGIBLE * scale)


def _overshoot(amounts: Floats, limits: Floats | float) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(amounts <= limits, 0, (amounts - limits) / np.abs(limits)).max(initial=0))


def _signed_overshoot(
    constraint: Constraint, excess: float, gains: float, mixes: bool, is_exact: bool = False
) -> float:
    """Over a limit of zero. `gains` is the total of the negative amounts, whose rounding may cross it.

    A policy that `mixes` gets no allowance, since other probabilities could stay on the right side. To turn
    down a pure one may prove the question infeasible, so that must not rest on rounding.
    """
    if excess <= (SIGNIFICANT if constraint.two_sided else 0 if mixes else CANCELLED) * gains:
        return 0.0
    if excess <= NOISE * gains and not mixes and not is_exact:
        raise Inaccurate(_CANCELS)
    return math.inf


def distribution(question: Question, probabilities: Floats) -> Floats | None:
    """The same, scaled to sum to one at each state; None if it is no policy of the kind asked for."""
    owner = question.mdp.pair_state
    sums = np.bincount(owner, probabilities)[owner]
    valid = ((probabilities >= 0) & (np.abs(sums - 1) <= LIMIT_TOLERANCE)).all()
    mixes = question.deterministic and np.count_nonzero(probabilities) > question.mdp.is_transient.sum()
    return probabilities / sums if valid and not mixes else None


def acts_alike(question: Question, checked: Policy, other: Policy) -> bool:
    """Whether the `other` makes the same choices, to the last digit, in each state that can be visited."""
    if question.horizon is not None:
        return False
    process = whole_process(question.mdp)
    visited = graph.reachable(process.select(checked > 0), question.sources)[process.owner]
    return bool((np.abs(other - checked) <= 2 * LAST_DIGIT * checked)[visited].all())


def check_policy(question: Question, offered: Policy, gap: float = 1.0) -> CheckedPolicy | None:
    """None if it is no policy or may never stop. Raises `Inaccurate` if floating point cannot tell."""
    if question.horizon is not None:
        return _check_stages(question, offered)
    if (probabilities := distribution(question, offered)) is None:
        return None
    everything = whole_process(question.mdp).select(probabilities > 0)
    reached = graph.reachable(everything, question.sources)
    states = np.flatnonzero(reached if question.lasting is None else reached & ~question.lasting)
    used, pairs = everything.restrict(states)
    chain = Chain(question, probabilities, states, np.flatnonzero(probabilities)[pairs], used)
    if not chain.stops():
        return None
    green, visits = chain.green(gap), np.zeros(len(question.start))
    visits[chain.states] = green.visits(question.start[chain.states])
    flow = visits[question.mdp.pair_state] * probabilities
    shares, recurs = _long_run(question, probabilities, flow, reached, chain.accuracy(gap))
    rows = zip(question.measures, _limits_of_zero(question), strict=True)
    totals = np.array([chain.total(flow, m, zero) + _average(shares, m, flow, zero) for m, zero in rows])
    overshoots = [chain.relative_overshoot]
    for c, excess in zip(question.averaged, (totals[1:] - question.rooms[0]).tolist(), strict=True):
        if c.limit:
            overshoots.append(max(excess, 0) / abs(c.limit))
        elif c.measure.rates is None:
            overshoots.append(chain.zero_overshoot(flow, c, excess))
        else:
            gains = float(shares @ np.maximum(-c.measure.rates, 0) + flow @ np.maximum(-c.measure.amounts, 0))
            accrues, mixes = c.measure.rates[recurs].any(), (flow + shares)[probabilities < 1].any()
            overshoots.append(_zero_overshoot(c, excess, bool(accrues), gains, bool(mixes)))
    by_state = None
    if (each := question.per_state) is not None:
        by_state = chain.by_state(green, each.measure)
        overshoots.append(_overshoot(by_state[question.guarded], each.limit))
    objective = question.objective
    gross = flow @ np.abs(objective.amounts) + (
        0 if objective.rates is None else shares @ np.abs(objective.rates)
    )
    visits += np.bincount(question.mdp.pair_state, shares, len(visits))
    return CheckedPolicy(
        probabilities, visits, float(totals[0]), float(gross), totals[1:], by_state, float(np.max(overshoots))
    )


def _limits_of_zero(question: Question) -> list[Constraint | None]:
    """By measure."""
    return [None, *(c if c.limit == 0 else None for c in question.averaged)]


def _long_run(
    question: Question, probabilities: Floats, flow: Floats, reached: Mask, accuracy: float
) -> tuple[Floats, Mask]:
    """By pair: the long-run share of the steps once the policy has settled, and whether it is above zero."""
    process, shares = whole_process(question.mdp), np.zeros(len(flow))
    if question.lasting is None or not (states := np.flatnonzero(reached & question.lasting)).size:
        return shares, shares > 0
    used, pairs = process.restrict(states, probabilities > 0)
    chain, entering = used.chain(probabilities[pairs]), process.inflow(flow)[states]
    _, time, label = longrun.long_run(chain, entering, lambda part: VerifiedGreen(part, accuracy))
    shares[pairs] = time[used.owner] * probabilities[pairs]
    return shares, mask_of(pairs[label[used.owner] >= 0], len(flow))


def _average(shares: Floats, measure: Measure, flow: Floats, zero: Constraint | None) -> float:
    """What a measure has beyond its total: its long-run average, and the most that its tail can add."""
    doubt = 0.0 if measure.doubt is None else float(flow @ measure.doubt)
    if (rates := measure.rates) is None:
        return doubt
    return doubt + _uncancelled(float(shares @ rates), float(shares @ np.abs(rates)), measure, zero)


def _uncancelled(total: float, gross: float, measure: Measure, zero: Constraint | None) -> float:
    """The total, if what cancels leaves it enough digits, or none that matter."""
    noise = CANCELLED * gross
    if noise > LIMIT_TOLERANCE * abs(total) and not _lacks_no_digit(
        total, noise, np.concatenate(measure.parts), zero is not None
    ):
        raise Inaccurate(_CANCELS)
    return total


def _zero_overshoot(constraint: Constraint, excess: float, accrues: bool, gains: float, mixes: bool) -> float:
    if constraint.measure.never_falls:
        return math.inf if excess > 0 or accrues else 0.0
    return _signed_overshoot(constraint, excess, gains, mixes)


def _check_stages(question: Question, policy: Sparse) -> CheckedPolicy | None:
    if (played := stages.play(question, policy)) is None:
        return None
    visits, totals, gross, accrues = played
    totals = np.array(list(map(_uncancelled, totals, gross, question.measures, _limits_of_zero(question))))
    mixes = bool(((policy.data > 0) & (policy.data < 1)).any())
    excesses = zip(question.averaged, totals[1:] - question.rooms[0], accrues[1:], gross[1:], strict=True)
    overshoots = [
        max(excess, 0) / abs(c.limit) if c.limit else _zero_overshoot(c, excess, spends, size / 2, mixes)
        for c, excess, spends, size in excesses
    ]
    overshoot = float(np.max(overshoots, initial=0))
    return CheckedPolicy(policy, visits, float(totals[0]), float(gross[0]), totals[1:], None, overshoot)
