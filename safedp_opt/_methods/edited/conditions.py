"""Test a policy against the edits that a `Question` cannot express, at the policy's exact visits."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._clock import Clock
from safedp_opt._methods.edited.completion import optimise_own_variables
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import EditableModel, Range
from safedp_opt._methods.edited.loading import assign, primal_solution
from safedp_opt._model.errors import quoted
from safedp_opt._model.question import Kind
from safedp_opt._model.types import Floats
from safedp_opt._solvers.settings import Outcome, Termination
from safedp_opt._tolerances import LIMIT_TOLERANCE, NEGLIGIBLE, ROUNDING
from safedp_opt.formulations._algebra import Values


class Violation(NamedTuple):
    """A constraint or a variable that is outside its bounds."""

    part: Any
    excess: float
    """Positive above the upper bound, and negative below the lower bound."""
    size: float
    """The magnitude to which the tolerance on `excess` is relative."""


def reconcile(ledger: Ledger, outcome: Outcome, is_dual: bool = False) -> bool:
    """Return whether the solver's answer to the edited model also answers the ledger's question.

    If it does not, the ledger is barred from reporting `optimal` or `infeasible`.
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
    """The `ExtraConditions` that an edited model imposes, together with the `ledger` that applies them.

    For each policy that the ledger is offered, the user's variables are optimised and the edits are tested.
    """

    def __init__(self, held: EditableModel, edits: Edits, gap: float, clock: Clock) -> None:
        self._held, self._edits, self._clock = held, edits, clock
        self._solutions: list[tuple[CheckedPolicy, Values]] = []
        self._is_suggested = False
        self.violations: list[Violation] = []
        """The constraints and variable bounds that the last policy violated."""
        self.replaces_objective = edits.objective is not None
        self.ledger = Ledger(edits.question, gap, extra=self)

    @property
    def solution(self) -> Values | None:
        """The variables' values at the best policy, or None if they do not satisfy the edited model."""
        return next((values for policy, values in self._solutions if policy is self.ledger.best), None)

    def suggest(self, probabilities: Floats) -> None:
        """Offer a policy that does not come from the solver.

        It is accepted only if it satisfies the whole edited model, and its rejection leaves no remark.
        """
        remarks, self._is_suggested = self.ledger.remarks, True
        if self.ledger.offer_policy(probabilities) is None:
            self.ledger.remarks = remarks
        self._is_suggested = False

    def check(self, policy: CheckedPolicy | None) -> CheckedPolicy | None:
        """Return the policy, with the user's objective if there is one, or None if the edits reject it."""
        held, edits = self._held, self._edits
        self.violations = []
        if policy is None or not policy.holds:
            self.violations = self._violated_limits(policy) if policy else []
            return policy
        values = held.formulation.values(held.parts, held.lp, primal_solution(held, policy), None)
        assign(values)
        optimise_own_variables(held, edits, self._clock)
        built_values = {id(variable): value for variable, value in values}
        if broken := _violations(edits.conditions, built_values):
            self.violations = broken
            self.ledger.remark(
                f"the solver's policy breaks {quoted(broken[0].part.name)} when it is evaluated exactly"
            )
            return None
        if broken := _violations(edits.structure, built_values):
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

    def _violated_limits(self, policy: CheckedPolicy) -> list[Violation]:
        """Return the rows and variable bounds that state the limits which this policy exceeds."""
        held, edits, question = self._held, self._edits, self.ledger.question
        rows = zip(held.lp.limits, held.lp.in_order(held.parts, "risk", "budget"), strict=True)
        part_of = {(limit.constraint.kind, limit.constraint.key): row for limit, row in rows}
        part_of |= {(Kind.ADDED, key): row for key, row in edits.added.items()}
        visits = dict(zip(held.lp.model_pairs.tolist(), held.members("x"), strict=True))
        part_of |= {(Kind.ADDED, key): visits[pair] for key, pair in edits.bounded.items()}
        violations = []
        excesses = (policy.usage - question.right_hand_sides).tolist()
        for c, excess in zip(question.start_constraints, excesses, strict=True):
            if excess > 0 and (c.kind, c.key) in part_of:
                size = abs(c.limit) or policy.visits.max()
                violations.append(Violation(part_of[c.kind, c.key], -excess if c.negated else excess, size))
        return violations


