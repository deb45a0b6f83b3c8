"""Policy evaluation for reports: value, risk, visits and absorption, even if the policy may never stop."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from safedp_opt._markov import graph, loops
from safedp_opt._markov.process import Process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._tolerances import ACCURACY, ROUNDING


class PolicyChain:
    """A policy's Markov chain on the states that it can visit from `sources` (default: all).

    Per-state results cover every state of the model, with NaN for those outside the chain. Totals and visits
    are discounted if the model is. The probabilities of stopping are not, unless `discounted_risk` is set.
    """

    def __init__(
        self, mdp: Indexed, probabilities: Floats, sources: Ints | None = None, discounted_risk: bool = False
    ) -> None:
        self.mdp, self.probabilities = mdp, probabilities
        self._sources, self._discounted_risk = sources, discounted_risk
        used = np.flatnonzero(probabilities)
        self.shares = sp.csr_array(
            (probabilities[used], (mdp.pair_state[used], used)), shape=(len(mdp.states), len(probabilities))
        )
        self.rows = self.shares @ mdp.transitions
        """The policy's transition matrix (states, states), with empty rows where the process has stopped."""
        states = np.flatnonzero(mdp.is_running)
        position = np.where(mdp.is_running, np.cumsum(mdp.is_running) - 1, -1)
        chain = Process.of(self.rows[states], states, position, mdp.discount)
        if sources is not None:
            inside = np.flatnonzero(graph.reachable(chain, position[sources[mdp.is_running[sources]]]))
            states, chain = states[inside], chain.restrict(inside)[0]
        closed = loops.closed_classes(chain) >= 0
        self.states = states
        self.stuck = states[closed]
        """The states of the closed classes, which the policy never leaves."""
        self.unending = states[graph.reaching(chain, np.flatnonzero(closed))]
        """The states from which the policy may never stop."""
        self.running = states[~closed]
        accuracy = ROUNDING if mdp.charged_cost.min(initial=0) < 0 else ACCURACY
        self.green = VerifiedGreen(chain.restrict(np.flatnonzero(~closed))[0], accuracy)

    @cached_property
    def _undiscounted(self) -> PolicyChain:
        return PolicyChain(replace(self.mdp, discount=1.0), self.probabilities, self._sources)

    @property
    def for_risk(self) -> PolicyChain:
        """The chain in which the probabilities of stopping are measured."""
        return self if self._discounted_risk or self.mdp.discount == 1 else self._undiscounted

    def _spread(self, running: Floats, stuck: float, stopped: Floats | Mask | float) -> Floats:
        result = np.where(self.mdp.is_running, np.nan, stopped)
        result[self.running] = running
        result[self.stuck] = stuck
        return result

    def total(self, amounts: Floats) -> Floats:
        """The expected total of per-pair `amounts`; NaN where the policy may never stop."""
        result = self._spread(self.green.apply((self.shares @ amounts)[self.running]), np.nan, 0.0)
        result[self.unending] = np.nan
        return result

    def _chance_of(self, ends: Mask) -> Floats:
        step = (self.rows @ ends.astype(float))[self.running]
        certain = np.array_equal(step, self.green.chain.exit)  # every exit leads to `ends`
        return self._spread(
            np.ones(len(step)) if certain else np.minimum(self.green.apply(step), 1), 0.0, ends
        )

    @cached_property
    def value(self) -> Floats:
        mdp = self.mdp
        value = np.where(mdp.is_running, self.total(mdp.charged_cost), mdp.terminal_cost)
        return value * np.nan if mdp.cost_fault else value

    @cached_property
    def risk(self) -> Floats:
        return self.for_risk._chance_of(self.mdp.is_forbidden)

    @cached_property
    def success(self) -> Floats:
        return self.for_risk._chance_of(self.mdp.is_target)

    @cached_property
    def visits(self) -> Floats:
        """Expected visits from the start; infinite in a class that is entered and never left."""
        start = self.mdp.start
        visits = np.zeros(len(start))
        visits[self.running] = self.green.visits(start[self.running])
        if self.stuck.size:
            everywhere = Process(np.arange(len(start)), self.rows, np.zeros(len(start)))
            visits[self.stuck[graph.reachable(everywhere, np.flatnonzero(start))[self.stuck]]] = np.inf
        return visits

    @cached_property
    def hits(self) -> Floats:
        """The probability of stopping in each state."""
        visits = self.for_risk.visits
        arrivals = self.mdp.start + np.where(np.isfinite(visits), visits, 0) @ self.rows
        return np.where(self.mdp.is_running, 0.0, arrivals)

    def from_start(self, per_state: Floats) -> float:
        support = np.flatnonzero(self.mdp.start)
        return float(self.mdp.start[support] @ per_state[support])
