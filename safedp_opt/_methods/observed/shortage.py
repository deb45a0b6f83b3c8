"""Roughly how much more data a limit needs, and where. It is advice, so it may look at all the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from safedp_opt._checks.holdout import HELD_OUT_SHARE, HeldOut, Supply, Training
from safedp_opt._markov.capped import GIVE_UP
from safedp_opt._methods.observed.capping import capping_of
from safedp_opt._methods.observed.forecast import relative
from safedp_opt._methods.observed.programs import solver_for
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import Chance
from safedp_opt._model.types import Floats
from safedp_opt._tuning import NO_FLOW, TRACE_OF_COST

_POWER = 0.8  # the chance that a test on so much data passes
_SLACK = 0.1  # the share of the room below the limit that is spent on needing less data
_LEAST_GROWTH = 1.5  # the data at hand has just failed, so as much again would be poor advice
_MANY_RUNS = 1e6


class Shortage(NamedTuple):
    least: Floats
    """For each limit, the probability under the estimate's safest policy that rests on enough data."""
    unexplored: Floats
    """By state: the part of that which comes from giving up there."""
    runs: float | None = None
    """How many runs a test needs; None if even the estimate has no policy within the limits."""
    needed: Floats | None = None
    """By pair: the observations that those runs take, with those to search on."""


def shortage_of(
    held: HeldOut,
    asked: Asked,
    limits: Sequence[Chance],
    bounds: Floats,
    confidence: float,
    settings: Settings,
) -> Shortage | None:
    """A test of r against the limit p needs N = ((z_C √(p(1 − p)) + z_power √(r(1 − r))) / (p − r))² runs.

    That takes the estimate r at its word, which from sparse data is far too low. So the data must also grow
    by the factor that brings the tested `bounds` down to p, if their distance from r shrinks with its root.
    """
    tries, most = held.observations.tries(len(held.mdp.cost)), np.array([limit.most for limit in limits])
    supply = Supply(tries, 0 * tries, np.inf)
    everything = Training(held.mdp, tries, supply, supply)
    capping = capping_of(everything, asked, limits, settings.clock)
    flow_of = solver_for(capping, settings)
    gives_up = capping.source == GIVE_UP
    effort = np.where(gives_up, 0.0, 1 / tries[capping.source])
    # An action may look safe only because it was seldom tried, so each is charged one failure more.
    lp = capping.lp(_MANY_RUNS, TRACE_OF_COST * effort, relative(most), None)
    lp = replace(lp, failure=np.minimum(capping.failure + effort, 1), cap=np.full(len(tries), np.inf))
    if (safest := flow_of(lp)) is None:
        return None
    least = capping.failure @ safest + lp.failure_at_start
    where = capping.memory.state[capping.states[capping.process.owner]]
    shortage = Shortage(least, np.bincount(where, safest * gives_up, len(held.mdp.states)).astype(float))
    if (least >= most).any():
        return shortage

    slack = _SLACK * (most - least)
    allowed = lp.failure @ safest + lp.failure_at_start + slack
    thrifty = flow_of(replace(lp, cost=effort / effort.max(initial=NO_FLOW), allowed=allowed, level=1.0))
    flow = safest if thrifty is None else thrifty
    risk, uses = np.minimum(capping.failure @ flow + lp.failure_at_start, least + slack), capping.uses(flow)
    errors = special.ndtri([confidence, _POWER]) @ np.sqrt([most * (1 - most), risk * (1 - risk)])
    runs = max(float(((errors / (most - risk)) ** 2).max()), np.log1p(-confidence) / np.log1p(-most.min()))
    growth = max(
        _LEAST_GROWTH, float((((bounds - least) / (most - least)) ** 2).max(where=bounds > most, initial=0))
    )
    runs = max(runs, growth * min(_typical_runs(uses, tries), held.supply.starts))
    return shortage._replace(runs=runs, needed=runs * uses / HELD_OUT_SHARE)


def _typical_runs(uses: Floats, tries: Floats) -> float:
    """How many runs the held-out observations of a pair suffice for: the median over the steps of a run."""
    used = uses > 0
    if not used.any():
        return 0.0
    return float(
        np.quantile(HELD_OUT_SHARE * tries[used] / uses[used], 0.5, weights=uses[used], method="inverted_cdf")
    )
