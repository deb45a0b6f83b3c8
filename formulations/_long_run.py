"""The coefficients of the multichain LP and its dual."""

import numpy as np

from safedp_opt._checks.scope import Scope
from safedp_opt._cmdp import Total
from safedp_opt._markov.occupation import LongRun, OccupationLP
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.problem import Reading, StatedLP, arrays_of, selection
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt.formulations._data import Data, Transitions, indices_at


class LongRunData(Data):
    """The attributes of `Data` describe the transient phase, y. Those added here describe the long run, x."""

    def __init__(self, stated: StatedLP, labels: bool = False, twins: Ints | None = None) -> None:
        """`twins` gives, for each x, the y of the same state and action. The two then share an index."""
        super().__init__(stated, labels)
        long_run = stated.lp.long_run
        assert long_run is not None
        self.twins, recurrent = twins, long_run.process
        self.counted = stated.pairs[self.process.pairs :]
        self.quiet = range(recurrent.pairs) if twins is None else indices_at(self.pairs, twins)
        """The indices of x."""
        self.recurrent_states = (
            range(recurrent.size) if twins is None else indices_at(self.states, long_run.home)
        )
        """The indices of the `balance` rows."""
        self.long_run = Transitions(recurrent, self.recurrent_states, self.quiet)
        """The transitions of the quiet pairs."""
        homes = indices_at(self.states, long_run.home[recurrent.owner])
        self.settles_in = dict(zip(self.quiet, homes, strict=True))
        """By quiet pair: the state of the transient phase from which its x is drawn."""
        self.rate = self.long_run.by_pair(long_run.rates[0])
        """By quiet pair: its coefficient in the objective."""
        self.limit_rates = [
            {k: rate for k, rate in zip(self.quiet, rates, strict=True) if rate}
            for rates in long_run.rates[1:].tolist()
        ]
        """For each of `limits`: the nonzero coefficients of x, by quiet pair."""


class EveryState(LongRunData):
    """The multichain LP without collapsed end components, as `formulate` gives it to a user.

    The question's model has two copies of each state in which a policy can stay for ever: one for the
    transient phase, and one for after the policy has settled. This LP knows each state by its first copy. It
    has no y for the choice to settle, since that is the sum of the state's x.
    """

    def __init__(self, scope: Scope, labels: bool) -> None:
        question, model = scope.question, scope.process
        memory, is_settled = question.memory, question.settled
        assert memory is not None and is_settled is not None

        states = scope.states[~is_settled[scope.states]]
        process, pairs = model.restrict(states, scope.usable & (memory.pair >= 0))
        arrays = arrays_of(question, selection(pairs, model.pairs))
        one_layer = Total(np.array([0, len(states)]))
        self.transient = TotalProblem(one_layer, process, question.start[states], states=states, **arrays)
        """The states and pairs of the transient phase."""

        recurrent_states = np.unique(model.owner[scope.end_components[0]])
        recurrent, recurrent_pairs = model.restrict(recurrent_states, scope.end_components[0])
        settling = np.flatnonzero(memory.pair < 0)[recurrent_states - int(np.argmax(is_settled))]
        self._settling_pairs = settling[recurrent.owner]
        home = np.searchsorted(states, model.owner[settling])
        rates = np.array([measure.amounts[self._settling_pairs] for measure in question.measures])
        for row, measure in zip(rates, question.measures, strict=True):
            row += 0 if measure.rates is None else measure.rates[recurrent_pairs]

        start, amounts, limits = self.transient.start, self.transient.amounts, self.transient.limits
        lp = OccupationLP(process, start, amounts, limits, long_run=LongRun(recurrent, home, rates))
        stated = StatedLP(
            question, lp, np.append(states, recurrent_states), np.append(pairs, recurrent_pairs)
        )
        stride = len(memory.base.cost)
        twins = np.searchsorted(
            process.owner * stride + memory.pair[pairs],
            home[recurrent.owner] * stride + memory.pair[recurrent_pairs],
        )
        super().__init__(stated, labels, twins)

    def on_model(self, reading: Reading) -> Reading:
        """As `StatedLP.on_model`, with the flow of the choice to settle."""
        found = self.stated.on_model(reading)
        if reading.flow is not None and found.flow is not None:
            x: Floats = reading.flow[self.process.pairs :]
            np.add.at(found.flow, self._settling_pairs, x)
        return found
