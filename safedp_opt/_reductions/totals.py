"""The `Problem` of a question of totals, with its states in the order of a Gauss-Seidel sweep."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._cmdp import Total
from safedp_opt._markov import graph, paths
from safedp_opt._markov.process import Process, mask_of, whole_process
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._reductions import relative
from safedp_opt._reductions.problem import Problem, StatedLP, arrays_of, selection
from safedp_opt._tolerances import NOISE, SIGNIFICANT

_FEW_STATES = 300  # any order will do for these
_STATES_PER_HEIGHT = 10  # with fewer on average, a sweep gains nothing from the order of the heights


def total_problem(scope: Scope) -> TotalProblem:
    """Order the states for Gauss-Seidel sweeps, and turn a relative bound into actions that meet it."""
    question, mdp = scope.question, scope.question.mdp
    usable, pairs = scope.process.select(scope.usable), np.flatnonzero(scope.usable)
    is_goal = mdp.step_success[pairs] > 0
    if mdp.discount < 1 and not is_goal.any():
        is_goal[:] = True
    states, layers = paths.layers(usable, is_goal)
    heights = paths.heights(usable) if len(states) > _FEW_STATES else None
    if heights is not None and _STATES_PER_HEIGHT * heights[states].max() < len(states):
        states, layers = paths.by_heights(heights, graph.components(usable), states, layers)
    process, kept = usable.restrict(states)
    pair_map = selection(pairs[kept], len(mdp.cost))

    if question.relative is not None and ((excess := pair_map @ question.excess) > 0).any():
        owner, mixtures = relative.corners(process, excess)
        process = Process(owner, mixtures @ process.moves, mixtures @ process.exit)
        pair_map = mixtures @ pair_map

    criterion = Total(layers, None if heights is None else heights[states])
    return TotalProblem(
        criterion, process, question.start[states], states=states, **arrays_of(question, pair_map)
    )


@dataclass(frozen=True, eq=False)
class TotalProblem(Problem[Total]):
    """From every state some policy stops with probability one, and no pair leads to any other state.

    A policy is a probability for each pair. A pure policy may also be given as a pair for each state.
    """

    def with_question(self, question: Question) -> TotalProblem:
        """The same states and pairs, with the start, the measures and the limits of another question."""
        return replace(self, start=question.start[self.states], **arrays_of(question, self.pair_map))

    @cached_property
    def unmixed(self) -> TotalProblem:
        """The problem with the model's own actions, where a relative bound has replaced them by mixtures."""
        if self.pair_map.nnz == self.process.pairs:
            return self
        process, pairs = whole_process(self.mdp).restrict(self.states, self.usable)
        return replace(self, process=process, **arrays_of(self.question, selection(pairs, len(self.usable))))

    @cached_property
    def stated_lp(self) -> StatedLP:
        """The LP has the model's own actions, and states a relative bound by rows."""
        unmixed = self.unmixed
        excess = None if self.question.relative is None else unmixed.pair_map @ self.question.excess
        return StatedLP(self.question, unmixed.occupation_lp(excess), self.states, unmixed.pair_map.indices)

    @cached_property
    def guarded(self) -> Ints:
        """The states from each of which a per-state constraint must hold."""
        return np.flatnonzero(mask_of(self.question.guarded, len(self.mdp.states))[self.states])

    @cached_property
    def usable(self) -> Mask:
        """Marks the model's pairs that are kept."""
        return mask_of(self.pair_map.indices, len(self.mdp.cost))

    @cached_property
    def risk(self) -> Floats:
        """K: each pair's probability of entering the forbidden set."""
        return self.pair_map @ self.mdp.step_risk

    @cached_property
    def stopping_policy(self) -> Ints:
        """This one heads for the target, and mildly prefers cheap and safe actions."""
        layers, heights, length = (
            self.criterion.layers,
            self.criterion.heights,
            _lengths(self.cost, self.risk),
        )
        if heights is not None:
            return paths.downhill_policy(self.process, heights, length)
        goal = self.pair_map @ self.mdp.step_success
        descent = paths.steady_descent(self.process, layers, length, goal) if len(layers) > 2 else None
        return paths.stopping_policy(self.process, length, goal) if descent is None else descent

    def probabilities(self, policy: Ints) -> Floats:
        """A pure policy as a probability for each pair."""
        return mask_of(policy, self.process.pairs).astype(float)

    def largest_multiples(self, flow: Floats) -> Floats:
        """For each pair, the largest multiple of it that fits into `flow`, which is on the model's pairs."""
        pair_map = self.pair_map
        return np.asarray(np.minimum.reduceat(flow[pair_map.indices] / pair_map.data, pair_map.indptr[:-1]))

    def apply_flow(self, flow: Floats) -> Floats:
        """Under a relative bound, the flow is split greedily into mixtures, and then into single actions.

        Whatever part of it breaks the bound is left over, and dropped.
        """
        if self.unmixed is self:
            return super().apply_flow(flow)
        process, own = self.process, np.zeros(self.process.pairs)
        is_mixture, noise = np.diff(self.pair_map.indptr) > 1, NOISE * flow
        for candidates in (is_mixture, ~is_mixture):
            while (room := self.largest_multiples(flow * (flow > noise)) * candidates).any():
                taken = room * self.probabilities(process.argmin(-room))
                own, flow = own + taken, flow - taken @ self.pair_map
        return own

    def invert_policy(self, policy: Floats) -> Floats:
        """The result covers every state of the model."""
        probabilities: Floats = self.pair_map.T @ policy
        probabilities[self._policy_elsewhere] = 1
        return probabilities

    def invert_pure(self, policy: Ints) -> Floats:
        return self.invert_policy(self.probabilities(policy))

    def invert_flow(self, flow: Floats, fallback: Ints) -> Floats:
        """The policy of a flow on the model's pairs. In states without flow it is the pure `fallback`."""
        visits = np.bincount(self.mdp.pair_state, flow, len(self.mdp.states))[self.mdp.pair_state]
        return np.asarray(np.divide(flow, visits, out=self.invert_pure(fallback), where=visits > 0))

    def policy_of_lp(self, flow: Floats) -> Floats:
        """The policy, on the model's pairs, of a solver's flow for `stated_lp`. Mere rounding is dropped."""
        owner = self.stated_lp.lp.process.owner
        flow = np.where(flow > SIGNIFICANT * np.bincount(owner, np.abs(flow))[owner], flow, 0)
        return self.invert_flow(flow @ self.unmixed.pair_map, self.stopping_policy)

    @cached_property
    def _policy_elsewhere(self) -> Ints:
        """A pair for each running state that was dropped: one that leads to stopping, if any does."""
        dropped = np.flatnonzero(self.mdp.is_running & ~mask_of(self.states, len(self.mdp.states)))
        if not dropped.size:
            return dropped
        process, pairs = whole_process(self.mdp).restrict(dropped)
        stops = graph.surely_stopping(process, np.ones(process.pairs, dtype=bool))
        risk = self.mdp.step_risk[pairs]
        length = _lengths(self.mdp.cost[pairs], risk)
        can_stop = mask_of(process.owner[stops], process.size)
        length[can_stop[process.owner] & ~stops] = np.inf
        safe_exit = np.where(process.exit > 2 * risk, process.exit - risk, 0)
        policy = paths.stopping_policy(process, length, safe_exit)
        return pairs[np.where(policy < 0, process.argmin(length), policy)]


def _lengths(cost: Floats, risk: Floats) -> Floats:
    """Lengths of the pairs for shortest paths, which mildly prefer cheap and safe actions."""
    return np.asarray(1 + 0.5 * cost / (np.abs(cost).max(initial=0) or 1) + 4 * risk)
