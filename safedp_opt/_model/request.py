"""The objective, constraints and horizon as the user names them, and the look-up of names in a model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from safedp_opt._model.costs import signed
from safedp_opt._model.counters import Counter
from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.expressions import looks_like_expression, states_where
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import LONGEST_HORIZON
from safedp_opt._model.measures import (
    Everywhere,
    Requirement,
    Term,
    Unit,
    criterion_hint,
    requirements_of,
    term_of,
)
from safedp_opt._model.naming import refuse_bare_number
from safedp_opt._model.spelling import as_spelt
from safedp_opt._model.types import Floats, Mask

COST = Term("total", "cost")
NOTHING = Term("total", Unit.NOTHING, text="nothing")
"""The objective where any policy within the limits will do."""
AT_ONCE = "(true)"
"""A value of `Term.until` that holds from the start, so that no step counts."""


@dataclass(frozen=True)
class Request:
    objective: Term = COST
    maximises: bool = False
    requirements: tuple[Requirement, ...] = ()
    horizon: int | None = None
    may_run_forever: bool = False
    may_earn_forever: bool = False
    """Whether a total that should be high may grow for ever and be infinite, as in a model checker."""
    best_case: bool = False
    """Whether nature helps, on an interval model."""
    counters: tuple[Counter, ...] = ()
    """How the totals of the tails are counted. Those without an entry are counted exactly."""

    def __post_init__(self) -> None:
        if self.horizon is not None and self.has_averages:
            raise ModelError(
                "a long-run average has no meaning within a horizon. Use a total, or leave --horizon out."
            )
        is_low = [not self.maximises, *(requirement.sense == "<=" for requirement in self.requirements)]
        cvars = [
            (term, low) for term, low in zip(self.terms, is_low, strict=True) if term.criterion == "cvar"
        ]
        if len(cvars) > 1:
            raise ModelError(
                f"a question can have one CVaR, and {cvars[1][0]} is a second. Limit that tail by "
                "chance(...)."
            )
        if cvars and not cvars[0][1]:
            raise ModelError(f"{cvars[0][0]} can only be minimised, or limited from above by <=.")

    @property
    def terms(self) -> list[Term]:
        return [self.objective, *(requirement.term for requirement in self.requirements)]

    @property
    def has_averages(self) -> bool:
        return any(term.criterion == "average" for term in self.terms)

    @property
    def tails(self) -> list[Term]:
        """The measures that depend on a total so far."""
        return [term for term in self.terms if term.counted]

    @property
    def cvar(self) -> Term | None:
        """There is at most one."""
        return next((term for term in self.terms if term.criterion == "cvar"), None)

    def with_terms(self, convert: Callable[[Term], Term]) -> "Request":
        requirements = tuple(r._replace(term=convert(r.term)) for r in self.requirements)
        return replace(self, objective=convert(self.objective), requirements=requirements)

    def within_horizon(self) -> "Request":
        """If every measure counts the same number of steps, return the request with that as its horizon."""
        steps = {term.within for term in self.terms if term.name is not Unit.NOTHING}
        if len(steps) != 1 or None in steps:
            return self
        return replace(self.with_terms(lambda term: term._replace(within=None)), horizon=steps.pop())

    def with_reach_constraints(self) -> "Request":
        """Add the constraint P(reach the set) ≥ 1 for each total until a set. The objective's comes last."""
        implied = {r: None for r in map(certainty, self.terms[1:] + self.terms[:1]) if r is not None}
        return replace(self, requirements=(*self.requirements, *implied))

    def names(self, taken: list[str]) -> list[str]:
        """Return a unique name for each requirement: its measure, then its sense and number if necessary."""
        names = [str(requirement.term) for requirement in self.requirements]
        fuller = [f"{name} {r.sense}" for name, r in zip(names, self.requirements, strict=True)]
        unique = []
        for number, (name, full) in enumerate(zip(names, fuller, strict=True), 1):
            if [*names, *taken].count(name) == 1:
                unique.append(name)
            elif fuller.count(full) == 1:
                unique.append(full)
            else:
                unique.append(f"{full} #{number}")
        return unique


LEAST_COST = Request()
"""What is asked by default."""


def request_of(
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: Any = None,
    may_run_forever: bool = False,
) -> Request:
    if minimize is not None and maximize is not None:
        raise ModelError(
            "there is one objective. Give --minimize or --maximize, and limit the other measure."
        )
    given = minimize if maximize is None else maximize
    objective = COST if given is None else term_of(given)
    steps = None if horizon is None else checked_horizon(horizon)
    requirements = tuple(map(checked_requirement, requirements_of(subject_to)))
    return Request(objective, maximize is not None, requirements, steps, bool(may_run_forever))


def certainty(term: Term) -> Requirement | None:
    """For a total until a set, return the constraint under which it exists: the set is reached surely."""
    if term.criterion != "total" or term.until in (None, AT_ONCE):
        return None
    return Requirement(Term("reach", term.until), ">=", 1.0)


