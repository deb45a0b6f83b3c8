"""The capped LP, stated once for HiGHS and for Pyomo. `formulations/capped.py` has its maths."""

from dataclasses import dataclass

from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints

GIVE_UP = -1
"""The `source` of the pair by which a run gives up."""


@dataclass(frozen=True, eq=False)
class CappedLP:
    process: Process
    """Each state has a last pair that gives up, which ends the run as a failure."""
    start: Floats
    cost: Floats
    failure: Floats
    """Of shape (limits, pairs): the probability that the step breaks each limit's condition."""
    failure_at_start: Floats
    """For each limit, the share of the runs that have failed before their first step."""
    source: Ints
    """The pair of the user's model whose observations each pair uses."""
    cap: Floats
    """By pair of the user's model: the most uses that all runs together may be expected to make."""
    runs: float
    allowed: Floats
    """For each limit, the share of the runs that may fail at the level 1."""
    level: float | None
    """None if the level is to be minimised."""
