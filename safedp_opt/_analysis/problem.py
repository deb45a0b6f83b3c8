"""A question on a model, reduced to the states and actions that can matter, with the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedp_opt._analysis import graph, relative
from safedp_opt._analysis.evaluation import step_risk, step_success, whole_process
from safedp_opt._analysis.process import Process, mask_of
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Limit, Question
from safedp_opt._model.types import Floats, Ints, Mask, Sparse, sp


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the expected total of `amounts[0]`, keeping those of `amounts[1:]` within `limits`.

    From every state of `process` some policy stops for certain, and no pair leads anywhere else.
    Its states are stored in layers by their distance to the target.
    """

    mdp: MDP
    question: Question
    process: Process
    states: Ints
    """The model's index of each state."""
    layers: Ints
    origin: Sparse
    """(pairs, the model's pairs): what each pair stands for. Under relative safety, some are mixtures."""
    objective: Floats
    """What is minimised, per pair of the model: its cost, unless a verb asks for something else."""
    bounds_risk: bool
    """Whether the first limit is the risk from the start. The budgets follow it."""
    hopeless: Ints
    """The states of the model that the policy must answer for, but from which no allowed one stops."""

    @cached_property
    def start(self) -> Floats:
        return self.mdp._start[self.states]

    @cached_property
    def guarded(self) -> Ints:
        return np.flatnonzero(mask_of(self.question.guarded, len(self.mdp.states))[self.states])

    @cached_property
    def risk(self) -> Floats:
        return self.origin @ step_risk(self.mdp)

    @cached_property
    def start_risk(self) -> float:
        return float(self.mdp._start[self.mdp._is_forbidden].sum())

    @cached_property
    def budgets(self) -> list[Limit]:
        return [replace(budget, amounts=self.origin @ budget.amounts) for budget in self.question.budgets]

    @cached_property
    def amounts(self) -> Floats:
        budgets = [budget.amounts for budget in self.budgets]
        return np.array([self.origin @ self.objective, *[self.risk] * self.bounds_risk, *budgets])

    @property
    def cost(self) -> Floats:
        return np.asarray(self.amounts[0])

    @cached_property
    def limits(self) -> Floats:
        risk = [_risk_left(self.mdp, self.question)] if self.bounds_risk else []
        return np.array([*risk, *(budget.limit for budget in self.question.budgets)])

    @cached_property
    def limit_sizes(self) -> Floats:
        """What a relative tolerance on each limit refers to."""
        sizes = np.abs(self.limits)
        if self.bounds_risk and not self.question.statewise and sizes[0] and self.question.added_risk is None:
            sizes[0] = self.question.max_risk
        return sizes

    @cached_property
    def stopping_policy(self) -> Ints:
        """Some sensible pure policy that stops from every state."""
        goal = self.origin @ step_success(self.mdp)
        length = _lengths(self.cost, self.risk)
        descent = (
            graph.steady_descent(self.process, self.layers, length, goal) if len(self.layers) > 2 else None
        )
        return graph.stopping_policy(self.process, length, goal) if descent is None else descent

    @cached_property
    def pure(self) -> Problem:
        """The same states with the model's own actions in place of mixtures, as the LPs state them."""
        if self.origin.nnz == self.process.pairs:  # no mixtures
            return self
        whole = whole_process(self.mdp)
        inner = np.searchsorted(np.flatnonzero(self.mdp._is_transient), self.states)
        process, pairs = whole.restrict(inner, mask_of(self.origin.indices, whole.pairs))
        return replace(self, process=process, origin=_selection(pairs, whole.pairs))

    @cached_property
    def excess(self) -> Floats:
        """K − qL; zero without a relative bound."""
        if self.question.relative is None:
            return np.zeros(self.process.pairs)
        success = self.origin @ step_success(self.mdp)
        return relative.excess_risk(self.risk, success, self.question.relative)

    @cached_property
    def tempted(self) -> Ints:
        """The states with a pair that breaks the relative bound on its own."""
        return np.unique(self.process.owner[self.excess > 0])

    def weights(self, policy: Ints, flow: Floats | None = None) -> Floats:
        """Probabilities per pair: those of `flow` where it visits, elsewhere the pure `policy`."""
        weights = np.zeros(self.process.pairs)
        if flow is None:
            weights[policy] = 1
            return weights
        visits = self.process.per_state(flow)
        np.divide(flow, visits[self.process.owner], out=weights, where=flow > 0)
        weights[policy[visits == 0]] = 1
        return weights

    def on_model(self, weights: Floats) -> Floats:
        """A policy of this problem as probabilities per pair of the model, covering every state."""
        lifted = weights @ self.origin
        lifted[self._elsewhere] = 1
        return lifted

    def policy_of(self, flow: Floats, fallback: Ints) -> Floats:
        """The policy on the model of a flow on the pairs of `pure`; elsewhere `fallback` acts."""
        pure = self.pure
        visits = pure.process.per_state(flow)
        weights = self.on_model(self.weights(fallback))
        weights[mask_of(self.states[visits > 0], len(self.mdp.states))[self.mdp.pair_state]] = 0
        used = np.flatnonzero(flow > 0)
        weights[pure.origin.indices[used]] = flow[used] / visits[pure.process.owner[used]]
        return weights

    def fitting(self, amounts: Floats) -> Floats:
        """How much of each pair fits into `amounts`, which are given per pair of the model."""
        origin = self.origin
        return np.asarray(np.minimum.reduceat(amounts[origin.indices] / origin.data, origin.indptr[:-1]))

    def minimising(self, objective: Floats) -> Problem:
        """The same choices, for another objective and with no limits."""
        question = Question(relative=self.question.relative)
        return replace(self, question=question, objective=objective, bounds_risk=False)

    def with_risk_row(self) -> Problem:
        """The same choices, with the cost and the risk as the only amounts."""
        return replace(self, question=Question(1.0, self.question.relative), bounds_risk=True)

    def relaxed(self) -> Problem:
        """The LP that contains this problem: any policy, and the risk bounded only on average."""
        question = self.question
        max_risk = self.limits[0] + self.start_risk if self.bounds_risk else None
        max_risk = max_risk if question.statewise else question.max_risk
        return replace(self, question=Question(max_risk, question.relative, question.budgets))

    @cached_property
    def _elsewhere(self) -> Ints:
        """A pair for each transient state that was left out: one that stops, if any does."""
        outside = ~mask_of(self.states, len(self.mdp.states))[self.mdp._is_transient]
        if not outside.any():
            return np.zeros(0, dtype=np.intp)
        whole = whole_process(self.mdp)
        process, pairs = whole.restrict(np.flatnonzero(outside))
        sure = graph.surely_stopping(process, np.ones(process.pairs, dtype=bool))
        risk = step_risk(self.mdp)[pairs]
        length = _lengths(self.mdp.cost[pairs], risk)
        settled = mask_of(process.owner[sure], process.size)
        length[settled[process.owner] & ~sure] = np.inf
        policy = graph.stopping_policy(
            process, length, np.where(process.exit > 2 * risk, process.exit - risk, 0)
        )
        return pairs[np.where(policy < 0, process.argmin(length), policy)]


