"""What a policy does, in the arrays that its pictures need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.types import Floats, Mask, Sparse, sp
from safedp_opt._results.played import has_average


@dataclass(frozen=True, eq=False)
class Behaviour:
    mdp: Indexed
    policy: Floats
    """The probability of each pair."""
    visits: Floats
    """By state; infinite where the policy stays for ever."""
    title: str
    terms: tuple[Term, ...]
    """The measures that the question names."""

    @property
    def visits_name(self) -> str:
        return "long-run share" if has_average(self.terms) else "expected visits"

    @cached_property
    def shares(self) -> Sparse:
        """(states, pairs) probabilities of the actions."""
        pairs = np.flatnonzero(self.policy)
        entries = (self.policy[pairs], (self.mdp.pair_state[pairs], pairs))
        return sp.csr_array(entries, shape=(len(self.mdp.states), len(self.policy)))

    @cached_property
    def moves(self) -> Sparse:
        """(states, states) probabilities of one step."""
        return sp.csr_array(self.shares @ self.mdp.transitions)

    @cached_property
    def visited(self) -> Mask:
        return self.mdp.is_running & (self.visits > 0)

    @cached_property
    def reached(self) -> Mask:
        """The visited states, and those in which the process ends."""
        return np.asarray((self.mdp.start > 0) | (self.visited.astype(float) @ self.moves > 0))

    @cached_property
    def randomises(self) -> Mask:
        return np.diff(self.shares.indptr) > 1
