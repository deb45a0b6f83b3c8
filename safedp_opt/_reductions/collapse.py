"""Collapse: for long-run averages, make each end component of quiet pairs one state of the transient phase.

The problem then says only how much probability leaves a component by each pair, and how much settles in each
recurrent class. On the way back, `routing.py` supplies the moves inside the components.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.scope import Scope
from safedp_opt._cmdp import Average, MultichainPolicy
from safedp_opt._markov import loops
from safedp_opt._markov.merging import merge
from safedp_opt._markov.process import Process, mask_of
from safedp_opt._model.arrays import distinct
from safedp_opt._model.types import Floats, Ints, sp
from safedp_opt._reductions.problem import Problem, StatedLP, arrays_of, selection
from safedp_opt._reductions.routing import Components, Destinations


def apply(scope: Scope) -> "AverageProblem":
    question, whole = scope.question, scope.process
    is_recurrent, end_component = scope.end_components
    recurrent_states = distinct(whole.owner[is_recurrent])
    recurrent, recurrent_pairs = whole.restrict(recurrent_states, is_recurrent)
    _, first, component = np.unique(end_component[recurrent_states], return_index=True, return_inverse=True)
    zero = np.zeros(whole.pairs)
    rates = np.array([(zero if m.rates is None else m.rates)[recurrent_pairs] for m in question.measures])

    usable, pairs = whole.restrict(scope.states, scope.usable)
    merged = merge(usable, ~question.accrues[pairs])
    label = np.full(whole.size, -1)
    label[scope.states] = merged.label
    home = label[recurrent_states]

    # Each end component of settled states gains a pair that stays there, which ends the transient phase.
    moving, count = merged.process, len(first)
    owner = np.append(moving.owner, home[first])
    order = np.argsort(owner, kind="stable")
    moves = sp.csr_array(sp.vstack([moving.moves, sp.csr_array((count, moving.size))], "csr"))
    process = Process(owner, moves, np.append(moving.exit, np.ones(count))).select(order)
    stay = np.argsort(order)[moving.pairs :]
    pair_map = selection(np.append(pairs[merged.pairs], np.full(count, -1))[order], whole.pairs)

    return AverageProblem(
        Average(recurrent, home, rates, component, stay),
        process,
        np.bincount(merged.label, question.start[scope.states], process.size).astype(float),
        states=scope.states[np.unique(merged.label, return_index=True)[1]],
        **arrays_of(question, pair_map),
        components=Components(whole, label, mask_of(pairs[merged.inside], whole.pairs)),
        recurrent_states=recurrent_states,
        recurrent_pairs=recurrent_pairs,
    )


@dataclass(frozen=True, eq=False)
class AverageProblem(Problem[Average]):
    """A flow is one vector: the uses of the pairs of `process`, then the recurrent pairs' frequencies."""

    components: Components
    """The states of the question's model, labelled with the state of this problem that contains each."""
    recurrent_states: Ints
    recurrent_pairs: Ints
    """The model's index of each recurrent state and pair."""

    @cached_property
    def stated_lp(self) -> StatedLP:
        states = np.append(self.states, self.recurrent_states)
        pairs = np.append(self.pair_map.indices, self.recurrent_pairs)
        return StatedLP(self.question, self.occupation_lp(), states, pairs)

    def apply_flow(self, flow: Floats) -> Floats:
        average, frequencies = self.criterion, flow[self.recurrent_pairs]
        uses = super().apply_flow(flow)
        uses[average.stay] = np.bincount(
            average.component[average.process.owner], frequencies, len(average.stay)
        )
        return np.append(uses, frequencies)

    def apply_values(self, values: Floats) -> Floats:
        """Only the bias is kept. The potential follows from it."""
        return values[self.recurrent_states]

    def invert_dual(self, dual: Dual) -> Dual:
        label = self.components.label
        potential = tuple(np.where(label >= 0, part[label], 0) for part in dual.parts)
        bias = np.zeros((len(dual.bias), len(label)))
        for part, own in zip(bias, dual.bias, strict=True):
            part[self.recurrent_states] = own
        return Dual(dual.multipliers, potential, tuple(bias))

    def invert_ray(self, flow: Floats) -> Floats:
        flow = flow @ self.pair_map
        return self.components.routes(Destinations.of(flow), self._arrivals(flow), needs_flow=True)

    def invert_policy(self, policy: MultichainPolicy) -> Floats:
        model, process, average = self.components.process, self.process, self.criterion
        choices = policy.uses.copy()
        choices[policy.fallback[process.per_state(choices) == 0]] = 1
        stays = mask_of(process.owner[average.stay[choices[average.stay] > 0]], process.size)

        # A run that stays in a component heads for the nearest of its recurrent classes.
        recurrent = np.zeros(model.pairs)
        recurrent[self.recurrent_pairs] = policy.recurrent * stays[average.home][average.process.owner]
        in_class = np.flatnonzero(recurrent)
        staying = Destinations(in_class, np.full(len(in_class), -1), np.ones(len(in_class)))
        leaving = self._settling_in_classes(
            Destinations.of((choices * ~stays[process.owner]) @ self.pair_map), policy
        )

        entries = self.question.start + self._arrivals(policy.uses @ self.pair_map)
        flow = self.components.routes(leaving.joined(staying), entries, needs_flow=False)
        flow = np.where(model.per_state(recurrent)[model.owner] > 0, recurrent, flow)
        visits, is_first_pair = model.per_state(flow)[model.owner], np.diff(model.owner, prepend=-1) > 0
        return np.asarray(np.divide(flow, visits, out=is_first_pair.astype(float), where=visits > 0))

    def _arrivals(self, flow: Floats) -> Floats:
        """The flow into each state of the model, self-loops included."""
        model = self.components.process
        return model.inflow(flow) + model.per_state(flow * np.maximum(1 - model.leave, 0))

    def _settling_in_classes(self, leaving: Destinations, policy: MultichainPolicy) -> Destinations:
        """Replace the pairs that settle by one destination for each recurrent class, weighted by its mass.

        The problem does not say in which state a run settles. If it settled outside the classes, it would
        then have to remember for which of them it is heading.
        """
        components, memory, transitions = self.components, self.question.memory, self.mdp.transitions
        assert memory is not None
        own_class = loops.closed_classes(self.criterion.process.chain(policy.recurrent))
        own_class[self.criterion.process.per_state(policy.recurrent) == 0] = -1
        class_of, class_mass = np.full(len(components.label), -1), np.zeros(len(components.label))
        class_of[self.recurrent_states] = own_class
        masses = np.bincount(own_class + 1, policy.frequencies)[own_class + 1]
        class_mass[self.recurrent_states] = np.where(own_class >= 0, masses, 0)

        settles = memory.pair[leaving.pairs] < 0
        settling_flow = components.sums(leaving.pairs, leaving.flow * settles)
        pairs = self.pair_map.indices[memory.pair[self.pair_map.indices] < 0]
        entered = transitions.indices[transitions.indptr[pairs]]
        direct = Destinations(pairs, len(memory.pair) + class_of[entered], class_mass[entered])
        direct = direct.only((direct.flow > 0) & (settling_flow[components.of_pairs(pairs)] > 0))

        total_mass = components.sums(direct.pairs, direct.flow * components.ranks(direct)[1])
        component = components.of_pairs(direct.pairs)
        direct = direct._replace(flow=direct.flow * settling_flow[component] / total_mass[component])
        return leaving.only(~settles | (total_mass[components.of_pairs(leaving.pairs)] == 0)).joined(direct)
