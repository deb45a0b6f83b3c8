"""The layers of a model that is paired with one total so far, each as a question with that layer's pairs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from safedp_opt._checks.layers import Layer
from safedp_opt._markov import paths
from safedp_opt._markov.counting import Counting
from safedp_opt._markov.process import whole_process
from safedp_opt._model.asking import Asked
from safedp_opt._model.grids import counts_of, with_top
from safedp_opt._model.increments import increments
from safedp_opt._model.request import set_named
from safedp_opt._model.types import Ints
from safedp_opt._reductions.posing import lay_out
from safedp_opt._reductions.remember import can_be_left

_FEWEST_MOVES = 2000  # of the model; a thinner layer is quicker to write out than to price on its own
_MOST_HEIGHTS = 500  # of a layer; a deeper one is quicker by policy iteration


def has_layers(asked: Asked) -> bool:
    """Whether a question can be priced layer by layer, and its model is large enough to gain from that."""
    request, mdp = asked.request, asked.mdp
    counts_steps = request.horizon is not None or any(term.within for term in request.terms)
    may_be_infinite = (
        request.may_earn_forever and request.maximises and request.objective.criterion == "total"
    )
    needs_a_bit = any(
        term.is_gated
        and (can_be_left(mdp, set_named(mdp, term.name)) or not all(t.is_lower for t in term.thresholds))
        for term in request.terms
    )
    is_plain = not (counts_steps or request.has_averages or may_be_infinite or needs_a_bit)
    names = {name for term in request.terms for name in term.counted}
    return is_plain and len(names) == 1 and asked.is_convex and mdp.transitions.nnz >= _FEWEST_MOVES


@dataclass(frozen=True, eq=False)
class Layers:
    asked: Asked
    counting: Counting
    _known: dict[int, Layer] = field(default_factory=dict)

    @cached_property
    def counts(self) -> Ints:
        return counts_of(self.asked.mdp, *self.counting.counters)

    @cached_property
    def longest_step(self) -> int:
        return int(self.counting.units.max(initial=0))

    @cached_property
    def _turning_points(self) -> Ints:
        """The counts from which a measure's amounts change, with or without a terminal amount."""
        (counter,), terms = self.counting.counters, self.asked.request.tails
        points = [counter.crossing(each) for term in terms for each in term.thresholds]
        points += [with_top(counter, [term]).top for term in terms if term.cell]
        return np.unique([counter.top, *points])

    @cached_property
    def _longest_look(self) -> float:
        """The most units that a step and the end after it can add."""
        (counter,) = self.counting.counters
        return self.longest_step + float(counter.units(increments(self.asked.mdp, counter.name).ends).max())

    def at(self, count: int) -> Layer:
        """The layers from which the next turning point cannot be reached in one step are all alike.

        Only the first has the start among its own states.
        """
        points = self._turning_points
        point = int(points[np.searchsorted(points, count, "right").clip(max=len(points) - 1)])
        if not count or count + self._longest_look >= point:
            return self._written(count)
        if point not in self._known:
            self._known[point] = self._written(count)
        return self._known[point]

    def _written(self, count: int) -> Layer:
        pairs = len(self.counting.mdp.cost)
        product = self.counting.part(count * pairs + np.arange(pairs))
        question = lay_out(self.asked, product=product)
        assert question.escape is None and question.memory is not None and question.memory.spent is not None
        assert not question.memory.gated
        heights = paths.heights(whole_process(question.mdp))
        states = np.pad(product.states, (0, len(question.start) - len(product.states)))  # the settled copies
        is_shallow = heights is not None and heights.max() <= _MOST_HEIGHTS
        return Layer(question, states, question.memory.spent - count, heights if is_shallow else None)