def _lengths(cost: Floats, risk: Floats) -> Floats:
    """Path lengths that mildly prefer cheap and safe actions."""
    return np.asarray(1 + 0.5 * cost / (np.abs(cost).max(initial=0) or 1) + 4 * risk)


def _selection(pairs: Ints, total: int) -> Sparse:
    parts = (np.ones(len(pairs)), pairs.astype(np.int32), np.arange(len(pairs) + 1, dtype=np.int32))
    return sp.csr_array(parts, shape=(len(pairs), total))


def _risk_left(mdp: MDP, question: Question) -> float:
    """The bound on the risk that the policy itself adds, on average over the start."""
    bound = question.max_risk or 0.0
    if question.statewise:
        return bound * float(mdp._start[mdp._is_transient].sum())
    if question.added_risk is not None:
        return question.added_risk
    left = bound - float(mdp._start[mdp._is_forbidden].sum())
    return 0.0 if abs(left) <= 1e-15 * bound else left


def _bounds_risk(mdp: MDP, question: Question) -> bool:
    """A bound at each guarded state implies one on average only if the start lies among them."""
    if not question.statewise:
        return question.max_risk is not None
    return bool(mask_of(question.guarded, len(mdp.states))[mdp._is_transient & (mdp._start > 0)].all())


def barred_pairs(mdp: MDP, question: Question) -> Mask:
    """The pairs that a limit of zero rules out. Dropping them meets that limit exactly."""
    barred = np.zeros(len(mdp.cost), dtype=bool)
    if (
        _bounds_risk(mdp, question)
        and (question.max_risk if question.statewise else _risk_left(mdp, question)) == 0
    ):
        barred |= step_risk(mdp) > 0
    for budget in question.budgets:
        # A budget counts from the start alone, so it bars nothing on the way from a guarded state.
        if budget.limit == 0 and budget.amounts.min(initial=0) >= 0 and not question.guarded.size:
            barred |= budget.amounts > 0
    return barred


def reduce(mdp: MDP, question: Question, allowed: Mask | None = None) -> Problem:
    """Drop the actions after which stopping is not certain, and the states that cannot be reached.

    `allowed` marks the model's pairs that may be used; by default, all that no zero limit bars.
    """
    process = whole_process(mdp)
    success = step_success(mdp)
    allowed = ~barred_pairs(mdp, question) if allowed is None else allowed
    mixtures = None
    if question.relative is not None:
        excess = relative.excess_risk(step_risk(mdp), success, question.relative)
        owner, mixtures = relative.corners(process, excess, allowed, not question.deterministic)
        process = Process(owner, mixtures @ process.moves, mixtures @ process.exit)
        success, allowed = mixtures @ success, np.ones(process.pairs, dtype=bool)

    transient = np.flatnonzero(mdp._is_transient)
    sources = (mask_of(question.guarded, len(mdp.states)) | (mdp._start > 0))[transient]
    sure = graph.surely_stopping(process, allowed)
    viable = mask_of(process.owner[sure], process.size)
    usable = process if sure.all() else process.select(sure)
    states = np.flatnonzero(graph.reachable(usable, np.flatnonzero(sources & viable)))
    process, pairs = process.restrict(states, sure)
    order, layers = graph.layers(process, (success[pairs] > 0) | (mdp.discount < 1 and not success.any()))
    process, moved = process.restrict(order)
    return Problem(
        mdp=mdp,
        question=question,
        process=process,
        states=transient[states[order]],
        layers=layers,
        origin=_selection(pairs[moved], len(mdp.cost)) if mixtures is None else mixtures[pairs[moved]],
        objective=mdp.cost,
        bounds_risk=_bounds_risk(mdp, question),
        hopeless=transient[sources & ~viable],
    )
