"""What is asked of a model: an objective, and the named constraints that a policy must meet."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.request import Request
from safedp_opt._model.sums import complement
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import CANCELLED, LIMIT_TOLERANCE

_NO_STATES = np.zeros(0, dtype=np.intp)
BY_STATE = ("initial", "entering", "on_settling")
"""The parts of a `Measure` that have an entry for each state."""


@dataclass(frozen=True, eq=False)
class Measure:
    """A linear function of the occupation measure: the expected total of `amounts` until the run ends.

    `amounts` has one entry for each state-action pair. The other arrays are optional terms that are added to
    that total. Two measures are equal if all their numbers are.
    """

    amounts: Floats
    initial: Floats | None = None
    """By state: a constant that is charged to a run which starts there."""
    entering: Mask | None = None
    """If `amounts` is the probability of entering a set: that set, so that exact checks can recompute it."""
    rates: Floats | None = None
    """By pair: amounts that contribute their long-run average."""
    discounted: Floats | None = None
    """By pair: amounts that are discounted by the question's `discount`, whereas `amounts` are not."""
    last: Floats | None = None
    """By pair: an extra amount that is charged only at the last step before the horizon."""
    on_settling: Floats | None = None
    """By state: the amount that is charged when a run settles there."""
    tail_error: Floats | None = None
    """By pair: how much higher the true amount may be, where `amounts` holds a bound on a discounted tail."""
    steps: int | None = None
    """The number of steps that count, if limited. Until the model is unrolled, `last` refers to the last one.
    """

    @property
    def pair_arrays(self) -> list[Floats]:
        """The arrays by pair that are present."""
        return [part for part in (self.amounts, self.rates, self.discounted, self.last) if part is not None]

    @property
    def is_nonnegative(self) -> bool:
        return all(part.min(initial=0) >= 0 for part in self.pair_arrays)

    @property
    def has_both_signs(self) -> bool:
        return not (self.is_nonnegative or (-self).is_nonnegative)

    def plus(self, weight: float, other: Measure) -> Measure:
        """Return this measure plus `weight` times `other`.

        A negative weight swaps the ends of the interval from `amounts` to `amounts + tail_error`.
        """
        if weight < 0 and other.tail_error is not None:
            other = replace(other, amounts=other.amounts + other.tail_error, tail_error=-other.tail_error)
        parts = {**vars(self), "entering": None, "steps": other.steps}
        for name, part in vars(other).items():
            if part is not None and name not in ("entering", "steps"):
                parts[name] = weight * part + (0.0 if parts[name] is None else parts[name])
        return Measure(**parts)

    def select(self, states: Ints, pairs: Ints) -> Measure:
        """The measure on a model that consists of these states and pairs."""
        arrays: dict[str, Any] = {name: part for name, part in vars(self).items() if np.ndim(part)}
        return replace(self, **{name: x[states if name in BY_STATE else pairs] for name, x in arrays.items()})

    def __neg__(self) -> Measure:
        return Measure(np.zeros(len(self.amounts))).plus(-1, self)

    @classmethod
    def risk(cls, mdp: Indexed) -> Measure:
        return cls(mdp.step_risk, mdp.is_forbidden.astype(float), mdp.is_forbidden)

    @property
    def without_initial(self) -> Measure:
        """The measure without its constant term, which no policy can change."""
        return replace(self, initial=None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measure) and all(
            a is b or np.array_equal(a, b)
            for a, b in zip(vars(self).values(), vars(other).values(), strict=True)
        )


class Kind(Enum):
    """How a constraint was asked for, which decides how it is reported, and nothing else."""

    RISK = auto()
    BUDGET = auto()
    ASKED = auto()
    """Given in `subject_to`."""
    ADDED = auto()
    """Added by the user to a Pyomo model."""


@dataclass(frozen=True)
class Constraint:
    """The measure must be at most `limit`: on average over the start, or from each guarded state."""

    name: str
    measure: Measure
    limit: float
    kind: Kind = Kind.BUDGET
    per_state: bool = False
    two_sided: bool = False
    """Whether it is one of the two inequalities of an equation, so that no policy is strictly feasible."""
    negated: bool = False
    """Whether the user asked for a lower limit, on `offset` minus the measure."""
    offset: float = 0.0
    term: Term | None = field(default=None, compare=False)
    """The measure as the user named it. None for a row that was added to a Pyomo model."""

    @property
    def asked(self) -> float:
        """The limit in the user's terms."""
        return complement(self.offset, self.limit) if self.negated else self.limit

    def figure(self, value: float) -> float:
        """Convert a value of the measure to the user's sign and offset."""
        return (self.offset - value if self.negated else value) + 0.0

    def at(self, asked: float) -> Constraint:
        """Return this constraint with another limit, given in the user's terms."""
        return replace(self, limit=complement(self.offset, asked) if self.negated else asked)

    @property
    def title(self) -> str:
        """The name, without the suffix that tells two limits on the same measure apart."""
        return re.sub(r" [<>=]=( #\d+)?$", "", self.name) if self.kind is Kind.ASKED else self.name

    @property
    def parameter(self) -> str:
        """Its limit's name in a Pyomo model, which the two halves of an equation share."""
        return self.key if self.kind is Kind.ADDED else self.name

    @property
    def key(self) -> str:
        """The name, with a minus sign for a lower limit, so that the two halves of an equation differ."""
        return f"-{self.name}" if self.negated else self.name


