"""From measures by name to amounts by pair, on the model paired with the sets and totals that they need."""

from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._markov.counting import Product, excess, in_event
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Everywhere, Requirement, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Constraint, Measure
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions import remember


def with_sets(base: Indexed, terms: list[Term]) -> tuple[Indexed, Memory]:
    """The model paired with each set that decides a measure and can be left; the model itself if none can."""
    sets = {str(t.stopping_set): set_named(base, t.stopping_set) for t in terms if t.stopping_set is not None}
    return _remembering(base, Memory.none(base), sets)


def _remembering(mdp: Indexed, memory: Memory, sets: dict[str, Mask]) -> tuple[Indexed, Memory]:
    leavable = {name: members for name, members in sets.items() if remember.can_be_left(mdp, members)}
    return remember.apply(mdp, leavable, memory) if leavable else (mdp, memory)


class Layout:
    """The measures of a request. With tails, they are laid out on a `product` with the totals so far."""

    def __init__(
        self, base: Indexed, terms: list[Term], horizon: int | None, product: Product | None
    ) -> None:
        self.base, self.horizon = base, horizon
        self.mdp, self._to_base = with_sets(base, terms) if product is None else product[:2]
        if gated := {term.event: term for term in terms if term.is_gated}:
            events = {name: self._in_event(term) for name, term in gated.items()}
            self.mdp, memory = _remembering(self.mdp, self._to_base, events)
            self._to_base = replace(memory, gated=tuple(gated[name] for name in memory.sets if name in gated))
        self.memory = None if self.mdp is base else self._to_base

        is_discounted = [term.criterion == "total" or term.discounted for term in terms]
        loses_discount = base.discount < 1 and (not all(is_discounted) or horizon is not None)
        self.counts_steps = loses_discount and any(is_discounted)
        """Whether each step has a weight: the discount falls on some measures only, or meets a horizon."""
        if loses_discount:
            self.mdp, self.memory = replace(self.mdp, discount=1.0), self._to_base

    def _total(self, amounts: Floats, **parts: Any) -> Measure:
        amounts = amounts[self._to_base.pair]
        if self.counts_steps:
            return Measure(np.zeros(len(amounts)), discounted=amounts, **parts)
        return Measure(amounts, **parts)

    def _in_event(self, term: Term, at_horizon: bool = False) -> Mask:
        return in_event(self._to_base, term, at_horizon | ~self.mdp.is_running)

    def _inside(self, name: object) -> Mask:
        """The states that show that the set has been entered."""
        way = self._to_base
        return way.has_seen(str(name)) if str(name) in way.sets else set_named(self.base, name)[way.state]

    def _chance(self, states: Mask, inside: Mask) -> Floats:
        """By pair: of moving to `states` from outside the set."""
        return np.asarray(self.mdp.expected(states) * ~inside[self.mdp.pair_state])

    def _outcome(self, term: Term) -> tuple[Mask, Mask]:
        """The states that show that a `reach` is decided, and those of them that decide it in its favour."""
        if term.is_gated:
            inside = (
                self._to_base.has_seen(term.event)
                if term.event in self._to_base.sets
                else self._in_event(term)
            )
            return inside, inside
        inside = self._inside(term.stopping_set)
        if term.thresholds:  # they are upper ones, which a later entry would break too
            return inside, inside & self._in_event(term)
        return inside, inside & set_named(self.base, term.name)[self._to_base.state] if term.until else inside

    def _at_horizon(self, term: Term, inside: Mask) -> Mask:
        """The running states in which the horizon decides a `chance` in its favour, by the terminal cost."""
        if term.name is not Everywhere.ALL or self.horizon is None:
            return np.zeros(len(inside), dtype=bool)
        return self._in_event(term, at_horizon=True) & ~inside

    def measure(self, term: Term) -> Measure:
        return replace(self._without_step_limit(term), steps=term.within)

    def _without_step_limit(self, term: Term) -> Measure:
        base, mdp = self.base, self.mdp
        if term.criterion == "reach":
            return self._miss(term) if term.missed else self._reach(term)
        if term.cell is not None:
            return self._cvar(term, *term.cell)
        amounts = amounts_named(base, term.name)
        if term.criterion == "average":
            return Measure(np.zeros(len(mdp.cost)), rates=amounts[self._to_base.pair])
        total = self._total(amounts)
        if term.name == "cost" and base.terminal_cost.any():
            last, steps = None, self.horizon or term.within
            if steps is not None:
                last = base.discount**steps * mdp.expected(mdp.terminal_cost * mdp.is_running)
            total = self._total(base.charged_cost, initial=mdp.terminal_cost * ~mdp.is_running, last=last)
        if term.until is None:
            return total
        return replace(total, amounts=total.amounts * ~self._inside(term.until)[mdp.pair_state])

    def _cvar(self, term: Term, low: float, high: float) -> Measure:
        """a + E[(X − b)⁺] / α, for the cell from a to b."""
        over = excess(self.mdp, self._to_base, str(term.name), high)
        constant = Measure(np.zeros(len(self.mdp.cost)), initial=np.full(len(self.mdp.states), low))
        return constant.plus(1 / term.share, over if self.horizon else replace(over, last=None))

    def _reach(self, term: Term) -> Measure:
        inside, hit = self._outcome(term)
        if term.discounted and self.counts_steps:
            return Measure(
                np.zeros(len(self.mdp.cost)), hit.astype(float), discounted=self._chance(hit, inside)
            )
        stops = not (inside & self.mdp.is_running).any() and term.within is None
        late = self._at_horizon(term, inside)
        last = self._chance(late, inside) if late.any() else None
        return Measure(
            self._chance(hit, inside), hit.astype(float), hit if stops and last is None else None, last=last
        )

    def _miss(self, term: Term) -> Measure:
        """One minus `reach`. It never falls, so that a limit of one on `reach` is met on the graph."""
        (inside, hit), running = self._outcome(term), self.mdp.is_running
        ended = ~hit & (inside | ~running)
        missed = Measure(self._chance(ended, inside), ended.astype(float))
        if self.horizon is None and term.within is None:
            return replace(missed, on_settling=~inside * 1.0)
        return replace(missed, last=self._chance(~inside & running & ~self._at_horizon(term, inside), inside))

    def constraints(self, name: str, requirement: Requirement) -> list[Constraint]:
        term, sense, limit = requirement
        upper = Constraint(name, self.measure(term), limit, two_sided=sense == "==", term=term)
        if sense == "<=":
            return [upper]
        # The tolerance is relative, so the smaller of a probability and its complement is limited.
        misses = term.criterion == "reach" and limit >= 0.5
        measure = self.measure(term._replace(missed=not term.missed)) if misses else -upper.measure
        lower = replace(upper, measure=measure, negated=True, offset=float(misses)).at(limit)
        return [lower] if sense == ">=" else [upper, lower]