class _Terms(NamedTuple):
    """The absolute values of a row's terms, summed in three groups that differ in accuracy."""

    evaluated: float = 0.0
    """The terms in the built variables, which carry the error of the policy's evaluation."""
    own: float = 0.0
    """The terms in the user's continuous variables."""
    exact: float = 0.0
    """The constant and the terms in integer variables, which are exact up to rounding."""
    smallest: float = math.inf
    """The smallest linear term, where each term counts as at least its coefficient."""

    def size(self, own_tolerance: float) -> float:
        """Return the magnitude to which the row's tolerance is relative.

        Only the evaluated terms count in full. The others add at most a negligible fraction of the smallest
        term to the tolerance. Otherwise two big-M terms that cancel would hide any violation in their row.
        """
        rounding_allowance = min(own_tolerance * self.own + ROUNDING * self.exact, NEGLIGIBLE * self.smallest)
        return float(self.evaluated + rounding_allowance / LIMIT_TOLERANCE)


def _excess(part: Any, built_values: dict[int, float]) -> tuple[float, _Terms]:
    """Return the signed distance of a row or a variable from its bounds, and the sizes of its terms."""
    if part.ctype is pyo.Var:
        *sides, is_integer = Range.of(part)
        body = built_values.get(id(part), part.value)
        if body is None or (is_integer and not math.isclose(body, round(body), rel_tol=LIMIT_TOLERANCE)):
            return math.inf, _Terms()
        terms = _Terms(evaluated=abs(body))
    else:
        sides, body = [part.lb, part.ub], pyo.value(part.body, exception=False)
        if body is None or isinstance(body, complex) or not math.isfinite(body):
            return math.inf, _Terms()
        terms = _terms_of_row(part, built_values)
    lower, upper = (body if side is None else pyo.value(side) for side in sides)
    return max(body - upper, 0) or min(body - lower, 0), terms


def _terms_of_row(row: Any, built_values: dict[int, float]) -> _Terms:
    """Sum the row's terms by group. `built_values` holds the built variables' values, keyed by `id`."""
    form = generate_standard_repn(row.body, quadratic=False)
    evaluated = 0.0 if form.is_linear() else abs(pyo.value(form.nonlinear_expr))
    exact, own, smallest = abs(form.constant), 0.0, math.inf
    for coefficient, variable in zip(form.linear_coefs, form.linear_vars, strict=True):
        term = abs(coefficient * variable.value)
        smallest = min(smallest, max(term, abs(coefficient)))
        if variable.is_integer():
            exact += term
        elif id(variable) in built_values:
            evaluated += term
        else:
            own += term
    return _Terms(evaluated, own, exact, smallest)


def _violations(parts: list[Any], built_values: dict[int, float]) -> list[Violation]:
    """Return the rows and bounds that are violated by more than `LIMIT_TOLERANCE`, relative to their terms.

    An error that one row allows in a user's variable is multiplied by any big-M in another row. So all rows
    use the same tolerance on those variables, which is the one that the most sensitive row needs.
    """
    measured = [(part, *_excess(part, built_values)) for part in parts]
    needed = [NEGLIGIBLE * terms.smallest / terms.own for _, _, terms in measured if terms.own]
    own_tolerance = min([LIMIT_TOLERANCE, *needed])
    violations = (Violation(part, excess, terms.size(own_tolerance)) for part, excess, terms in measured)
    return [
        violation for violation in violations if not abs(violation.excess) <= LIMIT_TOLERANCE * violation.size
    ]
