"""From a question on the training estimate to its capped LP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedp_opt._checks.holdout import Supply, Training
from safedp_opt._clock import Clock, OutOfTime
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov.capped import GIVE_UP, CappedLP
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process, whole_process
from safedp_opt._markov.sparse import csr
from safedp_opt._methods.observed.forecast import shortfall
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import Chance
from safedp_opt._model.measures import Requirement
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.posing import lay_out, unrolled
from safedp_opt._tuning import NO_FLOW

_MARGIN = 2  # standard deviations between a pair's cap and its expected supply
_LEAST_CAP = 0.5  # of the expected supply
_DOUBT = 0.01  # failures that are added to those of each pair, so that ties go to the better known
_STRAY_RUNS = 0.01
"""So many runs start anywhere, so that the policy also has a good action where the estimate never goes."""


@dataclass(frozen=True, eq=False)
class Capping:
    """The parts of the capped LP that are the same on every rung of the ladder."""

    question: Question
    """On the training estimate, paired with any memory. Its constraints are the limits, as upper ones."""
    training: Training
    supply: Supply
    """What a replay of these policies can use."""
    pairs: Ints
    """For each pair of the LP, that of the question's model; or `GIVE_UP`."""
    states: Ints
    process: Process
    discount: float
    """The objective's discount, if the LP cannot have it since the limits have none; otherwise 1."""

    @cached_property
    def memory(self) -> Memory:
        return self.question.memory or Memory.none(self.question.mdp)

    @cached_property
    def source(self) -> Ints:
        return np.where(self.pairs == GIVE_UP, GIVE_UP, self.memory.pair[self.pairs])

    @cached_property
    def cost(self) -> Floats:
        return self._by_pair(self.question.objective.amounts, 0.0)

    @cached_property
    def failure(self) -> Floats:
        """By limit. A run also fails that meets its horizon in a state from which nothing was observed."""
        mdp, base = self.question.mdp, self.training.mdp
        is_unknown = base.is_running & (
            np.bincount(base.pair_state, self.training.tries, len(base.start)) == 0
        )
        lost = mdp.expected(is_unknown[self.memory.state] & ~mdp.is_running)
        return np.array(
            [self._by_pair(np.minimum(c.measure.amounts + lost, 1), 1.0) for c in self.question.constraints]
        )

    @cached_property
    def failure_at_start(self) -> Floats:
        initial = [c.measure.initial for c in self.question.constraints]
        return np.array([0.0 if x is None else self.question.start @ x for x in initial])

    @cached_property
    def _caps(self) -> tuple[Floats, Floats]:
        """By pair of the user's model: its cap, and the chance that a use finds no observation even so.

        The demand of the runs is random too, with about the variance of a Poisson count.
        """
        (mean, variance, _), tries = self.supply, self.training.tries
        cap = np.maximum(mean - _MARGIN * np.sqrt(mean + variance), _LEAST_CAP * mean)
        return cap, shortfall(cap, cap, mean, variance) / np.maximum(cap, NO_FLOW) + _DOUBT / (tries + 1)

    def _by_pair(self, amounts: Floats, on_giving_up: float) -> Floats:
        return np.where(self.pairs == GIVE_UP, on_giving_up, np.append(amounts, 0.0)[self.pairs])

    def lp(self, runs: float, cost: Floats, allowed: Floats, level: float | None) -> CappedLP:
        cap, doubt = self._caps
        start = self.question.start[self.states] + _STRAY_RUNS / (runs * len(self.states))
        failure = self.failure + np.where(self.source == GIVE_UP, 0.0, doubt[self.source])
        return CappedLP(
            self.process,
            start,
            cost,
            failure,
            self.failure_at_start,
            self.source,
            cap,
            runs,
            allowed,
            level,
        )

    def uses(self, flow: Floats) -> Floats:
        """An occupation measure, by pair of the user's model."""
        acts = self.source != GIVE_UP
        return np.bincount(self.source[acts], flow[acts], len(self.training.tries)).astype(float)

    def policy(self, flow: Floats) -> Floats:
        """The probability of each of the LP's pairs. Where there is no flow, the policy gives up."""
        flow = np.where(
            (self.pairs == GIVE_UP) & (self.process.per_state(flow) == 0)[self.process.owner], 1, flow
        )
        return np.asarray(flow / self.process.per_state(flow)[self.process.owner])

    def flow(self, policy: Floats, process: Process | None = None) -> Floats:
        """The occupation measure of a policy. A tiny chance to stop at each step keeps it finite."""
        chain = (process or self.process).chain(policy)
        start = self.question.start[self.states] + NO_FLOW / len(self.states)
        return np.asarray(
            Green(replace(chain, exit=chain.exit + NO_FLOW)).visits(start)[self.process.owner] * policy
        )

    def cost_near(self, flow: Floats, clock: Clock) -> Floats:
        """The objective as an undiscounted total, for policies that resemble the one with this `flow`.

        A discounted total is the optimum V* plus the discounted total of the regrets c + γPV* − V*. Each
        state's regret is weighted by its discounted visits over its plain ones.
        """
        if self.discount == 1:
            return self.cost
        plain, discount = self.process, self.discount
        process = Process(plain.owner, discount * plain.moves, 1 - discount + discount * plain.exit)
        has_no_choice = (np.diff(plain.first) == 1)[plain.owner]
        usable = np.flatnonzero((self.pairs != GIVE_UP) | has_no_choice)
        choices = process.select(usable)
        iteration = PolicyIteration(
            choices, self.cost[np.newaxis, usable], np.ones(plain.size) / plain.size, clock
        )
        best = iteration.optimum(np.ones(1), iteration.evaluate(choices.first[:-1]))
        assert isinstance(best, Column)  # beside a discount, no cycle pays for ever
        regret = np.maximum(self.cost + process.drift(best.values[0])[0], 0)
        visits = [plain.per_state(self.flow(self.policy(flow), each)) for each in (process, plain)]
        return np.asarray(regret * (visits[0] / visits[1])[plain.owner])


