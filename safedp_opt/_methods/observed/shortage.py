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
    """For each limit, the probability under the estimate's safest policy."""
    unexplored: Floats
    """By state: the part of that which comes from giving up there."""
    runs: float | None = None
    """How many runs a test needs; None if even the estimate has no policy within the limits."""
    needed: Floats | None = None
    """By pair: the observations that those runs take, with those to search on."""


def shortage_of(
    held: HeldOut, asked: Asked, limits: Sequence[Chance], confidence: float, settings: Settings
) -> Shortage | None:
    """A test of r against the limit p needs N = ((z_C √(p(1 − p)) + z_power √(r(1 − r))) / (p − r))² runs."""
    tries, most = held.observations.tries(len(held.mdp.cost)), np.array([limit.most for limit in limits])
    everything = Training(held.mdp, tries, Supply(tries, 0 * tries, np.inf))
    capping = capping_of(everything, asked, limits, settings.clock)
    flow_of = solver_for(capping, settings)
    gives_up = capping.source == GIVE_UP
    effort = np.where(gives_up, 0.0, 1 / tries[capping.source])
    lp = capping.lp(_MANY_RUNS, TRACE_OF_COST * effort, relative(most), None)
    lp = replace(lp, failure=capping.failure, cap=np.full(len(tries), np.inf))
    if (safest := flow_of(lp)) is None:
        return None
    least = lp.failure @ safest + lp.failure_at_start
    where = capping.memory.state[capping.states[capping.process.owner]]
    shortage = Shortage(least, np.bincount(where, safest * gives_up, len(held.mdp.states)).astype(float))
    allowed = least + _SLACK * (most - least)
    if (least >= most).any() or (
        flow := flow_of(replace(lp, cost=effort / effort.max(), allowed=allowed, level=1.0))
    ) is None:
        return shortage

    risk, uses = np.minimum(lp.failure @ flow + lp.failure_at_start, allowed), capping.uses(flow)
    errors = special.ndtri([confidence, _POWER]) @ np.sqrt([most * (1 - most), risk * (1 - risk)])
    runs = max(float(((errors / (most - risk)) ** 2).max()), np.log1p(-confidence) / np.log1p(-most.min()))
    fit = min(HELD_OUT_SHARE / (uses / tries).max(initial=NO_FLOW**2), held.supply.starts)
    runs = max(runs, _LEAST_GROWTH * fit)
    return shortage._replace(runs=runs, needed=runs * uses / HELD_OUT_SHARE)
