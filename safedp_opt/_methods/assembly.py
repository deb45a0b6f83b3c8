"""From the master's mixture to one stationary policy for the certification step."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.duality import NOISE
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.green import Green
from safedp_opt._analysis.process import mask_of
from safedp_opt._certify.ledger import Ledger
from safedp_opt._dp import mixing
from safedp_opt._dp.iteration import Loop, Plan, PolicyIteration
from safedp_opt._methods.master import Column, Endless, Master, Mix, Shortfall
from safedp_opt._model.types import Floats, Ints


@dataclass
class Assembly:
    ledger: Ledger
    pricing: PolicyIteration
    master: Master
    columns: list[Column]
    latest: Plan
    """Acts wherever the mixture does not go."""
    roomiest: Callable[[], Shortfall]

    def offer_mix(self, mix: Mix) -> Floats:
        """Offer the mixture as a policy that randomises as little as possible; returns its flow."""
        used = [self.columns[j] for j in np.flatnonzero(mix.shares)]
        plans = [column for column in used if isinstance(column, Plan)]
        if len(plans) == len(used) == 2 and len(mix.prices) == 1:
            with contextlib.suppress(OutOfTime, Inaccurate):
                safe, risky = sorted(plans, key=lambda plan: float(plan.totals[1]))
                limit = self.master.limits[0] + NOISE * self.master.sizes[0]
                flow = self._blend(mixing.neighbours(self.pricing, safe, risky, limit))
                if self._offer(flow, mix):
                    return flow
        flow = self._blend(used)
        if len(plans) < len(used):
            flow = self._fed(flow, 1e-2 * self.ledger.gap * abs(mix.cost))
        with contextlib.suppress(Inaccurate):
            fewer = mixing.purified(self.pricing, flow, self.latest.policy)
            if fewer is not flow and self._offer(fewer, mix):
                return fewer
        self._offer(flow, mix)
        return flow

    def offer_loop(self, endless: Endless) -> None:
        loop = self._flow(endless.shares)
        witness = self._visitor(np.unique(self.pricing.process.owner[loop > 0]))
        self.ledger.offer_loop(self._policy(witness), loop)

    def _policy(self, flow: Floats) -> Floats:
        problem = self.ledger.problem
        return problem.on_model(problem.weights(self.latest.policy, flow))

    def _offer(self, flow: Floats, mix: Mix) -> bool:
        """Whether the policy passes, and the mixture itself could do no better."""
        self.pricing.release()
        checked = self.ledger.offer_policy(self._policy(flow))
        if self.ledger.settled or checked is None:
            return self.ledger.settled
        allowance = self.ledger.gap * abs(mix.cost)
        bound_is_open = self.ledger.lower < mix.cost - allowance
        return bound_is_open and checked.objective <= mix.cost + allowance / 4

    def _flow_of(self, column: Column) -> Floats:
        return column.flow if isinstance(column, Loop) else mixing.flow_of(self.pricing, column)

    def _flow(self, shares: Floats) -> Floats:
        used = np.flatnonzero(shares)
        return np.asarray(shares[used] @ np.array([self._flow_of(self.columns[j]) for j in used]))

    def _blend(self, columns: Sequence[Column]) -> Floats:
        """Solve the mixing weights again, from totals at full precision."""
        flows = np.array([self._flow_of(column) for column in columns])
        if len(columns) == 1:
            return np.asarray(flows[0])
        precise = [
            replace(column, totals=self.pricing.amounts @ flow) if isinstance(column, Plan) else column
            for column, flow in zip(columns, flows, strict=True)
        ]
        return self.master.final_shares(precise) @ flows

    def _fed(self, flow: Floats, allowance: float) -> Floats:
        """Flow round a loop that the start never feeds is no policy's, so add a trickle that leads there."""
        process, cost = self.pricing.process, self.pricing.amounts[0]
        visited = graph.reachable(process.select(flow > 0), np.flatnonzero(self.pricing.start))
        unfed = np.flatnonzero((process.per_state(flow) > 0) & ~visited)
        if not unfed.size:
            return flow
        visitor = self._visitor(unfed)
        share = min(0.5, allowance / (abs(cost @ (visitor - flow)) or 1))
        return (1 - share) * flow + share * visitor

    def _visitor(self, states: Ints) -> Floats:
        """A flow within the limits that visits `states`, if the limits leave room for a detour."""
        room = self.roomiest()
        flow = self._flow(room.shares)
        if room.violation > -1e-9:
            return flow
        process, start = self.pricing.process, self.pricing.start
        # Each part of the loops needs its own way there.
        parts = graph.components(
            process.select(mask_of(states, process.size)[process.owner] & (process.exit == 0))
        )
        goals = states[np.unique(parts[states], return_index=True)[1]]
        detours = np.mean(
            [self._via(int(goal), start) for goal in (states if len(states) <= 50 else goals)], axis=0
        )
        spare = self.master.limits - self.pricing.amounts[1:] @ flow
        extra = self.pricing.amounts[1:] @ (detours - flow)
        share = 0.5 * np.min(spare[extra > 0] / extra[extra > 0], initial=1)
        return np.asarray((1 - share) * flow + share * detours)

    def _via(self, goal: int, start: Floats) -> Floats:
        """The flow of heading for `goal` where it can be reached, and stopping from there."""
        process, stopping = self.pricing.process, self.ledger.problem.stopping_policy
        others = np.delete(np.arange(process.size), goal)
        inner, pairs = process.restrict(others)
        chance = process.incoming[[goal]].toarray()[0, pairs]
        toward = graph.heading(inner, graph.tries_to(inner, chance), np.ones(inner.pairs))
        policy = np.where(toward < 0, stopping[others], pairs[toward])
        flow = np.zeros(process.pairs)
        flow[policy] = Green(inner.select(np.searchsorted(pairs, policy))).visits(start[others])
        arrivals = np.zeros(process.size)
        arrivals[goal] = start[goal] + (flow @ process.moves)[goal]
        flow[stopping] += self.pricing.green(stopping).visits(arrivals)
        return flow
