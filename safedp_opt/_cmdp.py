"""The constrained MDP as arrays, in the one form that the pricers and the LPs work on.

    minimise  C₀(π)   subject to   C_c(π) ≤ limit(c)  for each limit c

C_c(π) is the expected value of measure c under the policy π, by the problem's criterion. The arrays are
indexed by position, and know nothing of the user's labels. See E. Altman, Constrained Markov Decision
Processes, 1999.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon
from safedp_opt._markov import paths
from safedp_opt._markov.occupation import LongRun, OccupationLP
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.types import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Total:
    """The criterion of expected totals until the process stops. A discount is a probability of stopping."""

    layers: Ints
    """The offsets of the layers of states that a Gauss-Seidel sweep updates together, in its order."""
    heights: Ints | None = None
    """By state, if there are many strongly connected components. No transition leads to a greater height."""


@dataclass(frozen=True, eq=False)
class Average(LongRun[Process]):
    """The criterion of long-run averages, together with totals over the transient phase.

    The problem's own process is the transient phase. A run may end it by staying in an end component, where
    it then uses the recurrent pairs for ever.
    """

    component: Ints
    """The end component of each recurrent state, numbered from zero."""
    stay: Ints
    """For each end component, the pair of the transient phase by which a run stays there."""


class MultichainPolicy(NamedTuple):
    """A policy for long-run averages: a transient phase, then a stationary policy on recurrent classes."""

    uses: Floats
    """The expected uses of each pair of the transient phase, to which its probabilities are proportional."""
    fallback: Ints
    """The pair to use in each state of the transient phase that has no uses."""
    recurrent: Floats
    """The probability of each recurrent pair. Each component has a closed class, and the rest is zero."""
    frequencies: Floats
    """The long-run frequency of each recurrent state."""


@dataclass(frozen=True, eq=False)
class PartlyDiscounted:
    """The criterion of discounted totals beside undiscounted probabilities."""

    longest_horizon: FiniteHorizon
    """The first steps, as many as a policy may count."""
    tail: "CMDP[Total]"
    """The problem after those steps: the probabilities alone. A run may settle, which stops it."""
    states: Ints
    pairs: Ints
    """These two give the problem's own state and pair for each of the tail's."""
    settling_pair: Ints
    """For each state of the tail, its pair that settles, or −1."""
    instead_of_settling: Ints
    """For each pair of the tail: itself, or if it settles, a pair that stays in the end component."""
    discounted_range: tuple[Floats, Floats]
    """For each measure, the least and the most that its discounted amounts can add up to."""
    smallest_amounts: Floats
    """For each measure, its smallest nonzero amount, which is the scale of its errors near zero."""


class UltimatelyStationary(NamedTuple):
    """A policy that counts its first steps, and is stationary from then on."""

    first_steps: Sparse
    tail: Floats
    """The probability of each pair of the tail."""
    recurrent: Ints
    """The problem's pairs to use for ever after settling."""


Criterion = TypeVar("Criterion", Total, FiniteHorizon, Average, PartlyDiscounted)


@dataclass(frozen=True, eq=False)
class CMDP(Generic[Criterion]):
    criterion: Criterion
    process: Process
    start: Floats
    amounts: Floats
    """Of shape (1 + limits, pairs): what a pair adds to the objective, and then to each limited measure."""
    gross: Floats
    """`amounts` with every term counted as positive, to which rounding errors are proportional."""
    limits: Floats
    limit_sizes: Floats
    """For each limit, the magnitude to which a relative tolerance refers."""

    @property
    def cost(self) -> Floats:
        return np.asarray(self.amounts[0])

    @property
    def usage(self) -> Floats:
        return self.amounts[1:]

    @cached_property
    def stopping_policy(self) -> Ints:
        """A pure policy that stops from every state, from which an iteration can start."""
        return paths.stopping_policy(self.process, np.ones(self.process.pairs))

    def occupation_lp(self, excess: Floats | None = None) -> OccupationLP[Process]:
        """The problem as an LP. `excess` is K − qL for each pair, if there is a relative bound."""
        if isinstance(self.criterion, Average):  # the probability of staying is a sum of x, so it needs no y
            moving = ~mask_of(self.criterion.stay, self.process.pairs)
            transient, amounts = self.process.select(moving), self.amounts[:, moving]
            return OccupationLP(transient, self.start, amounts, self.limits, long_run=self.criterion)
        assert isinstance(self.criterion, Total), "a horizon has an LP only once its steps are written out"
        return OccupationLP(self.process, self.start, self.amounts, self.limits, excess)
