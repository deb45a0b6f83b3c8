"""Enumerate Π_p, the set of deterministic policies that stop and are safe from every state."""

import itertools
import math

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy, check_policy
from safedp_opt._clock import Clock
from safedp_opt._markov.process import mask_of
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Question

MOST_POLICIES = 4096


def log10_of_policies(mdp: Indexed) -> float:
    counts = np.bincount(mdp.pair_state)
    return float(np.log10(counts[counts > 0]).sum())


def is_enumerable(mdp: Indexed) -> bool:
    return log10_of_policies(mdp) <= math.log10(MOST_POLICIES + 0.5)


def admissible_policies(question: Question, clock: Clock) -> list[CheckedPolicy]:
    mdp = question.mdp
    if not is_enumerable(mdp):
        raise ModelError(
            f"the model has about 10^{log10_of_policies(mdp):.1f} pure policies, and at most {MOST_POLICIES} "
            "can be listed. For the cheapest safe one, solve with --deterministic --everywhere."
        )
    first = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1))
    options = [range(first[i], first[i + 1]) for i in np.flatnonzero(mdp.is_running)]
    members = []
    for choice in itertools.product(*options):
        clock.check()
        policy = check_policy(question, mask_of(np.array(choice, dtype=np.intp), len(mdp.cost)).astype(float))
        if policy and policy.holds:
            members.append(policy)
    return members
