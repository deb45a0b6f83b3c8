"""A question as a `CMDP`, together with the way back to the question's model.

Nothing here is trusted: what a method finds on the problem is mapped back to the model, and checked there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.policies import Policy
from safedp_opt._cmdp import CMDP, Criterion
from safedp_opt._markov.occupation import OccupationLP
from safedp_opt._markov.process import Process
from safedp_opt._markov.sparse import csr
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Ints, Sparse


class Reading(NamedTuple):
    """The solution of an occupation LP or of its dual. A solver that gives no duals leaves some of it out."""

    flow: Floats | None = None
    """For each variable: y, and then any x."""
    potential: Floats | None = None
    """For each equation: the potential l, and then any bias h."""
    prices: Floats | None = None


class StatedLP(NamedTuple):
    """An occupation LP, with the state or pair of the question's model that each of its parts stands for."""

    question: Question
    lp: OccupationLP[Process]
    states: Ints
    """For each equation: the `flow` rows, and then any `balance` rows."""
    pairs: Ints
    """For each variable: y, and then any x."""

    def reading(self, flow: Floats | None, duals: Floats) -> Reading:
        """Split the `duals` of the LP's rows into the values and the prices."""
        return Reading(flow, duals[: self.lp.equations], -duals[self.lp.equations :][: len(self.lp.limits)])

    def on_model(self, reading: Reading) -> Reading:
        """Index the flow by the model's pairs and the values by its states. A settled state gets its bias."""
        (flow, values, prices), mdp = reading, self.question.mdp
        if flow is not None:
            flow = np.bincount(self.pairs, flow, len(mdp.cost)).astype(float)
        if values is not None:
            values, own, transient = np.zeros(len(mdp.states)), values, self.lp.process.size
            values[self.states[:transient]] = own[:transient]
            values[self.states[transient:]] = own[transient:]
        return Reading(flow, values, prices)


@dataclass(frozen=True, eq=False)
class Problem(CMDP[Criterion]):
    """This base class keeps the model's own states and pairs, as is done for a finite horizon."""

    question: Question
    states: Ints
    """The model's index of each state."""
    pair_map: Sparse
    """Of shape (pairs, the model's pairs): the pair, or the mixture of pairs, that each pair stands for."""

    @property
    def mdp(self) -> Indexed:
        return self.question.mdp

    @cached_property
    def stated_lp(self) -> StatedLP:
        return StatedLP(self.question, self.occupation_lp(), self.states, self.pair_map.indices)

    def apply_flow(self, flow: Floats) -> Floats:
        """Map an occupation measure on the model's pairs to one of this problem."""
        return np.asarray(self.pair_map @ flow)

    def apply_values(self, values: Floats) -> Floats:
        """Map an LP's dual values, given for the model's states, to those that the pricer starts from."""
        return values[self.states]

    def invert_policy(self, policy: Any) -> Policy:
        """Map a policy of this problem to one of the model."""
        return policy

    def invert_dual(self, dual: Dual) -> Dual:
        """Map a dual solution of this problem to one on the model's states."""
        parts = np.zeros((len(dual.parts), len(self.mdp.states)))
        for part, own in zip(parts, dual.parts, strict=True):
            part[self.states] = own
        return dual._replace(parts=tuple(parts))

    def invert_ray(self, flow: Floats) -> Floats:
        """Map a circulation of this problem to one on the model's pairs."""
        return np.asarray(flow @ self.pair_map)


def arrays_of(question: Question, pair_map: Sparse) -> dict[str, Any]:
    """The fields of a `Problem` that follow from its question and its `pair_map`."""
    measures = question.measures
    amounts = gross = np.array([pair_map @ measure.amounts for measure in measures])
    if any(measure.amounts.min(initial=0) < 0 for measure in measures):
        gross = np.array([pair_map @ np.abs(measure.amounts) for measure in measures])
    return {
        "question": question,
        "pair_map": pair_map,
        "amounts": amounts,
        "gross": gross,
        "limits": question.right_hand_sides,
        "limit_sizes": question.limit_sizes,
    }


def selection(pairs: Ints, total: int) -> Sparse:
    """The `pair_map` of a problem that keeps these of the model's `total` pairs; −1 is a new pair."""
    is_kept = pairs >= 0
    return csr(np.ones(is_kept.sum()), pairs[is_kept], np.append(0, np.cumsum(is_kept)), total)