@dataclass(frozen=True)
class Goal:
    """The objective in the user's terms: `sign` times what is minimised, plus `constant`."""

    name: str = "cost"
    sign: int = 1
    constant: float = 0.0
    is_absent: bool = False
    """Whether this is a feasibility problem, in which any policy within the limits will do."""
    is_probability: bool = False

    @property
    def is_cost(self) -> bool:
        return self.name == "cost" and self.sign > 0

    @property
    def words(self) -> str:
        return f"{self.name}, {'minimised' if self.sign > 0 else 'maximised'}"

    def figure(self, minimised: float) -> float:
        """Convert a value of the minimised objective to the user's terms."""
        return self.sign * minimised + self.constant + 0.0

    def reported(self, minimised: float) -> float:
        """As `figure`, but a probability that rounding has taken above one is reported as one."""
        figure = self.figure(minimised)
        return 1.0 if self.is_probability and 1 < figure <= 1 + LIMIT_TOLERANCE else figure


COST = Goal()


@dataclass(frozen=True, eq=False)
class Question:
    """Minimise `objective` over the policies that surely stop or settle, and meet the constraints."""

    mdp: Indexed
    """The model on which evidence is checked: the `user_model`, or its product with a memory."""
    objective: Measure
    constraints: tuple[Constraint, ...] = ()
    relative: float | None = None
    """q, if the policy must have K ≤ qL in every state that it can visit."""
    deterministic: bool = False
    guarded: Ints = field(default_factory=lambda: _NO_STATES)
    """Further states from which the policy must stop, and from each of which a per-state constraint holds."""
    start_state: int | None = None
    """A state that takes the place of the model's start."""
    goal: Goal = COST
    request: Request | None = None
    """What the user asked for by name; None for the least cost under a risk bound and budgets."""
    memory: Memory | None = None
    """Present if `mdp` is the product of the user's model with a memory."""
    horizon: int | None = None
    """The number of steps after which the run ends, unless `mdp` has been unrolled to count them itself."""
    discount: float = 1.0
    """The discount factor of the measures' `discounted` parts. If it is below one, `mdp` has none."""
    escape: Question | None = None
    """An auxiliary question that decides whether the objective can be infinite; None if it cannot.

    The objective is infinite if some feasible policy of that question has a positive objective, in the user's
    terms.
    """
    unrolling_timed_out: bool = False
    """Whether time ran out before the model was unrolled. If so, no check on this question is valid."""
    discounted_risk: bool = False
    """Whether the model has a discount, and the user asked for the risk to be discounted too."""

    @property
    def user_model(self) -> Indexed:
        """The user's model, without any memory."""
        return self.memory.base if self.memory else self.mdp

    @property
    def terms(self) -> tuple[Term, ...]:
        """The measures of the `request`, for reports."""
        return tuple(self.request.terms) if self.request else ()

    @property
    def needs_memory(self) -> bool:
        """Whether its policies may depend on more than the state of the user's model."""
        return self.memory is not None or self.horizon is not None

    @property
    def run_length(self) -> int | None:
        """The horizon, whether or not the model has been unrolled."""
        return self.horizon or (self.memory.horizon if self.memory else None)

    @cached_property
    def settled(self) -> Mask | None:
        """The settled copies of states, if long-run averages or discounted amounts accrue there.

        A policy must either stop or reach one of them, and then stays among them for ever.
        """
        settled = self.memory.settled if self.memory else None
        return settled if settled is not None and (settled & self.mdp.is_running).any() else None

    @property
    def is_total(self) -> bool:
        """Whether it has only expected totals until stopping. Any discount is then part of `mdp`."""
        return self.horizon is None and self.settled is None and self.discount == 1

    @property
    def counts_steps(self) -> bool:
        """Whether its policies have a row for each step, which `mdp` does not count itself."""
        return self.horizon is not None or self.is_partly_discounted

    @property
    def is_partly_discounted(self) -> bool:
        """Whether it has discounted totals beside undiscounted measures, with no horizon and no unrolling."""
        return self.horizon is None and self.discount < 1

    def with_measures(self, convert: Callable[[Measure], Measure], **changes: Any) -> Question:
        constraints = tuple(replace(c, measure=convert(c.measure)) for c in self.constraints)
        return replace(self, objective=convert(self.objective), constraints=constraints, **changes)

    @cached_property
    def start(self) -> Floats:
        if self.start_state is None:
            return self.mdp.start
        return np.eye(1, len(self.mdp.states), self.start_state).ravel()

    @cached_property
    def sources(self) -> Ints:
        """The transient states from which the policy must stop: the start states and the guarded ones."""
        sources = self.start > 0
        sources[self.guarded] = True
        return np.flatnonzero(sources & self.mdp.is_running)

    @property
    def per_state(self) -> Constraint | None:
        """The constraint that holds from each guarded state. There is at most one."""
        return next((c for c in self.constraints if c.per_state), None)

    @property
    def risk_bound(self) -> Constraint | None:
        return next((c for c in self.constraints if c.kind is Kind.RISK), None)

    @property
    def budgets(self) -> tuple[Constraint, ...]:
        """The constraints besides the risk bound."""
        return tuple(c for c in self.constraints if c.kind is not Kind.RISK)

    @property
    def is_convex(self) -> bool:
        """Whether an LP answers the question.

        That includes deterministic policies without constraints, since the LP then has a deterministic
        optimum unless a cycle has negative cost.
        """
        return self.per_state is None and not (self.deterministic and self.constraints)

    @cached_property
    def start_is_guarded(self) -> bool:
        """Whether every transient start state is guarded."""
        return len(self.sources) == np.count_nonzero(self.mdp.is_running[self.guarded])

    @cached_property
    def start_constraints(self) -> tuple[Constraint, ...]:
        """The stated or implied constraints on expected totals from the start, which are the rows of the LP.

        A per-state limit also holds on average over the start, if every transient start state is guarded. A
        start state in which the run has stopped already is then counted as exactly at the limit.
        """
        stopped = ~self.mdp.is_running
        return tuple(
            replace(c, measure=replace(c.measure, initial=c.limit * stopped), per_state=False)
            if c.per_state
            else c
            for c in self.constraints
            if not c.per_state or self.start_is_guarded
        )

    @property
    def measures(self) -> list[Measure]:
        """What a dual's multipliers refer to: the objective, then each of `start_constraints`."""
        return [self.objective, *(c.measure for c in self.start_constraints)]

    @property
    def accrues(self) -> Mask:
        """The pairs that have a nonzero amount in any of `measures`."""
        return np.asarray(np.logical_or.reduce([measure.amounts != 0 for measure in self.measures]))

    def right_hand_side(self, constraint: Constraint) -> tuple[float, float]:
        """Return the limit minus the measure's constant term, and the scale for relative tolerances on it."""
        limit, initial, starts = constraint.limit, constraint.measure.initial, self.start > 0
        if initial is None or not initial[starts].any():
            return limit, abs(limit)
        terms = self.start[starts] * (limit - initial[starts])
        rhs, size = float(terms.sum()), min(float(np.abs(terms).sum()), abs(limit))
        return (0.0, 0.0) if abs(rhs) <= CANCELLED * size else (rhs, size)

    @cached_property
    def right_hand_sides(self) -> Floats:
        """The most that a policy may accrue under each of `start_constraints`."""
        return np.array([self.right_hand_side(c)[0] for c in self.start_constraints], dtype=float)

    @cached_property
    def limit_sizes(self) -> Floats:
        """For each of `start_constraints`, the magnitude to which its relative tolerances refer."""
        return np.array([self.right_hand_side(c)[1] for c in self.start_constraints], dtype=float)

    @cached_property
    def excess(self) -> Floats:
        """K − qL for each pair, with rounding noise set to zero. It is all zero without a relative bound."""
        if self.relative is None:
            return np.zeros(len(self.mdp.cost))
        excess = self.mdp.step_risk - self.relative * self.mdp.step_success
        return np.where(np.abs(excess) <= CANCELLED * self.mdp.step_risk, 0.0, excess)

    def relaxed(self) -> Question:
        """Return the LP relaxation: policies may randomise, and limits hold on average over the start."""
        return replace(self, constraints=self.start_constraints, deterministic=False, guarded=_NO_STATES)

    def starting_at(self, state: int) -> Question:
        """Return the LP that this question implies for the runs that begin in `state`."""
        own = [replace(c, per_state=False) for c in self.constraints if c.per_state and state in self.guarded]
        return Question(self.mdp, self.objective, tuple(own), self.relative, start_state=state)

    def minimising(self, objective: Measure) -> Question:
        """Return the LP relaxation with another objective and without `constraints`."""
        return replace(self.relaxed(), objective=objective.without_initial, constraints=(), goal=COST)

    def with_open_limit(self, measure: Measure) -> Question:
        """Return the LP with one constraint and no finite limit, to search over its price."""
        priced = Constraint("priced", measure.without_initial, math.inf)
        return replace(self.minimising(self.objective), constraints=(priced,))

    def is_relaxation_of(self, other: Question) -> bool:
        """Whether every feasible policy of `other` is feasible here. The objectives play no part."""
        return (
            self.mdp is other.mdp
            and (self.start_state, self.horizon, self.discount)
            == (other.start_state, other.horizon, other.discount)
            and self.relative in (None, other.relative)
            and self.deterministic <= other.deterministic
            and bool(np.isin(self.guarded, other.guarded).all())
            and all(c in other.constraints or c in other.start_constraints for c in self.constraints)
        )
