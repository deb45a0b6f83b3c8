"""Build the Pyomo model that the user receives, and record its original form so that edits can be found."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import identify_variables

from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._collector import collector_paused
from safedp_opt._markov import loops
from safedp_opt._methods.lp.direct import formulation_named
from safedp_opt._methods.milp.selection import LARGEST_M, SMALLEST_M, prepare
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.multistate.nonconvex import global_model
from safedp_opt._methods.routes import choose_method
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.visit_bounds import most_visits
from safedp_opt._model.errors import ModelError, unknown
from safedp_opt._model.naming import listed_states
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions.posing import unrolled
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt.formulations import LINEAR, LONG_RUN, selection, statewise, stopping
from safedp_opt.formulations._data import Data
from safedp_opt.formulations._long_run import EveryState

NO_BIG_M = (
    f"no valid big-M up to {LARGEST_M:g} is known for this model, so a MILP could miss "
    "the best policy. `solve --deterministic` needs none."
)


class Range(NamedTuple):
    """The bounds and the integrality of a variable."""

    lower: Any
    upper: Any
    is_integer: bool

    @classmethod
    def of(cls, variable: Any) -> "Range":
        """Return the variable's current range. Each bound is a number, None or a mutable Param."""
        if variable.fixed:
            return cls(variable.value, variable.value, False)
        return cls(variable.lower, variable.upper, variable.is_integer())

    def matches(self, variable: Any) -> bool:
        is_interval = variable.is_continuous() or variable.is_integer()
        return is_interval and all(
            a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b)
            for a, b in zip(self, Range.of(variable), strict=True)
        )

    def is_exceeded_by(self, variable: Any) -> bool:
        """Whether the variable may now take a value outside this range."""
        now = Range.of(variable)
        is_fixed_binary = variable.fixed and variable.value in (0, 1)
        if self.is_integer and not (now.is_integer or is_fixed_binary):
            return True
        return any(
            built is not None and (side is None or sign * pyo.value(side) > sign * pyo.value(built))
            for sign, built, side in ((-1, self.lower, now.lower), (1, self.upper, now.upper))
        )


def numeric_bounds(variable: Any) -> tuple[float, float]:
    """Return a variable's bounds, which may be infinite. Those of an integer variable are rounded inwards."""
    lower, upper = variable.bounds
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    return (float(np.ceil(lower)), float(np.floor(upper))) if variable.is_integer() else (lower, upper)


def variables_in(part: Any) -> list[Any]:
    """The variables of a row or an objective. Given a variable, this is that variable alone."""
    return [part] if part.ctype is pyo.Var else list(identify_variables(part.expr))


class EditableModel:
    """A Pyomo model that the user holds, with a record of its components as they were built.

    The user may rename, replace or delete any component, so the record refers to each by identity.
    """

    def __init__(self, model: Any, problem: TotalProblem, lp: Data) -> None:
        self.model, self.problem, self.lp, self.kind = model, problem, lp, str(model.name)
        self.formulation = formulation_named(self.kind)
        self.components = {part.local_name: part for part in model.component_objects(descend_into=False)}
        self.parts = SimpleNamespace(
            **{
                name: dict(part.items()) if part.is_indexed() else part
                for name, part in self.components.items()
            }
        )
        """The members of each component, as built."""
        self.rows = [(row, row.expr) for row in model.component_data_objects(pyo.Constraint)]
        self.ranges = [entry for part in model.component_objects(pyo.Var) for entry in _ranges(part)]
        self.objective = next(model.component_data_objects(pyo.Objective))
        self.goal = (self.objective.expr, self.objective.sense)
        self.big_ms = [big_m.value for big_m in self.members("most_visits")]

    @property
    def has_visits(self) -> bool:
        """Whether the variables are an occupation measure.

        If not, the policy is read from the rows' duals.
        """
        return "x" in self.components

    def members(self, *names: str) -> Iterator[Any]:
        """Yield the members, as built, of the named components. Names that this model lacks are skipped."""
        for name in names:
            part = getattr(self.parts, name, {})
            yield from part.values() if isinstance(part, dict) else [part]

    def nonlinear_part(self, degree: int = 1) -> Any:
        """The first active row or objective that is no polynomial of at most this degree, or None."""
        parts = self.model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
        bodies = ((part, part.body if part.ctype is pyo.Constraint else part.expr) for part in parts)
        return next(
            (part for part, body in bodies if body.polynomial_degree() not in range(degree + 1)), None
        )

    def attach(self, component: Any, undo: contextlib.ExitStack) -> Any:
        """Add a component under a free name, until `undo` closes."""
        self.model.add_component(unique_component_name(self.model, "attached"), component)
        undo.callback(self.model.del_component, component)
        return component

    def set_big_ms(self, bounds: Floats | list[float]) -> None:
        self.big_ms = np.clip(bounds, SMALLEST_M, LARGEST_M).tolist()
        for big_m, bound in zip(self.members("most_visits"), self.big_ms, strict=True):
            big_m.set_value(bound)


