"""Primal recovery: turn a solution of the master into one policy, or a ray, for the trusted core to check."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safedp_opt._checks.limits import margins
from safedp_opt._dp.columns import Column, Ray
from safedp_opt._markov import graph
from safedp_opt._methods.lp.detours import detours
from safedp_opt._methods.lp.master import Master, Optimum, Shortfall, Table, UnboundedRay
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.interface import Mixture, Occupation, Pricer, StationaryPricer
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import NEAR, SOLVE_ERROR


@dataclass
class PrimalRecovery:
    search: Search
    pricer: Pricer
    master: Master
    columns: Sequence[Column | Ray]
    fallback: Ints
    """The pure policy to follow in the states that the mixture does not visit."""
    most_slack: Callable[[], Shortfall]
    """Returns the mixture with the most slack in the limits. It may add to `columns` to find it."""

    def offer_optimum(self, optimum: Optimum) -> None:
        """Offer policies for the mixture in turn, until one is as good as the mixture."""
        ledger, allowance = self.search.ledger, self.search.ledger.gap * abs(optimum.cost)
        for policy in self._policies(optimum, allowance / 8):
            checked = self.search.offer_policy(policy)
            is_as_good = checked is not None and checked.objective <= optimum.cost + allowance / 4
            if ledger.is_decided or (is_as_good and ledger.checked_bound.value < optimum.cost - allowance):
                return  # the question is decided, or only a better bound could decide it

    def _policies(self, optimum: Optimum, allowance: float) -> Iterator[Any]:
        used = [self.columns[j] for j in np.flatnonzero(optimum.shares).tolist()]
        similar = self.pricer.similar_columns(used, self.master.limits + NOISE * self.master.sizes)
        for columns in [used] if similar is None else [similar, used]:
            mixture = self._with_final_shares(list(map(self._occupation, columns)), self.master.limits)
            if any(isinstance(column, Ray) for column in columns):
                mixture = self._reaching_its_cycles(mixture, optimum)
            yield from self.pricer.policies(mixture, self.fallback, allowance, self.search.finishing_clock)

    def offer_ray(self, ray: UnboundedRay) -> None:
        """Offer the ray, with a feasible policy that reaches it and takes part in it."""
        problem, cycles = self.search.problem, self._mixture(ray.shares)
        flow = _flow(cycles)
        on_cycle = problem.process.per_state(flow) > 0
        witness, _ = self._visitor(np.flatnonzero(on_cycle))
        scale = problem.process.per_state(_flow(witness))[on_cycle].sum() / flow.sum()
        witness += [(scale * share, part) for share, part in cycles if scale]
        *_, policy = self.pricer.policies(witness, self.fallback, 0, self.search.clock.within(0))
        self.search.ledger.offer_ray(problem.invert_policy(policy), problem.invert_ray(flow))

    def _mixture(self, shares: Floats) -> Mixture:
        return [
            (float(shares[j]), self._occupation(self.columns[j])) for j in np.flatnonzero(shares).tolist()
        ]

    def _occupation(self, source: Column | Ray) -> Occupation:
        if isinstance(source, Column):
            return self.pricer.occupation(source)
        return Occupation(source, source.flow, source.totals, self.pricer.problem.gross @ source.flow)

    def _with_final_shares(self, parts: list[Occupation], limits: Floats) -> Mixture:
        """Solve the master again, with the totals at full precision and with a margin for rounding."""
        if len(parts) == 1:
            return [(1.0, parts[0])]
        table = Table.of([part.source for part in parts])._replace(
            totals=np.array([p.totals for p in parts]).T
        )
        gross = np.max([part.gross[1:] for part in parts], axis=0)
        shares = self.master.final_shares(table, margins(self.search.question, gross), limits)
        return [(share, part) for share, part in zip(shares.tolist(), parts, strict=True) if share]

    def _reaching_its_cycles(self, mixture: Mixture, optimum: Optimum) -> Mixture:
        """Mix in a small flow from the start to any cycle of the mixture that the start does not reach.

        The LP admits a circulation on states that are never visited, but no policy realises one.
        """
        problem, flow, totals = self.pricer.problem, _flow(mixture), _totals(mixture)
        is_reached = graph.reachable(problem.process.select(flow > 0), np.flatnonzero(problem.start))
        if not (unreached := np.flatnonzero((problem.process.per_state(flow) > 0) & ~is_reached)).size:
            return mixture
        allowance = self.search.ledger.gap * abs(optimum.cost) / 100
        visitor, has_slack = self._visitor(unreached)
        if has_slack:
            extra = abs(_totals(visitor)[0] - totals[0])
            return _blend(mixture, visitor, min(0.5, allowance / extra if extra else 1))

        # Without slack, as under an equality constraint, the shares must compensate for the detour.
        detour = self._detour(unreached, mixture)
        extra = abs(np.append(1, optimum.prices) @ (detour.totals - totals))
        share = min(NEAR, allowance / extra if extra else 1)
        limits = (self.master.limits - share * detour.totals[1:]) / (1 - share)
        return _blend(self._with_final_shares([part for _, part in mixture], limits), [(1.0, detour)], share)

    def _visitor(self, states: Ints) -> tuple[Mixture, bool]:
        """Return a feasible mixture, and whether the limits had the slack for it to visit `states`."""
        slackest = self.most_slack()
        mixture = self._mixture(slackest.shares)
        if slackest.violation > -SOLVE_ERROR:
            return mixture, False
        detour, usage = self._detour(states, mixture), _totals(mixture)[1:]
        slack, extra = self.master.limits - usage, detour.totals[1:] - usage
        share = 0.5 * np.min(slack[extra > 0] / extra[extra > 0], initial=1)
        return _blend(mixture, [(1.0, detour)], float(share)), True

    def _detour(self, states: Ints, mixture: Mixture) -> Occupation:
        assert isinstance(self.pricer, StationaryPricer)  # there are no cycles within a horizon
        source = next(part.source for _, part in mixture if isinstance(part.source, Column))
        return self.pricer.occupation_of(detours(self.pricer.problem, states), source)


def _flow(mixture: Mixture) -> Floats:
    return np.asarray(np.sum([share * part.flow for share, part in mixture], axis=0))


def _totals(mixture: Mixture) -> Floats:
    return np.asarray(np.sum([share * part.totals for share, part in mixture], axis=0))


def _blend(mixture: Mixture, other: Mixture, share: float) -> Mixture:
    """Return (1 − share)·`mixture` + share·`other`."""
    return [((1 - share) * w, part) for w, part in mixture] + [(share * w, part) for w, part in other]
