"""Validate the arguments of a public function. --max-risk and --budget become ordinary constraints here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.costs import ORIGINAL_COST
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.measures import Requirement, Term, parse_limit
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.percentages import in_own_unit
from safedp_opt._model.question import Constraint, Kind, Measure, Question
from safedp_opt._model.request import LEAST_COST, Request, resolve_states
from safedp_opt._model.spelling import as_spelt
from safedp_opt._model.types import Ints


class Shorthand(NamedTuple):
    """The constraint for which --max-risk or a --budget stands, with the name under which it is reported."""

    name: str
    kind: Kind
    requirement: Requirement


@dataclass(frozen=True, eq=False)
class Asked:
    """A public function's arguments, validated against the model. `lay_out` makes a `Question` of them."""

    mdp: Indexed
    request: Request
    shorthands: tuple[Shorthand, ...]
    relative: float | None
    deterministic: bool
    guarded: Ints
    """The states of --safe-from or --everywhere."""
    discounted_risk: bool

    @property
    def terms(self) -> list[Term]:
        """The measures of the objective and of all constraints."""
        return [*self.request.terms, *(shorthand.requirement.term for shorthand in self.shorthands)]

    @property
    def has_constraints(self) -> bool:
        return bool(self.request.requirements or self.shorthands)

    @property
    def has_limits(self) -> bool:
        return self.has_constraints or self.relative is not None

    @property
    def has_risk_bound(self) -> bool:
        return any(shorthand.kind is Kind.RISK for shorthand in self.shorthands)

    @property
    def bounds_plain_risk_beside_discount(self) -> bool:
        """Such a question has no stationary optimum, so it is answered only once the steps are counted."""
        return self.has_risk_bound and self.mdp.discount < 1 and not self.discounted_risk

    @property
    def is_convex(self) -> bool:
        """As for the `Question`."""
        is_per_state = self.has_risk_bound and self.guarded.size > 0
        return not is_per_state and not (self.deterministic and self.has_constraints)


def ask(
    model: MDP,
    request: Request = LEAST_COST,
    *,
    max_risk: float | str | None = None,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    needs_cost: bool = True,
) -> Asked:
    """Without `needs_cost`, a model that has no cost is accepted for the request of the least cost."""
    mdp = indexed(model)
    if needs_cost and replace(request, best_case=False) == LEAST_COST and mdp.cost_fault:
        raise ModelError(mdp.cost_fault)
    guarded = mdp.index.indices(resolve_states(mdp, safe_from), "safe-from state")
    if everywhere and guarded.size:
        raise ModelError("--everywhere already covers every --safe-from state. Give only one of the two.")
    if (everywhere or guarded.size) and max_risk is None and relative is None:
        raise ModelError(
            "--safe-from and --everywhere say where a bound holds. Add --max-risk or --relative."
        )
    if safe_from is not None and not guarded.size and not everywhere:
        raise ModelError(
            "safe_from is empty. Name a state, or leave it out to bound the risk from the start."
        )
    if everywhere:
        guarded = np.flatnonzero(mdp.is_running)

    discounted = bool(discounted_risk) and mdp.discount < 1
    shorthands = []
    if max_risk is not None:
        shorthands.append(
            Shorthand("risk", Kind.RISK, Requirement(_risk(discounted), "<=", checked_risk(max_risk)))
        )
    ratio = None if relative is None else _checked_ratio(relative)
    if max_risk is not None or ratio is not None:
        require_forbidden(mdp)
    shorthands += [_budget(mdp, name, limit) for name, limit in (budgets or {}).items()]
    return Asked(mdp, request, tuple(shorthands), ratio, bool(deterministic), guarded, discounted)


def require_forbidden(mdp: Indexed) -> None:
    if not mdp.is_named_forbidden.any():
        remedy = "Name the states to avoid with --forbidden (forbidden=), and not as targets."
        if "forbidden" in mdp.origin.labels and mdp.origin.labels["forbidden"].any():
            remedy = "To stop at the file's label 'forbidden', pass --forbidden forbidden (forbidden=)."
        raise ModelError(
            f"the risk is the probability of a forbidden state, and the model has none. {remedy}"
        )


def _risk(discounted: bool) -> Term:
    return Term("reach", "forbidden", discounted=discounted)


def risk_bound(question: Question, limit: float, per_state: bool = False) -> Constraint:
    """A bound on the risk, for a question that is already laid out with all the memory that it needs."""
    term = _risk(question.discounted_risk)
    return Constraint("risk", Measure.risk(question.mdp), limit, Kind.RISK, per_state, term=term)


def checked_risk(max_risk: float | str) -> float:
    risk = parse_number(max_risk, "the risk bound")
    if not 0 <= risk <= 1:
        raise ModelError(f"the risk bound is {risk:.12g}. It must be from 0 to 1, such as 0.05 or 5%.")
    return risk


def _checked_ratio(relative: float | str) -> float:
    ratio = parse_number(relative, "the relative bound")
    if ratio < 0:
        raise ModelError(f"the relative bound is {ratio:.12g}. It must be 0 or more.")
    return ratio


def _budget(mdp: Indexed, name: str, limit: float | str) -> Shorthand:
    """The budget `cost` is on the model's cost, unless --cost chose another and made that a resource."""
    known = list(mdp.amounts) if mdp.cost_fault and "cost" not in mdp.resources else ["cost", *mdp.amounts]
    if (name := as_spelt(name, known)) not in known:
        raise unknown("resource", name, known)
    term = Term("total", ORIGINAL_COST if name == "cost" and name in mdp.resources else name)
    requirement = Requirement(term, "<=", parse_limit(limit, f"the budget for {quoted(name)}"))
    return Shorthand(name, Kind.BUDGET, in_own_unit(mdp, requirement))


def risk_from_relative(relative: float | str) -> float:
    """The risk p = q / (1 + q) that q-relative safety guarantees."""
    ratio = _checked_ratio(relative)
    return ratio / (1 + ratio)


def relative_from_risk(max_risk: float | str) -> float:
    """The largest q = p / (1 − p) whose relative safety guarantees a risk of at most p."""
    risk = checked_risk(max_risk)
    return risk / (1 - risk) if risk < 1 else float("inf")
