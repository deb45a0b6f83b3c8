"""Split a partly discounted question into its first steps, and a tail in which only probabilities count."""

from dataclasses import dataclass, replace

import numpy as np

from safedp_opt._checks.partly_discounted import discounted_range, first_steps, takes_a_step
from safedp_opt._checks.scope import Scope
from safedp_opt._cmdp import PartlyDiscounted, UltimatelyStationary
from safedp_opt._markov import loops
from safedp_opt._markov.process import mask_of
from safedp_opt._model.limits import LONGEST_HORIZON, MOST_STAGES
from safedp_opt._model.question import Question
from safedp_opt._model.types import Ints, Sparse, sp
from safedp_opt._reductions import settle
from safedp_opt._reductions.problem import Problem, arrays_of, selection
from safedp_opt._reductions.totals import TotalProblem, total_problem


def _most_steps(question: Question) -> int:
    """The most steps that a policy may count, since its table can have a row for each state and step."""
    states = np.count_nonzero(~settle.settled_states(question))
    return max(min(LONGEST_HORIZON, MOST_STAGES // int(states)), 1)


def apply(scope: Scope) -> "PartlyDiscountedProblem":
    question, process = scope.question, scope.process
    is_transient_phase, is_step = ~settle.settled_states(question)[process.owner], takes_a_step(question)
    stays = loops.end_components(process, scope.usable & is_step & is_transient_phase)[0]
    allowed = scope.usable & (is_step | mask_of(process.owner[stays], process.size)[process.owner])
    undiscounted = settle.ending_on_settling(replace(question, discount=1.0))
    tail = total_problem(Scope(undiscounted, allowed[is_transient_phase], barring=False))

    pairs, owner = tail.pair_map.indices.astype(np.intp), tail.process.owner
    settles = np.flatnonzero(~is_step[pairs])
    settling, staying = np.full(tail.process.size, -1), np.arange(len(pairs))
    settling[owner[settles]] = settles
    staying[settles] = tail.process.argmin(~stays[pairs] * 1.0)[owner[settles]]

    horizon = first_steps(scope, _most_steps(question))
    smallest = np.array(list(map(scope.smallest_amount, question.measures)))
    criterion = PartlyDiscounted(
        horizon, tail, tail.states, pairs, settling, staying, discounted_range(question), smallest
    )
    arrays = arrays_of(question, selection(np.arange(process.pairs), process.pairs))
    return PartlyDiscountedProblem(
        criterion, horizon.process, question.start, states=np.arange(process.size), tail=tail, **arrays
    )


@dataclass(frozen=True, eq=False)
class PartlyDiscountedProblem(Problem[PartlyDiscounted]):
    tail: TotalProblem

    def invert_policy(self, policy: UltimatelyStationary) -> Sparse:
        """Append the stationary policy as a last row. A settled copy acts as in the closed classes."""
        process, transient = self.process, self.tail.invert_policy(policy.tail)
        choice = process.first[:-1].copy()
        settled = self._settled_pairs(policy.recurrent)
        choice[process.owner[settled]] = settled
        last = mask_of(choice[settle.settled_states(self.question)], process.pairs).astype(float)
        last[: len(transient)] = transient
        return sp.vstack([policy.first_steps, sp.csr_array(last[None])], format="csr")

    def _settled_pairs(self, pairs: Ints) -> Ints:
        """For each of these recurrent pairs, the same pair in the settled copy of its state."""
        process, memory = self.process, self.question.memory
        assert memory is not None
        settles = process.first[process.owner[pairs] + 1] - 1  # the last pair of the state
        copies = process.moves.indices[process.moves.indptr[settles]].astype(np.intp)
        own = np.flatnonzero(settle.settled_states(self.question)[process.owner])
        keys = process.owner[own] * len(memory.base.cost) + memory.pair[own]
        return own[np.searchsorted(keys, copies * len(memory.base.cost) + memory.pair[pairs])]
