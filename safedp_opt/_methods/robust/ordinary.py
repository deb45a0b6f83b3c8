"""A question on an arena, put to the ordinary engine once nature's choice is fixed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.robust_ledger import Limit, Witness
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.playing import Play
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Constraint, Measure, Question
from safedp_opt._model.rules import Rules
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats
from safedp_opt._reductions import settle, unroll
from safedp_opt._reductions.recall import rules_of


def barrier_of(arena: Arena, objective: Aim, limits: list[Limit]) -> tuple[Payoff, list[Limit]]:
    """What the graph alone decides, as infinite gains; and the limits that are left.

    A run must stop if that is asked, reach the set of each total that ends at one, and gain nothing against a
    limit of zero.
    """
    gains, initial, forever = np.zeros(len(arena.entry)), *np.zeros((2, len(arena.start)))
    forever[arena.is_running & arena.must_stop], left = np.inf, []
    for limit in [None, *limits]:
        payoff = arena.payoff(objective if limit is None else limit.aim)
        parts = (payoff.gains, payoff.initial, payoff.forever)
        is_zero = (
            limit is not None
            and limit.most == 0
            and payoff.discount > 0
            and min(x.min(initial=0) for x in parts) >= 0
        )
        for barred, part in zip((gains, initial, forever), parts, strict=True):
            barred[part > 0 if is_zero else np.isinf(part)] = np.inf
        left += [] if is_zero or limit is None else [limit]
    return Payoff(gains, 1.0, arena.is_running, initial, forever), left


class Ordinary:
    """Minimise the first of the `payoffs`, with the others at most `limits`, on the model `chances`.

    The policy must also keep off the infinite gains of the `barrier`.
    """

    def __init__(
        self,
        arena: Arena,
        chances: Floats,
        payoffs: Sequence[Payoff],
        limits: Floats,
        barrier: Payoff,
        settings: Settings,
    ) -> None:
        self.arena, self.chances, discounts = arena, chances, {payoff.discount for payoff in payoffs}
        moves = Transitions(arena.intervals.row, arena.successor, chances, len(arena.owner))
        common, own = (max(discounts), 1.0) if len(discounts) == 1 else (1.0, min(discounts))

        def measure(payoff: Payoff) -> Measure:
            gains, initial, forever = (
                np.where(np.isinf(x), 0.0, x) for x in (payoff.gains, payoff.initial, payoff.forever)
            )
            if payoff.discount < common:
                return Measure(np.zeros(len(arena.owner)), initial, discounted=moves.expected(gains))
            return Measure(moves.expected(gains), initial, on_settling=forever)

        objective, *measures = map(measure, payoffs)
        rows = [Constraint(str(k), *row) for k, row in enumerate(zip(measures, limits.tolist(), strict=True))]
        if np.isinf(barrier.gains).any() or (np.isinf(barrier.forever).any() and not arena.must_stop):
            barred = Measure(
                moves.expected(np.isinf(barrier.gains) * 1.0), on_settling=np.isinf(barrier.forever) * 1.0
            )
            rows.append(Constraint("barrier", barred, 0.0))
        model = replace(arena.model(chances), discount=common)
        memory = Memory.none(model) if own < 1 else None
        question = Question(model, objective.without_initial, tuple(rows), memory=memory, discount=own)
        if own == 0:  # only the first step counts
            question = unroll.apply(question)
        if common == 1 and not arena.must_stop and arena.memory.horizon is None:
            question = settle.apply(question, settle.recurrent_pairs(question, may_earn=False))
        self.ledger = solve_convex(
            Search.of(
                question, replace(settings.for_side_question("auto", settings.gap / 4), named_solver=None)
            )
        ).ledger
        self._constants = np.array(
            [0.0 if m.initial is None else arena.start @ m.initial for m in (objective, *measures)]
        )

    @property
    def bound(self) -> float:
        """Infinite if no policy meets the limits."""
        known = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}
        return float(known.get(self.ledger.status, self.ledger.bound.value) + self._constants[0])

    @property
    def used(self) -> Floats:
        """The policy's figure for each limited measure."""
        assert self.ledger.best is not None
        return np.asarray(self.ledger.best.usage[: len(self._constants) - 1] + self._constants[1:])

    @property
    def multipliers(self) -> Floats | None:
        """Those of the bound, or of the proof that there is no policy. The first is the objective's."""
        if self.ledger.status is Status.INFEASIBLE:
            return self.ledger.refutation and self.ledger.refutation.multipliers[: len(self._constants)]
        prices = self.ledger.checked_bound.prices
        return None if prices is None else np.append(1.0, prices)[: len(self._constants)]

    def witness(self, limits: list[Limit]) -> Witness:
        weight, *prices = (
            [1.0, *[0.0] * len(limits)] if self.multipliers is None else self.multipliers.tolist()
        )
        dual = self.ledger.refutation or self.ledger.checked_bound.dual
        return Witness(
            self.arena,
            self.chances,
            weight,
            dict(zip(limits, prices, strict=True)),
            dual.steps if dual else 0,
        )

    @cached_property
    def rules(self) -> Rules | None:
        """The policy on the arena, if it may need further memory: to count steps, or to settle."""
        question, best = self.ledger.question, self.ledger.best
        return rules_of(question, best.probabilities) if best and question.needs_memory else None

    def policy(self, elsewhere: Floats) -> Floats:
        """The nearest stationary policy on the arena. In the states left open, it is `elsewhere`."""
        owner, best = self.arena.owner, self.ledger.best
        if best is None:
            return elsewhere
        if self.rules is None:
            return np.where(
                mask_of(self.ledger.scope.states, len(self.arena.start))[owner], best.probabilities, elsewhere
            )
        weights = np.bincount(self.rules.pair, self.rules.probability, len(owner))
        if self.rules.has_memory:
            uses = Play(self.rules).plain
            weights = np.where(np.bincount(owner, uses.frequencies)[owner] > 0, uses.frequencies, uses.finite)
        sums = np.bincount(owner, weights)[owner]
        return np.asarray(np.divide(weights, sums, out=elsewhere.copy(), where=sums > 0))
