"""The ledger for the optimum from every start at once."""

from __future__ import annotations

import numpy as np

from safedp_opt._analysis.duality import NOISE, ROUNDING
from safedp_opt._analysis.problem import Problem
from safedp_opt._certify.bounds import checked_potential
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._model.types import Floats, Mask


class StartLedger:
    """For each state: the best mixture of two evaluated policies, and the best checked dual bound.

    The problem's amounts are the cost and the risk; `bounds` holds each state's risk bound.
    """

    def __init__(self, problem: Problem, bounds: Floats, gap: float, apart: Mask | None = None) -> None:
        """Offers do not count at the states `apart`, where the problem is not the user's."""
        size = problem.process.size
        self.problem, self.bounds, self.gap = problem, bounds, gap
        self._apart = np.zeros(size, dtype=bool) if apart is None else apart.copy()
        self.lower = np.where(self._apart | (problem.cost.min(initial=0) < 0), -np.inf, 0.0)
        self.prices = np.zeros(size)
        self._safe = np.array([np.full(size, np.inf), np.zeros(size)])
        self._risky = np.array([np.full(size, np.inf), np.full(size, 2.0)])
        self._proven: dict[int, Status] = {}
        self._refuted = np.zeros(size, dtype=bool)

    @property
    def slopes(self) -> Floats:
        """The price at which each state's two policies cost the same; NaN while it has no safe one."""
        with np.errstate(all="ignore"):
            slopes = np.maximum((self._safe[0] - self._risky[0]) / (self._risky[1] - self._safe[1]), 0)
        return np.where(np.isfinite(self._safe[0]), slopes, np.nan)

    @property
    def upper(self) -> Floats:
        return np.asarray(
            self._safe[0] - np.nan_to_num(self.slopes) * np.maximum(self.bounds - self._safe[1], 0)
        )

    @property
    def settled(self) -> Mask:
        upper = self.upper
        with np.errstate(invalid="ignore"):
            # The mixture is computed with the rounding error of its dearer part.
            closed = np.isfinite(upper) & (
                upper - self.lower + ROUNDING * np.abs(self._safe[0]) <= self.gap * np.abs(upper)
            )
        closed[list(self._proven)] = True
        return np.asarray(closed | self._refuted)

    @property
    def statuses(self) -> list[Status]:
        facts = zip(self.settled.tolist(), np.isfinite(self.upper).tolist(), strict=True)
        by_facts = {
            (True, True): Status.OPTIMAL,
            (False, True): Status.FEASIBLE,
            (True, False): Status.INFEASIBLE,
        }
        return [self._proven.get(i) or by_facts.get(fact, Status.UNKNOWN) for i, fact in enumerate(facts)]

    def offer_values(self, values: Floats) -> Mask:
        """The cost and risk of one policy from each state. Returns where it improves on the pair held."""
        cost, risk = values
        safe = risk <= self.bounds * (1 + NOISE)
        held, slopes = np.where(safe, self._safe, self._risky), np.nan_to_num(self.slopes)
        better = cost - held[0] < slopes * (held[1] - risk) - 1e-14 * np.abs(cost)
        better &= ~self._apart
        self._safe[:, better & safe] = values[:, better & safe]
        self._risky[:, better & ~safe] = values[:, better & ~safe]
        return np.asarray(better)

    def offer_dual(self, weights: Floats, parts: tuple[Floats, ...]) -> None:
        """A potential for the weighted cost and risk; a weight of 0 on the cost may prove infeasibility."""
        potential = checked_potential(self.problem, weights, parts)
        if potential is None:
            return
        bound = potential - weights[1] * self.bounds * (1 + ROUNDING)
        bound[self._apart] = -np.inf
        if weights[0] == 0:
            self._refuted |= (bound > 0) & ~np.isfinite(self._safe[0])
            return
        raised = bound > self.lower
        self.lower[raised], self.prices[raised] = bound[raised], weights[1]

    def adopt(self, state: int, ledger: Ledger) -> None:
        """The outcome of solving from this state alone."""
        if ledger.status is not Status.UNKNOWN:
            self._proven[state], self._apart[state] = ledger.status, True
            solved = ledger.status in (Status.OPTIMAL, Status.FEASIBLE)
            self._safe[:, state], self._risky[0, state] = (ledger.upper if solved else np.inf, 0), np.inf
            self.lower[state] = ledger.lower
            self.prices[state] = np.nan if ledger.prices is None else ledger.prices[0]
