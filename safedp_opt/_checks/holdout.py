"""The split of the observations into a part to search on, and a part that is held out to test policies.

A guarantee is true only if the search learns nothing about the held-out outcomes. So it gets a `Training`,
and never the `HeldOut` or the estimate from all the data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.observations import TRUST, Episodes, Observations
from safedp_opt._model.types import Floats, Ints, Sparse, sp

HELD_OUT_SHARE = 2 / 3
"""The test needs more than the search, since the bound narrows only with the root of its runs."""
FEWEST_EPISODES = 20
"""Fewer are too lumpy to split, so their steps are split one by one, like counts."""
MOST_HELD_OUT = 10_000_000
"""Steps that are drawn from counts. Each takes memory and time, so larger counts are thinned further."""
_QUOTA_MARGIN = 3  # standard deviations; any number is valid


class Supply(NamedTuple):
    """How many held-out observations to expect, as far as that is known without a look at their outcomes."""

    mean: Floats
    variance: Floats
    """Both by pair."""
    starts: float
    """Infinite if the start is given."""

    @property
    def quota(self) -> Ints:
        """A number of observations that each pair is all but sure to have."""
        return np.asarray(np.maximum(self.mean - _QUOTA_MARGIN * np.sqrt(self.variance), 0), dtype=np.int64)


class Training(NamedTuple):
    mdp: Indexed
    """The estimate from the training part. A pair that is not in that part has an empty row."""
    tries: Floats
    """By pair."""
    supply: Supply
    whole_supply: Supply
    """That of `hold_out_all`."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A queue of observations for each pair. Those of pair k are the rows `rows[first[k]:first[k + 1]]`."""

    mdp: Indexed
    observations: Observations
    rows: Ints
    first: Ints
    starts: Ints | None
    """The first states of the held-out episodes, unless the start is given."""
    supply: Supply


def split(mdp: Indexed, rng: np.random.Generator) -> tuple[Training, HeldOut]:
    held, counts = _hold_out(mdp, HELD_OUT_SHARE, rng)
    seen, pairs, start = held.observations.with_counts(counts), len(mdp.cost), mdp.start
    if held.starts is not None and (episodes := held.observations.episodes) is not None:
        every, tested = (np.bincount(x, minlength=len(start)) for x in (episodes.first_state, held.starts))
        start = (every - tested) / (every - tested).sum()
    estimate = replace(
        held.mdp,
        transitions=seen.probabilities(pairs),
        cost=seen.means(seen.cost, pairs),
        resources={name: seen.means(amounts, pairs) for name, amounts in seen.resources.items()},
        start=start,
    )
    tries, (mean, variance, starts) = seen.tries(pairs), held.supply
    most = np.inf if held.observations.episodes else _most_per_pair(mean + tries)
    whole = Supply(np.minimum(mean + tries, most), variance, starts / HELD_OUT_SHARE)
    return Training(estimate, tries, held.supply, whole), held


def hold_out_all(mdp: Indexed, rng: np.random.Generator) -> HeldOut:
    """A replay on these queues bounds only a policy that was not fitted to the observations."""
    return _hold_out(mdp, 1.0, rng)[0]


def _whole_observations(mdp: Indexed) -> Observations:
    seen = mdp.observations
    assert seen is not None
    if (fractions := np.flatnonzero((seen.count % 1 != 0) | (seen.count > 2**53))).size:
        row = int(fractions[0])
        raise ModelError(
            f"{mdp.pair_name(int(seen.pair[row]))}: the count {seen.count[row]:g} is no number of "
            f"observations, so nothing can be guaranteed. Give whole counts, or pass {TRUST}."
        )
    return seen


def _hold_out(mdp: Indexed, share: float, rng: np.random.Generator) -> tuple[HeldOut, Floats]:
    """Return the queues, and the count of each row that is left for training.

    The order of the queues is random, since a file may be sorted by outcome.
    """
    seen, pairs = _whole_observations(mdp), len(mdp.cost)
    episodes = seen.episodes or Episodes(seen.pair[:0], seen.pair[:0])
    order = rng.permutation(len(episodes.first_state))
    held = order[: int(share * len(order))]
    starts = episodes.first_state[held] if seen.gives_start else None
    is_by_episode = len(order) >= FEWEST_EPISODES
    rank = np.argsort(order)[episodes.of_row]

    counts: Ints = (rank < len(held)).astype(np.int64) if is_by_episode else _thinned(seen, pairs, share, rng)
    rows = np.repeat(np.arange(len(counts)), counts)
    rows = rows[np.argsort(rank[rows], kind="stable")] if is_by_episode else rng.permutation(rows)
    rows = rows[np.argsort(seen.pair[rows].astype(np.min_scalar_type(pairs)), kind="stable")]
    lengths = np.bincount(seen.pair[rows], minlength=pairs)

    # How often an episode uses a pair depends on its outcomes, so the search must not learn those lengths.
    supply = Supply(lengths.astype(float), np.zeros(pairs), np.inf if starts is None else len(starts))
    if is_by_episode and share < 1:
        is_training = counts == 0
        mean, variance = _forecast(seen.pair[is_training], rank[is_training], pairs, len(order), len(held))
        supply = supply._replace(mean=mean, variance=variance)
    held_out = HeldOut(_as_observed(mdp), seen, rows, np.append(0, np.cumsum(lengths)), starts, supply)
    return held_out, seen.count - counts


def _thinned(seen: Observations, pairs: int, share: float, rng: np.random.Generator) -> Ints:
    """Hold each observation out by the toss of a coin, whose bias depends on the pair alone."""
    tries = seen.tries(pairs)
    return rng.binomial(
        seen.count.astype(np.int64), np.minimum(share, _most_per_pair(share * tries) / tries)[seen.pair]
    )


def _most_per_pair(wanted: Floats) -> float:
    """A length for the longest queues, at which all together keep to `MOST_HELD_OUT`."""
    most = float(wanted.max(initial=0))
    while np.minimum(wanted, most).sum() > MOST_HELD_OUT:
        most *= 0.9
    return most


def _forecast(pair: Ints, episode: Ints, pairs: int, episodes: int, held: int) -> tuple[Floats, Floats]:
    """From the training rows: the mean and the variance of each pair's uses in the `held` other episodes."""
    uses: Sparse = sp.csr_array((np.ones(len(pair)), (pair, episode)), shape=(pairs, episodes))
    total, ratio = uses.sum(axis=1), held / (episodes - held)
    scatter = np.maximum(uses.power(2).sum(axis=1) - total**2 / (episodes - held), 0)
    return ratio * total, (ratio + ratio**2) * scatter


def _as_observed(mdp: Indexed) -> Indexed:
    """On the real system, an unexplored state is not forbidden: the run goes on, nobody knows how."""
    is_running = mdp.is_running | mdp.is_unexplored
    return replace(mdp, is_forbidden=mdp.is_named_forbidden, is_running=is_running, observations=None)