def checked_requirement(requirement: Requirement) -> Requirement:
    term, _, limit = requirement
    if term.criterion == "reach" and not 0 <= limit <= 1:
        raise ModelError(f"the limit on {quoted(term)} is {limit:.12g}. It must be from 0 to 1, such as 5%.")
    return requirement


def checked_horizon(horizon: object) -> int:
    text = horizon.strip() if isinstance(horizon, str) else ""
    whole = isinstance(horizon, Integral | float) and not isinstance(horizon, bool) and horizon % 1 == 0
    steps = 0
    if whole:
        steps = int(horizon)  # type: ignore[call-overload]
    elif text.isdecimal() and len(text) < 19:
        steps = int(text)
    if not 1 <= steps <= LONGEST_HORIZON:
        raise ModelError(
            f"the horizon is {quoted(horizon)}. It must be a whole number of steps, from 1 to "
            f"{LONGEST_HORIZON:,}."
        )
    return int(steps)


def amounts_named(mdp: Indexed, name: object) -> Floats:
    """Return the amounts by pair of `cost` or of a resource."""
    if isinstance(name, Unit):
        return np.full(len(mdp.cost), float(name.value))
    if isinstance(name, tuple):  # a reward that is the sum of several parts
        return np.asarray(np.sum([amounts_named(mdp, part) for part in name], axis=0))
    if name == "cost":
        if mdp.cost_fault:
            raise ModelError(mdp.cost_fault)
        return mdp.cost
    if (name := as_spelt(name, mdp.amounts)) in mdp.amounts:
        return mdp.amounts[str(name)]
    known = [*mdp.amounts] if mdp.cost_fault else ["cost", *mdp.amounts]
    set_name = "forbidden" if name == "risk" else name
    is_set = set_name in ("target", "forbidden", *mdp.sets)
    hint = f" Did you mean reach({set_name})?" if is_set else criterion_hint(name) or nearest(name, known)
    if (negated := signed(str(name), known))[1] and negated[0] in known:
        hint = f" A measure has no sign: to make {quoted(negated[0])} high, use --maximize or >=."
    raise ModelError(f"unknown measure {quoted(name)}.{hint} The model has {listed(known) or 'no amounts'}.")


def labels_of(mdp: Indexed) -> dict[str, Mask]:
    """Return the sets that an expression can name in double quotes."""
    roles = {"target": mdp.is_target, "forbidden": mdp.is_forbidden}
    return {**mdp.origin.labels, **{role: mask for role, mask in roles.items() if mask.any()}, **mdp.sets}


def refuse_typed_numbers(mdp: Indexed, names: Iterable[object]) -> None:
    """Refuse a state number given as text, if the model was built from a source. An `int` is accepted."""
    for name in names if mdp.origin.source else ():
        if isinstance(name, str) and name not in mdp.sets and (state := mdp.index.find(name)) is not None:
            refuse_bare_number(mdp.origin, state)


def check_reached_sets(mdp: Indexed, terms: Iterable[Term]) -> None:
    """Refuse a `reach` whose set could be read in two ways."""
    names = [term.name for term in terms if term.criterion == "reach"]
    refuse_typed_numbers(mdp, names)
    for role, label in mdp.origin.labels.items():
        if role in names and label.any() and not set_named(mdp, role).any():
            raise ModelError(
                f"the model was read so as not to stop at the file's label {role!r}, so its {role} set is "
                f'empty. Write reach("{role}") for the label, or stop there with --{role} {role}.'
            )


def resolve_states(mdp: Indexed, names: Any) -> Any:
    """Return the union of `names` as a mask if a set or an expression is among them, or else `names`."""
    listing = names if isinstance(names, list | tuple) else [names]
    refuse_typed_numbers(mdp, listing)
    if not any(
        isinstance(name, str)
        and mdp.index.find(name) is None
        and (as_spelt(name, mdp.sets) in mdp.sets or looks_like_expression(name, mdp.origin))
        for name in listing
    ):
        return names
    return np.logical_or.reduce([set_named(mdp, name) for name in listing])


def set_named(mdp: Indexed, name: object) -> Mask:
    """Return the mask of `target`, `forbidden`, a named set, one state or an expression."""
    if name is Everywhere.ALL:
        return np.ones(len(mdp.states), dtype=bool)
    sets = {**mdp.sets, "target": mdp.is_target, "forbidden": mdp.is_forbidden}
    if isinstance(name, str) and (name := as_spelt(name, sets)) in sets:
        return sets[name]
    state = mdp.index.find(name)
    # Reports and policy tables name the set by its text, so that text must be unambiguous.
    if state is not None and (str(name) in sets or mdp.index.find(str(name)) not in (None, state)):
        raise ModelError(f"{quoted(name)} is the text of a state, and of a set or another state. Rename one.")
    if state is None and looks_like_expression(name, mdp.origin):
        return states_where(str(name), mdp.origin, labels_of(mdp), len(mdp.states))
    if state is None:
        raise ModelError(
            f"unknown set {quoted(name)}.{nearest(name, sets) or nearest(name, mdp.states)} "
            f"Name a state, or one of {listed(sets)}; --set NAME=STATE makes more."
        )
    return np.asarray(np.arange(len(mdp.states)) == state)
