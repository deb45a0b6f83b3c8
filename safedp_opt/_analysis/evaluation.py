"""Evaluation of a policy on the user's own model: value, risk, visits and hits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.green import Green
from safedp_opt._analysis.process import Process
from safedp_opt._model.mdp import MDP
from safedp_opt._model.types import Floats, Ints, Mask, sp


def step_risk(mdp: MDP) -> Floats:
    """K: each pair's chance to enter the forbidden set."""
    return np.asarray(mdp.transitions @ mdp._is_forbidden.astype(float))


def step_success(mdp: MDP) -> Floats:
    """L: each pair's chance to enter the target."""
    return np.asarray(mdp.transitions @ mdp._is_target.astype(float))


def whole_process(mdp: MDP) -> Process:
    return Process.of(mdp.transitions, mdp.pair_state, np.flatnonzero(mdp._is_transient), mdp.discount)


class PolicyChain:
    """A policy's Markov chain on the states that it can visit from `sources` (default: all).

    Per-state results cover every state of the model, with NaN for those outside the chain.
    """

    def __init__(
        self, mdp: MDP, weights: Floats, sources: Ints | None = None, discount: float | None = None
    ) -> None:
        self.mdp, self.weights = mdp, weights
        self.discount = mdp.discount if discount is None else discount
        used = np.flatnonzero(weights)
        self.shares = sp.csr_array(
            (weights[used], (mdp.pair_state[used], used)), shape=(len(mdp.states), len(weights))
        )
        self.rows = self.shares @ mdp.transitions
        """(states, states): P under the policy, with empty rows where the process has stopped."""
        states = np.flatnonzero(mdp._is_transient)
        chain = Process.of(self.rows[states], states, states, self.discount)
        if sources is not None:
            origins = np.searchsorted(states, sources[mdp._is_transient[sources]])
            inside = np.flatnonzero(graph.reachable(chain, origins))
            states, chain = states[inside], chain.restrict(inside)[0]
        closed = graph.closed_classes(chain) >= 0
        self.states = states
        self.stuck = states[closed]
        """The states in which the policy stays for ever."""
        self.unending = states[graph.reaching(chain, np.flatnonzero(closed))]
        """The states from which it may never stop."""
        self.running = states[~closed]
        self.green = Green(chain.restrict(np.flatnonzero(~closed))[0])

    @property
    def stops(self) -> bool:
        return not self.stuck.size

    def _spread(self, running: Floats, stuck: float, stopped: Floats | Mask | float) -> Floats:
        result = np.where(self.mdp._is_transient, np.nan, stopped)
        result[self.running] = running
        result[self.stuck] = stuck
        return result

    def total(self, amounts: Floats) -> Floats:
        """The expected total of per-pair `amounts`; NaN where the policy may never stop."""
        result = self._spread(self.green.apply((self.shares @ amounts)[self.running]), np.nan, 0.0)
        result[self.unending] = np.nan
        return result

    def _chance_of(self, ends: Mask) -> Floats:
        chance = self.green.apply((self.rows @ ends.astype(float))[self.running])
        return self._spread(np.minimum(chance, 1), 0.0, ends)

    @cached_property
    def value(self) -> Floats:
        return self.total(self.mdp.cost)

    @cached_property
    def risk(self) -> Floats:
        return self._chance_of(self.mdp._is_forbidden)

    @cached_property
    def success(self) -> Floats:
        return self._chance_of(self.mdp._is_target)

    @cached_property
    def visits(self) -> Floats:
        """Expected visits from the start; infinite in a class that is entered and never left."""
        start = self.mdp._start
        visits = np.zeros(len(start))
        visits[self.running] = self.green.visits(start[self.running])
        if self.stuck.size:
            everywhere = Process(np.arange(len(start)), self.rows, np.zeros(len(start)))
            visits[self.stuck[graph.reachable(everywhere, np.flatnonzero(start))[self.stuck]]] = np.inf
        return visits

    @cached_property
    def hits(self) -> Floats:
        """The probability of stopping in each state."""
        arrivals = self.mdp._start + np.where(np.isfinite(self.visits), self.visits, 0) @ self.rows
        return np.where(self.mdp._is_transient, 0.0, arrivals)

    def from_start(self, per_state: Floats) -> float:
        support = np.flatnonzero(self.mdp._start)
        return float(self.mdp._start[support] @ per_state[support])