def _ranges(component: Any) -> list[tuple[Any, Range]]:
    """Return each member with its range. Reading a range is slow, so a component's first is used for all.

    The exception is the risks `s`, whose bounds differ from state to state.
    """
    variables = list(component.values())
    if component.local_name == "s" or not variables:
        return [(variable, Range.of(variable)) for variable in variables]
    return list(zip(variables, itertools.repeat(Range.of(variables[0]))))


@collector_paused()
def hold(question: Question, method: str, labels: bool) -> EditableModel:
    """Build the question's Pyomo model in the formulation `method`."""
    if method not in (names := ("auto", *LINEAR, "statewise")):
        raise unknown("formulation", method, names[1:])
    if method == "statewise" and not statewise.applies(question):
        raise ModelError("the statewise LP takes --max-risk and no other bound or option.")
    # A limit of zero must not remove any pair from the model, since the user may raise it later.
    settings = Settings("primal" if method == "auto" else method)
    question = unrolled(question)
    search = Search(Ledger(question, settings.gap, barring=False), settings)
    if (infeasible := search.ledger.scope.infeasible_sources).size:
        states = listed_states(question.mdp, infeasible)
        raise ModelError(
            f"no policy within the bounds stops from {states}, so there is no model. `solve` says more."
        )
    if not search.ledger.scope.states.size:
        raise ModelError(
            "the process stops at the start, so the model would have no variables. Change --start."
        )
    if question.settled is not None:
        return _hold_long_run(search, labels)
    lp = Data(search.total_problem.stated_lp, labels)
    return EditableModel(_build(search, lp), search.total_problem, lp)


def _hold_long_run(search: Search, labels: bool) -> EditableModel:
    if not search.question.is_convex:
        raise ModelError(
            "there is no MILP of a pure policy under long-run averages. `solve --deterministic` needs none."
        )
    formulation = formulation_named(LONG_RUN[search.settings.method])
    lp = EveryState(search.ledger.scope, labels)
    return EditableModel(formulation.build(lp), lp.transient, lp)


def _build(search: Search, lp: Data) -> Any:
    question = search.question
    if search.settings.method == "statewise":
        return statewise.build(lp)
    route = choose_method(question, search.settings)
    needs_stopping_rows = question.deterministic and has_negative_amount_in_loop(search.total_problem)
    if route == "nonconvex":
        return global_model(Guard(search), lp)
    if route != "milp" and not (needs_stopping_rows and route == "primal"):
        return formulation_named(route).build(lp)
    # Prefer big-Ms that hold for every policy. Those derived from an incumbent's cost may not survive an
    # edit.
    bounds, ceiling = most_visits(search, math.inf, Bound()), math.inf
    if bounds.max() > LARGEST_M:
        bounds, ceiling = tight_big_ms(search.total_problem, question)
    model = selection.build(lp, bounds.clip(SMALLEST_M), None)
    if math.isfinite(ceiling):
        doc = "The big-Ms hold for policies within the limits as built that cost at most this"
        model.cost_ceiling = pyo.Param(initialize=ceiling, doc=doc)
    if needs_stopping_rows:
        model.stopping = stopping.build(lp.process, list(model.z.values()))
    return model


def tight_big_ms(problem: TotalProblem, question: Question) -> tuple[Floats, float]:
    """Return a big-M for each pair of `problem`, and the objective of the incumbent that they rely on.

    They hold for every policy that is no worse than the incumbent. A negative bound rules its pair out.
    """
    search = Search.of(question, Settings("lagrangian"))
    relaxed, _ = prepare(search)
    bounds = np.full(len(question.mdp.cost), -1.0)
    if search.total_problem.process.size:
        bounds[search.total_problem.pair_map.indices] = most_visits(search, search.ledger.upper, relaxed)
    if bounds.max() > LARGEST_M:
        raise ModelError(NO_BIG_M)
    return bounds[problem.pair_map.indices], search.ledger.upper


def pairs_in_end_components(problem: TotalProblem) -> Mask:
    """Mark the pairs that a policy can keep using for ever without stopping."""
    return loops.end_components(problem.process, np.ones(problem.process.pairs, dtype=bool))[0]


def has_negative_amount_in_loop(problem: TotalProblem) -> bool:
    """Whether a circulation could lower the objective or the left-hand side of a constraint."""
    return bool(
        problem.amounts.min() < 0 and problem.amounts[:, pairs_in_end_components(problem)].min(initial=0) < 0
    )
