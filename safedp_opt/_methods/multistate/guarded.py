"""What the deterministic and the randomised search share when a limit must hold from each guarded state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._dp.columns import Column, Ray, made_proper
from safedp_opt._markov import graph
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.parametric.safest import least_column
from safedp_opt._methods.parametric.starts import from_every_start
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.total import iteration_for
from safedp_opt._tolerances import NOISE
from safedp_opt._tuning import SOLVE_ERROR


class Guard:
    """A search's per-state constraint, whose total is called the risk here, and the policy of least risk."""

    def __init__(self, search: Search) -> None:
        constraint, problem = search.question.per_state, search.total_problem
        assert constraint is not None
        self.search, self.problem, self.constraint = search, problem, constraint
        self.amounts: Floats = problem.pair_map @ constraint.measure.amounts
        settings = search.settings.for_side_question()
        self.safest: Column = least_column(problem, constraint.measure, settings)[0]
        self.least: Floats = self.safest.values[0]
        """S*, the least risk from each state."""

    @classmethod
    def of(cls, search: Search) -> Guard | None:
        """Return the search's guard, or None if it has no per-state constraint.

        If some guarded state cannot meet the limit, the ledger receives a proof of infeasibility.
        """
        if search.question.per_state is None or not search.total_problem.process.size:
            return None
        guard = cls(search)
        if (unsafe := guard.unsafe(guard.least)).size:
            worst = int(search.total_problem.states[unsafe[guard.least[unsafe].argmax()]])
            alone = replace(
                search.question.starting_at(worst),
                objective=Measure(np.zeros(len(search.total_problem.usable))),
            )
            proof = solve_convex(
                Search.of(alone, search.settings.for_side_question(), search.total_problem.usable)
            ).ledger
            if proof.status is Status.INFEASIBLE:
                search.ledger.adopt(proof)
        return guard

    def excess(self, risk: Floats) -> float:
        """Return the largest excess of a guarded state's risk over the limit, allowing for rounding."""
        return float(risk[self.problem.guarded].max(initial=0)) - self.constraint.limit * (1 + NOISE)

    def unsafe(self, risk: Floats) -> Ints:
        """The guarded states that are over the limit."""
        guarded = self.problem.guarded
        return guarded[risk[guarded] > self.constraint.limit * (1 + NOISE)]

    def risks_under(self, policy: Ints) -> Floats:
        return Green(self.problem.process.select(policy)).apply(self.amounts[policy])

    @property
    def floor(self) -> Floats:
        """A lower bound on the risk from each state. It allows for rounding, and never exceeds a limit."""
        floor, guarded = self.least * (1 - SOLVE_ERROR), self.problem.guarded
        floor[guarded] = np.minimum(floor[guarded], self.constraint.limit)
        return floor

    def raise_bound_by_start(self) -> None:
        """Offer the lower bound Σ μ(i) V*(i), where V*(i) is the optimum for a process that starts at i.

        The limit applies to V*(i) if i is guarded.
        """
        search = self.search
        starts = self.problem.states[self.problem.start > 0]
        if len(starts) > 1 or (len(starts) and not search.question.start_is_guarded):
            allowed = self.problem.usable
            from_every_start(search.question, starts, search.settings.for_side_question(), allowed).conclude(
                search.ledger
            )

    def cautious_policies(self) -> Iterator[Ints]:
        """Yield deterministic policies that are safe on the guarded set, cheapest first and safest last.

        They minimise cost + λ·risk for increasing λ.
        """
        problem = self.problem.with_question(self.search.question.with_open_limit(self.constraint.measure))
        iteration = iteration_for(problem, self.search.clock)
        column = iteration.evaluate(problem.stopping_policy)
        scale = np.abs(column.values[0]).max() or 1
        for factor in (1, 4, 16, 100, 1e4):
            found = iteration.optimum(np.array([1, factor * scale]), column)
            if isinstance(found, Ray):
                break
            _, risk = (column := found).values
            if not self.unsafe(risk).size:
                yield column.policy
        yield self.safest.policy

    def made_safe(self, policy: Ints, safe: Ints) -> Ints:
        """Repair `policy` by copying actions from `safe` until no guarded state exceeds the limit.

        Each round changes the violating states, or if they already agree, the nearest successors that differ.
        """
        process = self.problem.process
        while True:
            self.search.clock.check()
            violating, chain = self.unsafe(self.risks_under(policy)), process.select(policy)
            differs = (policy != safe) & graph.reachable(chain, violating)
            if not differs.any():
                return policy
            near = mask_of(violating, process.size)
            while not (near & differs).any():
                near[chain.moves[np.flatnonzero(near)].indices] = True
            policy = np.where(near & differs, safe, policy)
            policy = made_proper(process, policy, mask_of(safe, process.pairs), safe)
