"""One question being worked on: the ledger that judges it, its problem and pricer, and what has happened."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.duals import rounding_allowance
from safedp_opt._checks.gap import Status
from safedp_opt._checks.horizon import FiniteHorizon
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._clock import Clock, OutOfTime, OutOfWork
from safedp_opt._cmdp import PartlyDiscounted, Total
from safedp_opt._dp.columns import Column
from safedp_opt._markov.deadline import Inaccurate, require_time
from safedp_opt._markov.green import factorising_seconds
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Goal, Question
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._pricers.average import AveragePricer
from safedp_opt._pricers.horizon import HorizonPricer
from safedp_opt._pricers.interface import Pricer, StationaryPricer
from safedp_opt._pricers.partly_discounted import PartlyDiscountedPricer
from safedp_opt._pricers.total import TotalPricer
from safedp_opt._reductions import presolve
from safedp_opt._reductions.problem import Problem, Reading
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._solvers.settings import Outcome
from safedp_opt._tolerances import SMALLEST_GAP
from safedp_opt._tuning import SECONDS_PER_ORDERED_MOVE, SECONDS_PER_TERM

_TERMS_PER_ROW = 6  # building one more row of a Pyomo model takes as long as so many terms
_FEW_LIMITS, _FEW_AMOUNTS = 3, 500
_FEW_STATES = 300  # up to so many, a search goes on to the optimal vertex, whatever the gap
_ROUNDS_TO_FINISH = 5  # to recover a policy and check it takes about as long as so many rounds of pricing


class WarmStart(NamedTuple):
    """What one step of a plan leaves for the next."""

    columns: Sequence[Column] = ()
    """Good policies, as the search's `pricer` evaluates them."""
    prices: Floats | None = None


@dataclass
class Record:
    """What a search did, for the report. No status depends on it."""

    method: str
    used_solver: bool = False
    iterations: int = 0
    outcome: Outcome | None = None
    """What the solver said of the method's own formulation, before any check."""
    objective: float | None = None
    """The method's own figure for the optimum, before any check."""
    prices: Floats | None = None
    """The prices of the master's last solution."""
    reading: Reading = field(default_factory=Reading)
    """The solution of the method's Pyomo model, indexed like the problem's `stated_lp`."""
    crash_start: Search | None = None
    """The search that found a starting basis for that model, with a ledger of its own."""
    stationary: Floats | None = None
    """The ledger's policy by pair of the user's model, if it turned out to need no memory."""
    fallbacks: list[str] = field(default_factory=list)
    """What had to take over where the method's own answer did not pass the check."""


