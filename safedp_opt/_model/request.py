"""The general part of a question, checked against a model but not yet laid out on it."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import LONGEST_HORIZON
from safedp_opt._model.measures import Requirement, Term, criterion_hint, requirements_of, term_of
from safedp_opt._model.types import Floats, Mask

COST = Term("total", "cost")


@dataclass(frozen=True)
class Request:
    objective: Term = COST
    maximises: bool = False
    requirements: tuple[Requirement, ...] = ()
    horizon: int | None = None
    may_run_forever: bool = False

    def __post_init__(self) -> None:
        if self.horizon is not None and self.has_averages:
            raise ModelError(
                "a long-run average has no meaning within a horizon. Use a total, or leave --horizon out."
            )

    @property
    def terms(self) -> list[Term]:
        return [self.objective, *(requirement.term for requirement in self.requirements)]

    @property
    def has_averages(self) -> bool:
        return any(term.criterion == "average" for term in self.terms)

    def names(self, taken: list[str]) -> list[str]:
        """One for each requirement: its measure, and more only where that would not tell it from another."""
        names = [str(requirement.term) for requirement in self.requirements]
        fuller = [f"{name} {r.sense}" for name, r in zip(names, self.requirements, strict=True)]
        return [
            name if [*names, *taken].count(name) == 1 else full if fuller.count(full) == 1 else f"{full} #{k}"
            for k, (name, full) in enumerate(zip(names, fuller, strict=True), 1)
        ]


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
    steps = None if horizon is None else _checked_horizon(horizon)
    requirements = tuple(map(checked_requirement, requirements_of(subject_to)))
    return Request(objective, maximize is not None, requirements, steps, bool(may_run_forever))


def checked_requirement(requirement: Requirement) -> Requirement:
    term, _, limit = requirement
    if term.criterion == "reach" and not 0 <= limit <= 1:
        raise ModelError(f"the limit on {quoted(term)} is {limit:.12g}. It must be from 0 to 1, such as 5%.")
    return requirement


def _checked_horizon(horizon: object) -> int:
    text = horizon.strip() if isinstance(horizon, str) else ""
    whole = isinstance(horizon, Integral | float) and not isinstance(horizon, bool) and horizon % 1 == 0
    steps = int(horizon) if whole else int(text) if text.isdecimal() and len(text) < 19 else 0  # type: ignore[call-overload]
    if not 1 <= steps <= LONGEST_HORIZON:
        raise ModelError(
            f"the horizon is {quoted(horizon)}. It must be a whole number of steps, from 1 to "
            f"{LONGEST_HORIZON:,}."
        )
    return int(steps)


def amounts_named(mdp: Indexed, name: object) -> Floats:
    """Of `cost` or a resource, by pair."""
    if name == "cost":
        if mdp.cost_fault:
            raise ModelError(mdp.cost_fault)
        return mdp.cost
    if name in mdp.amounts:
        return mdp.amounts[str(name)]
    known = [*["cost"] * (not mdp.cost_fault), *mdp.amounts]
    set_name = "forbidden" if name == "risk" else name
    is_set = set_name in ("target", "forbidden", *mdp.sets)
    hint = f" Did you mean reach({set_name})?" if is_set else criterion_hint(name) or nearest(name, known)
    raise ModelError(f"unknown measure {quoted(name)}.{hint} The model has {listed(known) or 'no amounts'}.")


def set_named(mdp: Indexed, name: object) -> Mask:
    """`target`, `forbidden`, a named set or one state."""
    sets = {**mdp.sets, "target": mdp.is_target, "forbidden": mdp.is_forbidden}
    if isinstance(name, str) and name in sets:
        return sets[name]
    if (state := mdp.index.find(name)) is not None and (
        str(name) in sets or mdp.index.find(str(name)) not in (None, state)
    ):  # reports and rules name it by its text
        raise ModelError(f"{quoted(name)} is the text of a state, and of a set or another state. Rename one.")
    if state is None:
        raise ModelError(
            f"unknown set {quoted(name)}.{nearest(name, sets) or nearest(name, mdp.states)} "
            f"Name a state, or one of {listed(sets)}; --set NAME=STATE makes more."
        )
    return np.asarray(np.arange(len(mdp.states)) == state)