def capping_of(training: Training, asked: Asked, limits: Sequence[Chance], clock: Clock) -> Capping:
    mdp, request, discount = training.mdp, asked.request, 1.0
    events = [limit.event for limit in limits]
    is_discounted = [term.criterion == "total" or term.discounted for term in (request.objective, *events)]
    if request.horizon is None and not all(is_discounted):
        discount, mdp = mdp.discount if is_discounted[0] else 1.0, replace(mdp, discount=1.0)
        events = [event._replace(discounted=False) for event in events]
    requirements = tuple(Requirement(event, "<=", 1.0) for event in events)
    request = replace(request, requirements=requirements, may_run_forever=False, may_earn_forever=False)
    posed = replace(asked, mdp=mdp, request=request, shorthands=(), deterministic=False)
    question = unrolled(lay_out(posed, clock.remaining), clock.remaining)
    if question.unrolling_timed_out:
        raise OutOfTime

    source, supply = (question.memory or Memory.none(mdp)).pair, training.supply
    if question.memory is not None:  # such a replay takes no observation past a pair's quota
        supply = supply._replace(mean=supply.quota.astype(float), variance=0 * supply.variance)
    states = np.flatnonzero(question.mdp.is_running)
    tried, pairs = whole_process(question.mdp).restrict(states, (training.tries * supply.mean)[source] > 0)
    order = np.argsort(np.append(tried.owner, np.arange(len(states))), kind="stable")
    moves = csr(
        tried.moves.data,
        tried.moves.indices,
        np.pad(tried.moves.indptr, (0, len(states)), "edge"),
        len(states),
    )
    everything = Process(
        np.append(tried.owner, np.arange(len(states))), moves, np.append(tried.exit, np.ones(len(states)))
    )
    pairs = np.append(pairs, np.full(len(states), GIVE_UP))[order]
    return Capping(question, training, supply, pairs, states, everything.select(order), discount)
