"""The parts of an edited model that no question can state. They are tested at the policy's own figures."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._clock import Clock
from safedp_opt._methods.edited.completion import complete
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import Held, Range
from safedp_opt._methods.edited.loading import assign, figures
from safedp_opt._model.errors import quoted
from safedp_opt._model.question import Kind
from safedp_opt._model.types import Floats
from safedp_opt._solvers.settings import Outcome, Termination
from safedp_opt._tolerances import LIMIT_TOLERANCE, NEGLIGIBLE, ROUNDING
from safedp_opt.formulations._algebra import Values


class Breach(NamedTuple):
    part: Any
    excess: float
    """Negative below the lower side."""
    size: float


def reconcile(ledger: Ledger, outcome: Outcome, is_dual: bool = False) -> bool:
    """Whether the solver's answer to the edited model is also the answer to the ledger's question.

    If it is not, the ledger calls nothing optimal or infeasible.
    """
    no_policy = Termination.UNBOUNDED if is_dual else Termination.INFEASIBLE
    found, best = outcome.objective, ledger.best
    if outcome.termination in (no_policy, Termination.INFEASIBLE_OR_UNBOUNDED) and best is None:
        return True
    is_comparable = outcome.termination is Termination.OPTIMAL and not ledger.withheld
    if (
        is_comparable
        and found is not None
        and best is not None
        and abs(best.objective - found) <= ledger.gap * best.gross
    ):
        return True
    if ledger.status is Status.INFEASIBLE:
        ledger.remark("no policy of the MDP meets the limits")
    ledger.withhold(status=Status.INFEASIBLE)
    ledger.withhold("the edited model need not be the MDP's question")
    if found is not None:
        figure = ledger.question.goal.figure(found)
        ledger.remark(f"the variables hold the solver's solution of it, whose objective is {figure:.8g}")
    return False


class ModelConditions:
    """The `ExtraConditions` of its own `ledger`.

    Each policy is completed by the best values of the user's own variables, and then tested.
    """

    def __init__(self, held: Held, edits: Edits, gap: float, clock: Clock) -> None:
        self._held, self._edits, self._clock = held, edits, clock
        self._solutions: list[tuple[CheckedPolicy, Values]] = []
        self._is_suggested = False
        self.breaches: list[Breach] = []
        """The rows and variables that the last policy failed on."""
        self.replaces_objective = edits.objective is not None
        self.ledger = Ledger(edits.question, gap, extra=self)

    @property
    def solution(self) -> Values | None:
        """The variables at the best policy, if its figures are a solution of the model as it stands."""
        return next((values for policy, values in self._solutions if policy is self.ledger.best), None)

    def suggest(self, probabilities: Floats) -> None:
        """A policy that is not the solver's counts only as a solution of the model, and fails quietly."""
        remarks, self._is_suggested = self.ledger.remarks, True
        if self.ledger.offer_policy(probabilities) is None:
            self.ledger.remarks = remarks
        self._is_suggested = False

    def check(self, policy: CheckedPolicy | None) -> CheckedPolicy | None:
        held, edits = self._held, self._edits
        self.breaches = []
        if policy is None or not policy.holds:
            self.breaches = self._over_limits(policy) if policy else []
            return policy
        values = held.formulation.values(held.parts, held.lp, figures(held, policy), None)
        assign(values)
        complete(held, edits, self._clock)
        truth = {id(variable): value for variable, value in values}
        if broken := _broken(edits.conditions, truth):
            self.breaches = broken
            self.ledger.remark(
                f"the solver's policy breaks {quoted(broken[0].part.name)} when it is evaluated exactly"
            )
            return None
        if broken := _broken(edits.structure, truth):
            if self._is_suggested:
                return None
            self.ledger.withhold(f"{quoted(broken[0].part.name)} does not hold at the policy's own figures")
        if edits.objective is not None:
            value = pyo.value(edits.objective.expr, exception=False)
            if value is None or isinstance(value, complex) or not math.isfinite(value):
                self.ledger.remark("the objective has no value at the policy's visits")
                return None
            own = replace(
                policy.accrued[0], total=self.ledger.question.goal.sign * float(value), gross=abs(value)
            )
            policy = replace(policy, accrued=[own, *policy.accrued[1:]])
        if not broken:
            own_values = [(variable, variable.value) for variable in edits.own_variables]
            self._solutions.append((policy, [*values, *own_values]))
        return policy

    def _over_limits(self, policy: CheckedPolicy) -> list[Breach]:
        held, edits, question = self._held, self._edits, self.ledger.question
        rows = zip(held.lp.limits, held.lp.in_order(held.parts, "risk", "budget"), strict=True)
        part_of = {(limit.constraint.kind, limit.constraint.key): row for limit, row in rows}
        part_of |= {(Kind.ADDED, key): row for key, row in edits.added.items()}
        visits = dict(zip(held.lp.model_pairs.tolist(), held.members("x"), strict=True))
        part_of |= {(Kind.ADDED, key): visits[pair] for key, pair in edits.bounded.items()}
        return [
            Breach(
                part_of[c.kind, c.key], -excess if c.negated else excess, abs(c.limit) or policy.visits.max()
            )
            for c, excess in zip(
                question.start_constraints, (policy.usage - question.right_hand_sides).tolist(), strict=True
            )
            if excess > 0 and (c.kind, c.key) in part_of
        ]


