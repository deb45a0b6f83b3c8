"""The vertices and rays of the occupation LP: pure policies that stop, and cycles."""

from dataclasses import dataclass

import numpy as np

from safedp_opt._markov import graph, paths
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints, Mask


class _Totals:
    totals: Floats

    @property
    def cost(self) -> float:
        return float(self.totals[0])

    @property
    def usage(self) -> Floats:
        """One total for each constraint."""
        return self.totals[1:]


@dataclass(eq=False)
class Column(_Totals):
    """A pure policy that stops from every state, evaluated: a vertex of the occupation LP."""

    policy: Ints
    values: Floats
    """(amounts, states): the expected total of each amount from each state."""
    totals: Floats
    """The expected totals from the start distribution."""
    error: float = 0.0
    """The tolerance at which an iterative solve was stopped, if the values come from one."""
    green: Green | None = None
    visits: Floats | None = None
    rough_visits: Floats | None = None

    def has_policy_of(self, other: "Column") -> bool:
        return np.array_equal(self.policy, other.policy)


@dataclass(eq=False)
class Ray(_Totals):
    """A circulation, which is a ray of the occupation LP, and what one unit of it adds to each total."""

    flow: Floats
    totals: Floats


def likeliest(process: Process, flow: Floats, fallback: Ints) -> Ints:
    """Choose the pair with the most flow at each state, or that of `fallback` where there is no flow."""
    policy = process.argmin(-flow)
    return np.where(flow[policy] > 0, policy, fallback)


def rounded(process: Process, flow: Floats, fallback: Ints) -> Ints:
    """Round a flow to its `likeliest` policy, changed where it would not stop. `fallback` must stop."""
    return made_proper(process, likeliest(process, flow, fallback), flow > 0, fallback)


def made_proper(process: Process, policy: Ints, preferred: Mask, fallback: Ints) -> Ints:
    """Change `policy` where it cannot exit: to `preferred` pairs if they suffice, else to `fallback`."""
    trapped = np.flatnonzero(~graph.can_exit(process.select(policy)))
    if not trapped.size:
        return policy
    inner, pairs = process.restrict(trapped)
    length = np.where(preferred[pairs], 1.0, np.where(np.isin(pairs, fallback[trapped]), 1e12, np.inf))
    policy = policy.copy()
    policy[trapped] = pairs[paths.stopping_policy(inner, length)]
    return policy


def proportional_policy(process: Process, flow: Floats, fallback: Ints) -> Floats:
    """Give each pair a probability in proportion to its flow. A state without flow follows `fallback`."""
    visits, probabilities = process.per_state(flow), np.zeros(process.pairs)
    np.divide(flow, visits[process.owner], out=probabilities, where=flow > 0)
    probabilities[fallback[visits == 0]] = 1
    return probabilities