class Search:
    """Methods work on `problem`. What they find is mapped back to the model, and offered to `ledger`."""

    def __init__(self, ledger: Ledger, settings: Settings, problem: TotalProblem | None = None) -> None:
        """A `problem` that is at hand for the ledger's question saves the presolve."""
        self.ledger, self.question = ledger, ledger.question
        self.settings, self.clock = settings, settings.clock
        self.record = Record("lagrangian" if settings.method == "auto" else settings.method)
        self._given_problem = problem
        self._round_times: list[float] = []

    @classmethod
    def of(cls, question: Question, settings: Settings, allowed: Mask | None = None) -> Search:
        """`allowed` restricts the search to the policies that keep to these pairs."""
        return cls(Ledger(question, settings.gap, allowed), settings)

    def side_search(self, question: Question, gap: float | None = None) -> Search:
        """A search for a related question of totals, among the same pairs."""
        settings, problem = self.settings.for_side_question(gap=gap), self.total_problem
        return Search(
            Ledger(question, settings.gap, problem.usable), settings, problem.with_question(question)
        )

    @cached_property
    def problem(self) -> Problem[Any]:
        return self._given_problem or presolve.apply(self.ledger.scope)

    @property
    def total_problem(self) -> TotalProblem:
        """`problem`, for the methods that answer only questions of totals."""
        assert isinstance(self.problem, TotalProblem)
        return self.problem

    def new_pricer(self, by_values: bool) -> Pricer:
        """The pricer of the problem's criterion, with value iteration if `by_values`."""
        if self._given_problem is None and "problem" not in vars(self):  # nothing interrupts the presolve
            require_time(SECONDS_PER_ORDERED_MOVE * self.ledger.scope.process.moves.nnz)
        if isinstance(self.problem.criterion, Total):
            return TotalPricer(self.problem, self.clock, by_values)
        if isinstance(self.problem.criterion, FiniteHorizon):
            return HorizonPricer(self.problem, self.clock, self.problem.criterion)
        if isinstance(self.problem.criterion, PartlyDiscounted):
            return PartlyDiscountedPricer(self.problem, self.clock, by_values, self.ledger.gap)
        return AveragePricer(self.problem, self.clock, by_values, self.ledger.gap)

    @cached_property
    def pricer(self) -> Pricer:
        """The pricer that the steps of a plan share, so that one can go on from the columns of another."""
        return self.new_pricer(by_values=False)

    @property
    def stationary_pricer(self) -> StationaryPricer:
        """`pricer`, for the methods that need an occupation LP."""
        assert isinstance(self.pricer, StationaryPricer)
        return self.pricer

    @property
    def precision(self) -> float:
        """The least relative improvement that is worth a step."""
        gap = self.ledger.gap / 4
        has_few_vertices = (
            len(self.ledger.scope.states) <= _FEW_STATES and not self.question.is_partly_discounted
        )
        return min(gap, SMALLEST_GAP) if has_few_vertices else gap

    @property
    def should_stop(self) -> bool:
        """Whether no further step is worth its time.

        An optimal policy may use the tolerance on a limit. Under many limits, it takes too long to mend that.
        """
        ledger, limits = self.ledger, len(self.question.start_constraints)
        is_dense = limits > _FEW_LIMITS and limits * int(ledger.scope.usable.sum()) > _FEW_AMOUNTS
        return ledger.is_decided or (is_dense and ledger.status is Status.OPTIMAL)

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """Surrounds work that may run out of time or precision. The ledger keeps what it has so far."""
        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                yield
        except OutOfWork:
            self.ledger.remark("a step needed more work than it is allowed")
        except OutOfTime:
            self.ledger.remark("the time limit was reached")
        except Inaccurate as error:
            self.ledger.remark(str(error))

    def offer_policy(self, policy: Any) -> CheckedPolicy | None:
        """Offer a policy of the problem. Returns its evaluation if it is feasible."""
        return self.ledger.offer_policy(self.problem.invert_policy(policy))

    def offer_pure(self, policy: Ints) -> None:
        """Offer a pure policy for totals, given as a pair for each state of the problem."""
        self.offer_policy(self.total_problem.probabilities(policy))

    def offer_duals(
        self, pricer: Pricer, multipliers: Floats, best: Column, is_enough: Callable[[], bool]
    ) -> Iterator[Column]:
        """Offer the duals of a best response until `is_enough()`. Yield any better column that they show."""
        for found in pricer.duals(multipliers, best, rounding_allowance(self.ledger.scope, multipliers)):
            if isinstance(found, Column):
                yield found
            else:
                self.ledger.offer_dual(self.problem.invert_dual(found))
                if is_enough():
                    return

    def adopt(self, other: Search) -> None:
        """Offer another search's policy, and take over whatever its ledger proves for this question."""
        if other.ledger.best is not None:
            self.ledger.offer_policy(other.ledger.best.probabilities)
        self.ledger.adopt(other.ledger)

    def count(self, iterations: int = 1) -> None:
        self.record.iterations += iterations

    def begin_round(self) -> None:
        """Raise `OutOfTime` unless a further round leaves the time to recover and check a policy."""
        self._round_times.append(self.clock.elapsed)
        self.clock.check(max(0.0, self._seconds_to_finish - self.clock.grace))

    @property
    def _seconds_to_finish(self) -> float:
        if len(self._round_times) < 2 or math.isinf(self.clock.limit):
            return 0.0
        return _ROUNDS_TO_FINISH * float(np.median(np.diff(self._round_times)))

    @property
    def finishing_clock(self) -> Clock:
        """A clock that runs on into the grace period, but leaves the time for the check of a policy."""
        return replace(self.clock, limit=self.clock.limit + self.clock.grace - 1.5 * self._seconds_to_finish)

    def check_time_for_model(self, basis: Ints | None = None, rows_per_pair: int = 0) -> None:
        """Raise `OutOfTime` unless there is time to build a Pyomo model, and to factorise the policy `basis`.

        Nothing can interrupt either of them.
        """
        if math.isfinite(self.clock.limit):
            process = self.ledger.scope.process
            terms = process.moves.nnz + np.count_nonzero(self.problem.amounts)
            terms += _TERMS_PER_ROW * rows_per_pair * process.pairs
            factorising = 0 if basis is None else factorising_seconds(self.problem.process.select(basis))
            self.clock.check(SECONDS_PER_TERM * float(terms) + factorising)

    def call_solver(self, model: Any, basic: Iterable[Any] | None = None) -> Outcome:
        """Solve a Pyomo LP that only serves the search, such as a linearised step."""
        from safedp_opt._solvers.solve import solve_linear

        self.record.used_solver = True
        return solve_linear(model, self.settings.solver, self.clock, basic=basic)

    def solve_formulation(
        self, model: Any, basic: Iterable[Any] | None = None, linear: bool = True
    ) -> Outcome:
        """Solve the Pyomo model that states the question itself. Its figures come back as for minimising."""
        from safedp_opt._solvers.solve import solve_linear, solve_nonlinear

        solver, gap = self.settings.solver, self.ledger.gap / 4
        self.record.used_solver = True
        if linear:
            outcome = solve_linear(model, solver, self.clock, gap, basic, self.ledger.upper)
        else:
            outcome = solve_nonlinear(model, solver, self.clock, gap)
        self.record.outcome = outcome = _minimising(outcome, self.question.goal)
        self.record.objective = outcome.objective
        return outcome

    def remark_on(self, outcome: Outcome, more: str = "") -> None:
        self.ledger.remark(f"the solver {self.settings.solver.name} stopped with {outcome.description}{more}")


def _minimising(outcome: Outcome, goal: Goal) -> Outcome:
    """A Pyomo model states the objective in the user's own sense, and with its constant."""
    figures = {name: getattr(outcome, name) for name in ("objective", "bound")}
    changes: dict[str, Any] = {
        name: goal.sign * (x - goal.constant) for name, x in figures.items() if x is not None
    }
    if goal.sign < 0 and outcome.duals is not None:
        changes["duals"] = {row: -dual for row, dual in outcome.duals.items()}
    return replace(outcome, **changes)
