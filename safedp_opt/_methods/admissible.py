"""Π_p, the pure policies that stop and are safe from every state, by enumeration."""

from __future__ import annotations

import contextlib
import itertools
import math

import numpy as np

from safedp_opt._analysis.clock import Clock
from safedp_opt._analysis.process import mask_of
from safedp_opt._certify.policies import Checked, Rejected, check_policy
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import ask

MOST_POLICIES = 4096


def log10_of_policies(mdp: MDP) -> float:
    counts = np.bincount(mdp.pair_state)
    return float(np.log10(counts[counts > 0]).sum())


def is_enumerable(mdp: MDP) -> bool:
    return log10_of_policies(mdp) <= math.log10(MOST_POLICIES + 0.5)


def admissible_policies(mdp: MDP, max_risk: float | str, clock: Clock) -> list[Checked]:
    question = ask(mdp, max_risk=max_risk, deterministic=True, everywhere=True)
    if not is_enumerable(mdp):
        raise ModelError(
            f"the model has about 10^{log10_of_policies(mdp):.1f} pure policies, and at most {MOST_POLICIES} "
            "can be listed. For the cheapest safe one, solve with --deterministic --everywhere."
        )
    first = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1))
    options = [range(first[i], first[i + 1]) for i in np.flatnonzero(mdp._is_transient)]
    members = []
    for choice in itertools.product(*options):
        clock.check()
        weights = mask_of(np.array(choice, dtype=np.intp), len(mdp.cost)).astype(float)
        with contextlib.suppress(Rejected):
            members.append(check_policy(mdp, question, weights, mdp.cost))
    return members
