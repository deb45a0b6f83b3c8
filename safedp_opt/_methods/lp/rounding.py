"""Round a randomised policy to nearby pure policies, changed where they would not stop."""

import itertools

import numpy as np

from safedp_opt._dp.columns import likeliest, made_proper
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.totals import TotalProblem

_MOST_MIXING_STATES, _MOST_ROUNDINGS = 16, 32


def roundings(problem: TotalProblem, flow: Floats, fallback: Ints) -> list[Ints]:
    """Round a flow on the model's pairs to its likeliest policy, and to variants that differ in one state.

    There is at most one variant more than there are limits. The likeliest policy comes last.
    """
    process, fit = problem.process, problem.largest_multiples(flow)
    main = likeliest(process, fit, fallback)
    extra = np.setdiff1d(np.flatnonzero(fit), main)
    policies = [
        np.where(np.arange(process.size) == process.owner[k], k, main)
        for k in extra[: len(problem.limits) + 1]
    ]
    return [made_proper(process, policy, fit > 0, fallback) for policy in (*policies, main)]


def pure_neighbours(problem: TotalProblem, probabilities: Floats) -> list[Ints]:
    """Return a bounded number of pure policies that combine the actions of a policy on the model."""
    process, fit = problem.process, problem.largest_multiples(probabilities)
    main = process.argmin(-fit)
    mixing = np.flatnonzero(process.per_state((fit > 0).astype(float)) > 1)[:_MOST_MIXING_STATES]
    options = [np.flatnonzero((process.owner == state) & (fit > 0)) for state in mixing]
    policies = []
    for choice in itertools.islice(itertools.product(*options), _MOST_ROUNDINGS):
        policy = main.copy()
        policy[mixing] = choice
        policies.append(made_proper(process, policy, fit > 0, problem.stopping_policy))
    return policies
