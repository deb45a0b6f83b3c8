"""The safety test: which policy may be said to meet its limits on the real system, at a given confidence."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from safedp_opt._checks.holdout import HeldOut
from safedp_opt._checks.replay import Runs, ending, replay
from safedp_opt._clock import OutOfTime
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.arrays import firsts
from safedp_opt._model.assurance import Assurance, Chance
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import Rules


class Candidate(NamedTuple):
    """A policy, and how often to replay it. None of this may depend on the held-out outcomes."""

    rules: Rules
    runs: tuple[int, ...]
    """For each of the sets of queues that it is tested on."""


class Tally(NamedTuple):
    """The replay of a policy for one limit."""

    runs: int
    failures: int
    """The runs in which the limited event occurred."""
    undecided: int
    bound: float
    """On the event's true probability. It counts the undecided runs as failures."""


class Verdict(NamedTuple):
    candidate: Candidate
    tallies: list[Tally]
    guaranteed: list[float] | None
    """For each limit, the bound that holds at the confidence; None if the policy has not passed."""


def upper_bound(failures: Any, runs: Any, confidence: float) -> Any:
    """Clopper and Pearson's bound: the p at which P(Binomial(runs, p) ≤ failures) = 1 − confidence."""
    others = np.subtract(runs, failures)
    return np.where(others > 0, special.betaincinv(failures + 1, others, confidence), 1.0)


def tallies(
    queues: Sequence[HeldOut],
    candidate: Candidate,
    limits: Sequence[Chance],
    horizon: int | None,
    assurance: Assurance,
) -> list[Tally]:
    """For each limit, the worst of its replays. It has its own, so that a run ends as soon as it is decided.

    The guarantee comes from the first set of queues. Any further one can only refuse a policy.
    """

    def tally(limit: Chance, held: HeldOut, runs: int) -> Tally:
        return _tally(
            replay(held, candidate.rules, limit.event, horizon, runs, assurance.for_replay()), assurance
        )

    tests = list(zip(queues, candidate.runs, strict=True))
    return [max((tally(limit, *test) for test in tests), key=lambda found: found.bound) for limit in limits]


def logged_tally(held: HeldOut, limit: Chance, horizon: int | None, assurance: Assurance) -> Tally | None:
    """Each logged episode is a run of whatever policy was logged. None unless they begin at the start."""
    seen, event = held.observations, limit.event
    if seen.episodes is None or not seen.gives_start or event.discounted:
        return None
    count = len(seen.episodes.first_state)
    episode = np.append(np.arange(count), seen.episodes.of_row)
    order = np.argsort(episode, kind="stable")
    episode, state = episode[order], np.append(seen.episodes.first_state, seen.successor)[order]
    step = np.arange(len(episode)) - firsts(episode)[episode]
    ends = np.flatnonzero(ending(held, event, horizon)(state, step))
    ends = ends[firsts(episode[ends])]
    occurs = set_named(held.mdp, event.name)[state[ends]] != event.missed
    return _tally(Runs(np.pad(occurs * 1.0, (0, count - len(ends))), np.arange(count) < len(ends)), assurance)


def _tally(runs: Runs, assurance: Assurance) -> Tally:
    failures, undecided = int(np.count_nonzero(runs.value[runs.is_decided])), int((~runs.is_decided).sum())
    bound = upper_bound(failures + undecided, len(runs.value), assurance.confidence)
    return Tally(len(runs.value), failures, undecided, float(bound))


def fixed_sequence_test(
    queues: Sequence[HeldOut],
    ladder: Iterable[Candidate],
    limits: Sequence[Chance],
    horizon: int | None,
    assurance: Assurance,
) -> Verdict | None:
    """Test the policies in turn, and return the last one before the first that fails; or else the very first.

    Returns None if the time limit, at which a replay raises `Inaccurate`, comes before any verdict.

    A wrong answer needs the first unsafe policy to pass the test of a limit that it breaks. So neither the
    number of policies nor that of the limits needs a correction.

    The last policy to pass was chosen for its tally, so it is guaranteed only its limits. Where all pass a
    single limit, the largest of their bounds holds too (Hsu and Berger's stepwise intervals). That needs a
    ladder of fixed length, which one that the time limit has cut is not.
    """
    passed, largest = None, 0.0
    try:
        for candidate in ladder:
            found = tallies(queues, candidate, limits, horizon, assurance)
            if any(tally.bound > limit.most for tally, limit in zip(found, limits, strict=True)):
                return passed or Verdict(candidate, found, None)
            passed = Verdict(candidate, found, [limit.most for limit in limits])
            largest = max(largest, found[0].bound)
    except (OutOfTime, Inaccurate):
        return passed
    return passed._replace(guaranteed=[largest]) if passed and len(limits) == 1 else passed
