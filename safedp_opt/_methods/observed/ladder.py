"""The ladder: policies from the safest on, each cheaper and riskier than the one before."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from safedp_opt._checks.holdout import Training
from safedp_opt._checks.replay import most_steps
from safedp_opt._checks.safety_test import Candidate
from safedp_opt._markov.capped import GIVE_UP
from safedp_opt._methods.observed.capping import capping_of
from safedp_opt._methods.observed.forecast import Forecast, relative
from safedp_opt._methods.observed.policies import rules_from
from safedp_opt._methods.observed.programs import solver_for
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import Chance
from safedp_opt._model.types import Floats
from safedp_opt._tuning import NO_FLOW, SAME_COST, TRACE_OF_COST

_FEWER_RUNS = 0.7  # the factor from one number of runs that is tried to the next
_FINE_FROM, _FINE_TO = -2, 3  # in standard errors from the most failures that can pass
_COARSE_RUNGS, _FINE_RUNGS = 6, 12
MOST_RUNGS = 1 + _COARSE_RUNGS + _FINE_RUNGS


class Solved(NamedTuple):
    flow: Floats
    runs: float


class Ladder:
    def __init__(
        self,
        training: Training,
        asked: Asked,
        limits: Sequence[Chance],
        confidence: float,
        settings: Settings,
    ) -> None:
        self.capping = capping_of(training, asked, limits, settings.clock)
        self.limits = np.array([limit.most for limit in limits])
        steps = max(most_steps(limit.event, asked.request.horizon) for limit in limits)
        self.forecast = Forecast(training.mdp, self.capping.supply, self.limits, confidence, steps)
        self.forecast_of_all = replace(self.forecast, supply=training.whole_supply)
        self.flow_of, self.clock, self.is_pure = (
            solver_for(self.capping, settings),
            settings.clock,
            asked.deterministic,
        )

    def __iter__(self) -> Iterator[Candidate]:
        """A rung's LP is solved only once the rungs below it have passed."""
        if (safest := self.safest()) is None:
            return
        yield self.candidate(safest.flow)
        cost = self.capping.cost_near(safest.flow, self.clock)
        # Giving up must cost more than going on, or the LP would do so to save the cost.
        cost = _normalised(np.where(self.capping.pairs == GIVE_UP, 2 * np.abs(cost) @ safest.flow, cost))
        runs, below = self._runs_of_least_cost(cost, safest.runs), safest.flow
        for allowed in self._levels(cost, runs, safest.flow):
            flow = self._cheapest(cost, runs, allowed)
            if flow is not None and cost @ flow < cost @ below - NO_FLOW * np.abs(cost) @ below:
                yield self.candidate(below := flow)

    def candidate(self, flow: Floats) -> Candidate:
        capping, policy = self.capping, self.capping.policy(flow)
        if self.is_pure:
            policy = np.bincount(capping.process.argmin(-policy), minlength=len(policy)).astype(float)
            flow = capping.flow(policy)
        runs = tuple(self._best_runs(flow, forecast)[0] for forecast in (self.forecast, self.forecast_of_all))
        return Candidate(rules_from(capping, policy), runs)

    def _best_runs(self, flow: Floats, forecast: Forecast) -> tuple[int, float]:
        capping = self.capping
        return forecast.best_runs(capping.uses(flow), capping.failure @ flow + capping.failure_at_start)

    def safest(self) -> Solved | None:
        """The flow with the least expected bound. More runs narrow it, but force the flow to spread."""
        capping, found = self.capping, list[tuple[float, Solved]]()
        cost = TRACE_OF_COST * _normalised(capping.cost)

        def strain(log_runs: float) -> float:
            runs = math.exp(log_runs)
            if (flow := self.flow_of(capping.lp(runs, cost, relative(self.limits), None))) is None:
                return math.inf
            found.append((self._best_runs(flow, self.forecast)[1], Solved(flow, runs)))
            return found[-1][0]

        bounds = (0, math.log(self.forecast.most_runs))
        optimize.minimize_scalar(strain, bounds=bounds, method="bounded", options={"xatol": 0.3})
        return min(found, key=lambda entry: entry[0])[1] if found else None

    def _levels(self, cost: Floats, runs: float, safest: Floats) -> list[Floats]:
        """The failures that each rung allows. The rungs lie closest where the test is expected to end."""
        if (cheapest := self._cheapest(cost, runs, top := self._passing(runs, _FINE_TO))) is None:
            return []
        lp = self.capping.lp(runs, cost, top, 1.0)
        bottom, most = (lp.failure @ flow + lp.failure_at_start for flow in (safest, cheapest))
        span = np.maximum(top - bottom, NO_FLOW)
        end = min(((most - bottom) / span).max(), 1)
        knee = ((self._passing(runs, _FINE_FROM) - bottom) / span).min()
        knee = knee if end / 3 < knee < end else end / 3
        shares = np.append(
            np.linspace(0, knee, _COARSE_RUNGS + 1)[1:], np.linspace(knee, end, _FINE_RUNGS + 1)[1:]
        )
        return [bottom + share * span + NO_FLOW for share in shares]

    def _runs_of_least_cost(self, cost: Floats, runs: float) -> float:
        """More runs allow a larger share of failures, but have tighter caps. Go downhill from `runs`."""
        if (flow := self._cheapest(cost, runs, self._passing(runs))) is None:
            return runs
        least, saving = cost @ flow, SAME_COST * np.abs(cost) @ flow
        for factor in (_FEWER_RUNS, 1 / _FEWER_RUNS):
            best = runs
            while 1 <= factor * best <= self.forecast.most_runs:
                flow = self._cheapest(cost, factor * best, self._passing(factor * best))
                if flow is None or cost @ flow >= least - saving:
                    break
                best, least = factor * best, cost @ flow
            if best != runs:
                return best
        return runs

    def _passing(self, runs: float, errors: float = 0) -> Floats:
        """For each limit, the largest share of failures that can pass, plus so many standard errors."""
        z = errors - special.ndtri(self.forecast.confidence)
        return np.asarray(self.limits + z * np.sqrt(self.limits * (1 - self.limits) / runs))

    def _cheapest(self, cost: Floats, runs: float, allowed: Floats) -> Floats | None:
        return self.flow_of(self.capping.lp(runs, cost, allowed, 1.0)) if (allowed > 0).all() else None


def _normalised(cost: Floats) -> Floats:
    return cost / (np.abs(cost).max(initial=0) or 1.0)