class _Terms(NamedTuple):
    """The absolute terms of a row, summed by how accurate they are."""

    evaluated: float = 0.0
    """The policy's figures, which carry the error of their evaluation."""
    own: float = 0.0
    """The user's continuous variables."""
    exact: float = 0.0
    """Constants and integers, which are exact but for rounding."""
    smallest: float = math.inf

    def size(self, own_tolerance: float) -> float:
        """The size to which the row's tolerance is relative.

        Only the evaluated terms count in full. The others may excuse a negligible share of the smallest
        term at most: otherwise a big-M that cancels would switch off the rest of its row.
        """
        excused = min(own_tolerance * self.own + ROUNDING * self.exact, NEGLIGIBLE * self.smallest)
        return float(self.evaluated + excused / LIMIT_TOLERANCE)


def _excess(part: Any, truth: dict[int, float]) -> tuple[float, _Terms]:
    """How far a row or a variable is above its range, or (negative) below it; and its terms."""
    if part.ctype is pyo.Var:
        *sides, whole = Range.of(part)
        body = truth.get(id(part), part.value)
        if body is None or (whole and not math.isclose(body, round(body), rel_tol=LIMIT_TOLERANCE)):
            return math.inf, _Terms()
        terms = _Terms(evaluated=abs(body))
    else:
        sides, body = [part.lb, part.ub], pyo.value(part.body, exception=False)
        if body is None or isinstance(body, complex) or not math.isfinite(body):
            return math.inf, _Terms()
        terms = _terms_of_row(part, truth)
    lower, upper = (body if side is None else pyo.value(side) for side in sides)
    return max(body - upper, 0) or min(body - lower, 0), terms


def _terms_of_row(row: Any, truth: dict[int, float]) -> _Terms:
    """`truth` holds the built variables."""
    form = generate_standard_repn(row.body, quadratic=False)
    evaluated = 0.0 if form.is_linear() else abs(pyo.value(form.nonlinear_expr))
    exact, own, smallest = abs(form.constant), 0.0, math.inf
    for coefficient, variable in zip(form.linear_coefs, form.linear_vars, strict=True):
        term = abs(coefficient * variable.value)
        smallest = min(smallest, max(term, abs(coefficient)))
        if variable.is_integer():
            exact += term
        elif id(variable) in truth:
            evaluated += term
        else:
            own += term
    return _Terms(evaluated, own, exact, smallest)


def _broken(parts: list[Any], truth: dict[int, float]) -> list[Breach]:
    """The parts that do not hold to a relative 1e-9 of their terms.

    An error that one row allows in a user's variable is multiplied by any big-M in another. So all rows
    share the tolerance on those variables that the most sensitive row needs.
    """
    measured = [(part, *_excess(part, truth)) for part in parts]
    needed = [NEGLIGIBLE * terms.smallest / terms.own for _, _, terms in measured if terms.own]
    own_tolerance = min([LIMIT_TOLERANCE, *needed])
    breaches = (Breach(part, excess, terms.size(own_tolerance)) for part, excess, terms in measured)
    return [breach for breach in breaches if not abs(breach.excess) <= LIMIT_TOLERANCE * breach.size]
