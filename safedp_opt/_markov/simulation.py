"""Monte Carlo runs of a policy: a check that shares no linear algebra with the evaluation."""

from typing import NamedTuple

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints, Mask


class Episodes(NamedTuple):
    """Per episode. Cost, risk and success are discounted if the model is."""

    cost: Floats
    risk: Floats
    success: Floats
    finished: Mask


def _draw(cumulative: Floats, low: Ints, high: Ints, rng: np.random.Generator) -> Ints:
    """For each range low:high, an index with probability proportional to its step in `cumulative`."""
    point = cumulative[low] + rng.random(len(low)) * (cumulative[high] - cumulative[low])
    return np.clip(np.searchsorted(cumulative, point, side="right") - 1, low, high - 1)


def simulate(mdp: Indexed, probabilities: Floats, episodes: int, seed: int, max_steps: int) -> Episodes:
    """All episodes advance together, one step at a time."""
    rng = np.random.default_rng(seed)
    used = np.flatnonzero(probabilities)
    first = np.searchsorted(mdp.pair_state[used], np.arange(len(mdp.states) + 1))
    rows = mdp.transitions[used]
    by_action, by_successor = (
        np.append(0, np.cumsum(chances)) for chances in (probabilities[used], rows.data)
    )
    state = rng.choice(len(mdp.states), episodes, p=mdp.start)
    cost, weight = np.zeros(episodes), np.ones(episodes)
    running = np.flatnonzero(mdp.is_transient[state])
    for step in range(max_steps):
        factor = mdp.discount**step
        if not running.size or factor < np.finfo(float).eps / 16:
            running = running[:0]
            break
        action = _draw(by_action, first[state[running]], first[state[running] + 1], rng)
        cost[running] += factor * mdp.cost[used[action]]
        weight[running] = factor
        state[running] = rows.indices[_draw(by_successor, rows.indptr[action], rows.indptr[action + 1], rng)]
        running = running[mdp.is_transient[state[running]]]
    finished = np.ones(episodes, dtype=bool)
    finished[running] = False
    return Episodes(cost, weight * mdp.is_forbidden[state], weight * mdp.is_target[state], finished)
