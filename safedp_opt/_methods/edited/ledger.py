"""The ledger for a model that says more than a question can: it is tested at the policy's own figures."""

import math
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import Held, Range
from safedp_opt._methods.edited.loading import assign, figures
from safedp_opt._model.errors import quoted
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import LIMIT_TOLERANCE


class ModelLedger(Ledger):
    """The user's own variables must hold the solver's values when a policy is offered."""

    def __init__(self, held: Held, edits: Edits, gap: float) -> None:
        super().__init__(edits.question, gap)
        self._held, self._edits = held, edits
        self.describes_policy = False
        """Whether the policy's figures are a solution of the model as it stands."""
        if edits.objective is not None:
            self.checked, self._finest = Bound(), 0.0

    def _check(self, probabilities: Floats) -> CheckedPolicy | None:
        held, edits = self._held, self._edits
        if (policy := super()._check(probabilities)) is None or not policy.holds:
            return policy
        values = held.formulation.values(held.parts, held.lp, figures(held, policy), None)
        assign(values)
        truth = {id(variable): value for variable, value in values}
        if broken := [part for part in edits.conditions if not _is_met(part, truth)]:
            self.remark(f"the solver's policy breaks {quoted(broken[0].name)} when it is evaluated exactly")
            return None
        if broken := [part for part in edits.structure if not _is_met(part, truth)]:
            self.withhold(
                f"{quoted(broken[0].name)} does not hold at the policy's own figures, so the variables keep "
                "the solver's values, which are not those of this MDP"
            )
        self.describes_policy = not broken
        if edits.objective is None:
            return policy
        value = pyo.value(edits.objective.expr, exception=False)
        if value is None or isinstance(value, complex) or not math.isfinite(value):
            self.remark("the objective has no value at the policy's visits")
            return None
        return replace(policy, objective=self.question.goal.sign * float(value), gross=abs(value))

    def _accept(self, bound: Bound) -> None:
        """The core's bounds are on the question's objective, which is not the user's own."""
        if self._edits.objective is None or not bound.checked or bound.value == math.inf:
            super()._accept(bound)


def _is_met(part: Any, truth: dict[int, float]) -> bool:
    """Whether a row or a variable's range holds, to a relative 1e-9 of its terms."""
    if part.ctype is pyo.Var:
        *sides, whole = Range.of(part)
        body, terms = truth.get(id(part), part.value), 0.0
        if body is None or (whole and not math.isclose(body, round(body), rel_tol=LIMIT_TOLERANCE)):
            return False
    else:
        sides, body = [part.lb, part.ub], pyo.value(part.body, exception=False)
        if body is None or isinstance(body, complex):
            return False
        form = generate_standard_repn(part.body, quadratic=False)
        terms = sum(abs(a * v.value) for a, v in zip(form.linear_coefs, form.linear_vars, strict=True))
    (lower, upper), tolerance = sides, LIMIT_TOLERANCE * max(terms, abs(body))
    above = lower is None or body >= pyo.value(lower) - tolerance
    return bool(above and (upper is None or body <= pyo.value(upper) + tolerance))
