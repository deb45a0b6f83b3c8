"""The coefficients of a question with long-run averages, on the states before they settle."""

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, sp
from safedp_opt._reductions.presolve import Problem
from safedp_opt.formulations._data import Data, Table


class LongRunData(Data):
    """A settled copy of a state has the same quiet pairs, so here x and y share their indices."""

    def __init__(self, scope: Scope, labels: bool = False) -> None:
        question, whole = scope.question, scope.process
        memory, lasting = question.memory, question.lasting
        assert memory is not None and lasting is not None
        states = scope.states[~lasting[scope.states]]
        process, pairs = whole.restrict(states, scope.usable & (memory.pair >= 0))
        origin = sp.csr_array(
            (np.ones(len(pairs)), pairs, np.arange(len(pairs) + 1)), (len(pairs), whole.pairs)
        )
        super().__init__(Problem(question, process, states, np.array([0, len(states)]), origin), labels)

        self.counted = np.flatnonzero(scope.ends[0])
        settles = np.flatnonzero(memory.pair < 0)
        self._entry = settles[whole.owner[self.counted] - int(np.argmax(lasting))]
        """For each settled pair, the pair that settles in its state."""
        twin = whole.owner[self._entry] * len(memory.base.cost) + memory.pair[self.counted]
        self.positions = np.searchsorted(
            whole.owner[pairs] * len(memory.base.cost) + memory.pair[pairs], twin
        )
        self.quiet = [self.pairs[k] for k in self.positions.tolist()]
        self.lasting_states = [self.states[i] for i in np.unique(process.owner[self.positions]).tolist()]
        self.rate = self._rates(question.objective)
        self.limit_rates = [
            {k: a for k, a in self._rates(row.constraint.measure).items() if a} for row in self.limits
        ]
        """For each of `limits`: by quiet pair, without the zeros."""

    def _rates(self, measure: Measure) -> Table:
        """What settles at a state is the sum of its x, so a charge on settling is one more rate."""
        rates = measure.amounts[self._entry] + (0 if measure.rates is None else measure.rates[self.counted])
        return dict(zip(self.quiet, rates.tolist(), strict=True))

    def on_model(self, y: Floats, x: Floats) -> Floats:
        """As a flow on the pairs of the question's model."""
        flow = y @ self.problem.origin
        flow[self.counted] = x
        return np.asarray(flow + np.bincount(self._entry, x, len(flow)))
