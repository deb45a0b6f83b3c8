"""The ledger for the constrained optimum from each initial state, for all of them at once."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from safedp_opt._checks.duals import Dual, dual_objective, proven_potential
from safedp_opt._checks.gap import Status, closes, crossed
from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._checks.policies import Chain, distribution
from safedp_opt._checks.scope import Scope
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.verified import LinearSolver
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import NOISE, ROUNDING, SIGNIFICANT, SMALLEST_TOTAL


class StartLedger:
    """The evidence on `question.starting_at(i)` for each i in `states`. Arrays cover the model's states.

    A state's upper bound is the cost of the best feasible mixture of two checked policies, of which one meets
    the state's limit and the other exceeds it.
    """

    def __init__(self, question: Question, gap: float, states: Ints, allowed: Mask | None = None) -> None:
        each, size = question.per_state, len(question.mdp.states)
        priced = question.with_open_limit(each.measure) if each else question.minimising(question.objective)
        self.question, self.gap = question, gap
        self.scope = Scope(
            replace(priced, guarded=states, start_state=int(states[0]) if states.size else None), allowed
        )
        self.limits = np.where(mask_of(question.guarded, size), each.limit if each else math.inf, math.inf)
        self.lower = np.full(size, -math.inf if self.scope.least_amount(question.objective) < 0 else 0.0)
        self.prices = np.zeros(size)
        self._within, self._over = np.zeros((2, 2, size))  # the cost and the usage of a policy
        self._within[0], self._over[:] = math.inf, math.inf
        self._inside = mask_of(self.scope.states, size)
        self._refuted = mask_of(self.scope.infeasible_sources, size)
        self._last_cost: Floats | None = None
        self._adopted: dict[int, Status] = {}
        self._usable = self.scope.process.restrict(self.scope.states, self.scope.usable)
        self._unusable = self._inside[question.mdp.pair_state] & ~self.scope.usable

    @cached_property
    def slopes(self) -> Floats:
        """The multiplier at which each state's two policies have the same Lagrangian cost.

        It is zero if the infeasible policy is no cheaper, and NaN while no feasible policy is known.
        """
        (cost, usage), (cheaper, more) = self._within, self._over
        with np.errstate(all="ignore"):
            slopes = np.where(cheaper < cost, (cost - cheaper) / (more - usage), 0)
        return np.where(np.isfinite(cost), slopes, np.nan)

    @cached_property
    def upper(self) -> Floats:
        (cost, usage), slopes = self._within, self.slopes
        with np.errstate(all="ignore"):
            return np.asarray(np.where(slopes > 0, cost - slopes * np.maximum(self.limits - usage, 0), cost))

    @property
    def is_decided(self) -> Mask:
        """Whether each state's answer is decided."""
        upper, cost = self.upper, self._within[0]
        with np.errstate(invalid="ignore"):
            # The mixture's cost carries the rounding error of the costlier policy.
            is_decided: Mask = closes(
                upper + ROUNDING * np.abs(cost), self.lower, self.gap, SMALLEST_TOTAL * 2
            )
        is_decided |= self._refuted & ~np.isfinite(cost)
        is_decided[list(self._adopted)] = True
        return is_decided

    @property
    def reported(self) -> tuple[Floats, Floats]:
        """The upper and the lower bounds, with NaN where there is no policy or the two cross."""
        upper = np.where(np.isfinite(self.upper), self.upper, np.nan)
        return upper, np.where(crossed(upper, self.lower, self.gap), np.nan, np.minimum(self.lower, upper))

    @property
    def statuses(self) -> list[Status]:
        by_facts = ((Status.UNKNOWN, Status.FEASIBLE), (Status.INFEASIBLE, Status.OPTIMAL))
        facts = zip(self.is_decided.tolist(), np.isfinite(self.upper).tolist(), strict=True)
        return [
            self._adopted.get(i) or by_facts[is_decided][solved]
            for i, (is_decided, solved) in enumerate(facts)
        ]

    def offer_policy(self, offered: Floats, solver: LinearSolver | None = None) -> Mask:
        """Evaluate a policy, and keep its values at the states where it improves on a stored one.

        Returns those states. The policy must stop and use only usable pairs. A `solver` for its chain on
        `scope.states` saves a second factorisation.
        """
        question, (process, pairs) = self.scope.question, self._usable
        probabilities = distribution(question, offered)
        if probabilities is None or (probabilities[self._unusable] > 0).any():
            return np.zeros(len(self.lower), dtype=bool)
        used = probabilities[pairs] > 0
        chain = Chain(question, probabilities, self.scope.states, pairs[used], process.select(used))
        if not chain.stops(self._last_cost) or chain.relative_overshoot > SIGNIFICANT:
            return np.zeros(len(self.lower), dtype=bool)
        green, measures = chain.green(self.gap, solver), question.measures
        values = np.zeros((2, len(self.lower)))
        values[: len(measures)] = [chain.by_state(green, measure) for measure in measures]
        cost, usage = values
        self._last_cost = cost[self.scope.states]
        if self.scope.least_amount(measures[0]) < 0:  # costs may cancel, so add their rounding error
            cost += ROUNDING * chain.by_state(
                green, replace(measures[0], amounts=np.abs(measures[0].amounts))
            )
        within = usage <= self.limits * (1 + NOISE)
        held = np.where(within, self._within, self._over)
        with np.errstate(invalid="ignore"):
            gain = held[0] - cost + np.fmax(self.slopes, 0) * (held[1] - usage)
        better: Mask = self._inside & (np.isinf(held[0]) | (gain > 5 * ROUNDING * np.abs(cost)))
        np.copyto(self._within, values, where=better & within)
        np.copyto(self._over, values, where=better & ~within)
        self._forget_mixtures()
        return better

    def offer_dual(self, dual: Dual) -> None:
        """Check a dual. With λ₀ > 0 it bounds each state; with λ₀ = 0 it may prove some infeasible."""
        scale, prices = dual.multipliers[0], dual.multipliers[1:]
        limits = np.tile(self.limits, (len(prices), 1))
        bound = dual_objective(proven_potential(self.scope, dual), prices, limits, np.abs(limits))
        bound = np.where(self._inside & np.isfinite(bound), bound, -math.inf)
        if scale > 0:
            raised = bound / scale > self.lower
            self.lower[raised], self.prices[raised] = bound[raised] / scale, prices.sum() / scale
        else:
            self._refuted |= bound > 0

    def adopt(self, state: int, ledger: Ledger) -> None:
        """Record the outcome of a separate solve from this state."""
        own, asked, bound = self.question.starting_at(state), ledger.question, ledger.bound
        assert (
            asked.is_relaxation_of(own) and own.is_relaxation_of(asked) and asked.objective == own.objective
        )
        assert ledger.scope.allowed[self.scope.allowed].all() and bound.is_checked
        if ledger.status is not Status.UNKNOWN:
            self._adopted[state], self._inside[state] = ledger.status, False
            self._within[0, state] = ledger.upper if ledger.ray is None else math.inf
            self._over[:, state], self.lower[state] = math.inf, bound.value
            self.prices[state] = np.nan if ledger.prices is None else ledger.prices.sum()
            self._forget_mixtures()

    def _forget_mixtures(self) -> None:
        for name in ("slopes", "upper"):
            vars(self).pop(name, None)

    def conclude(self, ledger: Ledger) -> None:
        """Give `ledger` the bound start·lower, or infeasibility if any source is infeasible.

        The bound holds because a single policy does no better from a state than that state's own optimum.
        """
        assert ledger.question is self.question and self.scope.contains(ledger.scope)
        statuses, start = self.statuses, self.question.start
        if any(statuses[i] is Status.INFEASIBLE for i in self.question.sources.tolist()):
            ledger._accept(Bound(math.inf))
        elif np.isin(
            starts := np.flatnonzero((start > 0) & self.question.mdp.is_running), self.scope.states
        ).all():
            terms = start[starts] * self.lower[starts]
            ledger._accept(Bound(float(terms.sum() - ROUNDING * np.abs(terms).sum())))
