"""A lower bound by backward induction over the total so far, without writing the product out.

A *layer* holds the model's states at one count. A step that adds nothing stays in its layer, and any other
leads to a later one. So for multipliers λ, the least λ-weighted total V obeys, from the last layer down,

    V(n, i) = min over k at i of   c_λ(n, k) + Σ P(k, j, m) V(n + m, j),     where the outcome adds m units.

The terms with m > 0 are known. If the other steps form no cycle, one pass in their order gives the layer's
values. Otherwise the layer is a question of totals, whose dual is searched for and then checked.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.duals import Dual, dual_objective, priced, proven_potential
from safedp_opt._checks.scope import Scope, barred_pairs
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import require_time
from safedp_opt._markov.process import Process, mask_of, whole_process
from safedp_opt._markov.sparse import by_entry, rows_of, with_data
from safedp_opt._model.arrays import Runs, firsts, ranges, ratio
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.sums import Pairwise, dot
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import ROUNDING

LayerSearch = Callable[[Scope], tuple[Dual | None, Mask]]
"""Untrusted: a dual for a question of totals, and the pairs of its best policy."""


class _Block(NamedTuple):
    """States whose steps all lead to earlier blocks or to later layers."""

    states: Ints
    pairs: Ints
    runs: Runs
    counts: Ints
    """The number of pairs at each of the states."""
    jumps: Pairwise
    """For each pair, where it goes once it leaves its state."""


@dataclass(frozen=True, eq=False)
class Layer:
    """A question with the pairs of one layer. Its other running states belong to later layers."""

    question: Question
    states: Ints
    """For each of its states, the one that it copies in the model on which the total is counted."""
    ahead: Ints
    """For each of its states, the units by which its count exceeds the layer's."""
    heights: Ints | None
    """Untrusted: a number for each state, which falls along each step."""

    @cached_property
    def process(self) -> Process:
        return whole_process(self.question.mdp)

    @cached_property
    def own(self) -> Ints:
        return np.flatnonzero(np.diff(self.process.first))

    @cached_property
    def later(self) -> Ints:
        return np.flatnonzero(self.question.mdp.is_running & (self.ahead > 0))

    @cached_property
    def steps_ahead(self) -> tuple[Ints, Ints]:
        """The distinct values of `ahead` among the `later` states, and which of them each has."""
        return np.unique(self.ahead[self.later], return_inverse=True)

    @cached_property
    def _blocks(self) -> list[_Block] | None:
        """None unless the heights show that the layer has no cycle but self-loops."""
        process, heights, moves = self.process, self.heights, self.process.moves
        if heights is None or (heights[moves.indices] >= by_entry(moves, heights[process.owner])).any():
            return None
        jumps, blocks = with_data(moves, moves.data / by_entry(moves, process.leave)), []
        order = self.own[np.argsort(heights[self.own], kind="stable")]
        for states in np.split(order, firsts(heights[order])[1:]):
            pairs, counts = ranges(process.first, states), np.diff(process.first)[states]
            runs = Runs(np.append(0, counts.cumsum()))
            blocks.append(_Block(states, pairs, runs, counts, Pairwise(rows_of(jumps, pairs))))
        return blocks

    def step(self, multipliers: Floats, search: LayerSearch) -> Callable[[Floats], Mask]:
        """A function that fills in the values of the layer's `own` states, and returns the best pairs."""
        total, gross = priced(multipliers, (measure.amounts for measure in self.question.measures))
        cost = np.where(barred_pairs(self.question), np.inf, total - 2 * ROUNDING * gross)
        if (blocks := self._blocks) is None or (cost[self.process.leave == 0] < 0).any():
            return lambda values: self._with_cycles(cost, values, search)
        costs = [ratio(cost[block.pairs], self.process.leave[block.pairs]) for block in blocks]

        def in_order(values: Floats) -> Mask:
            is_best = np.empty(len(cost), dtype=bool)
            for block, own_cost in zip(blocks, costs, strict=True):
                scores = own_cost + block.jumps @ values
                least = block.runs.least(scores)
                values[block.states] = _lowered(least)
                is_best[block.pairs] = scores == least.repeat(block.counts)
            return is_best

        return in_order

    @cached_property
    def _alone(self) -> Indexed:
        """The layer as a model that starts anywhere, and stops on entering a later layer."""
        is_own = mask_of(self.own, self.process.size)
        return replace(self.question.mdp, is_running=is_own, start=is_own / is_own.sum())

    def _with_cycles(self, cost: Floats, values: Floats, search: LayerSearch) -> Mask:
        amounts = cost + Pairwise(self.process.moves) @ values
        is_known = np.isfinite(amounts)
        question = Question(self._alone, Measure(np.where(is_known, amounts, 0)))
        scope = Scope(question, allowed=amounts != np.inf)
        dual, is_best = search(scope)
        lower = np.full(len(values), -np.inf if scope.least_amount(question.objective) < 0 else 0.0)
        if dual is not None and dual.multipliers[0] > 0:
            lower = np.fmax(lower, proven_potential(scope, dual) / dual.multipliers[0])
        unknown = self.process.owner[scope.usable & ~is_known]
        lower[graph.reaching(scope.process.select(scope.usable), unknown)] = -np.inf
        lower[scope.infeasible_sources] = np.inf
        values[self.own] = _lowered(lower[self.own])
        return is_best


def _lowered(values: Floats) -> Floats:
    """With room for the rounding of the values, and of any mean that is later taken of them."""
    return np.asarray(values * (1 - np.copysign(2 * ROUNDING, values)))


def window(counts: Ints, longest_step: int) -> int:
    """How many layers before the last must be at hand at once."""
    ends = np.searchsorted(counts[:-1], counts[:-1] + longest_step, "right")
    return int((ends - np.arange(len(ends))).max(initial=1))


def lower_bound(
    counts: Ints,
    layer_at: Callable[[int], Layer],
    longest_step: int,
    multipliers: Floats,
    search: LayerSearch,
    on_layer: Callable[[int, Layer, Mask], None],
) -> float:
    """V(0, start) − λ·limits, a lower bound on λ₀ times the objective. It is infinite if no policy counts.

    `counts` are those of the layers, in rising order. `on_layer` is told each one's position and best pairs.
    """
    slots, last = window(counts, longest_step), len(counts) - 1
    slot = np.append(np.arange(last) % slots, slots)
    layer = layer_at(int(counts[last]))
    kept, step = np.zeros((slots + 1, layer.states.max() + 1)), layer.step(multipliers, search)
    for place, count in reversed(list(enumerate(counts.tolist()))):
        require_time()
        if (own := layer_at(count)) is not layer:
            layer, step = own, own.step(multipliers, search)
        values, (offsets, group) = np.zeros(len(layer.states)), layer.steps_ahead
        places = np.searchsorted(counts, reached := np.minimum(count + offsets, counts[-1]))
        assert np.array_equal(counts[places], reached) and offsets.max(initial=0) <= longest_step
        values[layer.later] = kept[slot[places][group], layer.states[layer.later]]
        with np.errstate(over="raise", invalid="ignore"):
            on_layer(place, layer, step(values))
        kept[slot[place], layer.states[layer.own]] = values[layer.own]

    question, starts = layer.question, layer.question.start > 0
    assert not layer.ahead[starts].any()
    potential = dot(question.start[starts], values[starts])
    bound = dual_objective(potential, multipliers[1:], question.right_hand_sides, question.limit_sizes)
    return -np.inf if np.isnan(bound) else float(bound)
