"""Limits that are written as percentages. On an amount that is itself in percent, 5% is 5 and not 0.05."""

from dataclasses import replace
from fractions import Fraction

from safedp_opt._model.builders.headings import is_in_percent
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Percentage, Requirement, Term
from safedp_opt._model.request import Request, amounts_named


def in_own_unit(mdp: Indexed, requirement: Requirement) -> Requirement:
    """The requirement, with its limit in the unit of the amounts that it is on."""
    term, _, limit = requirement
    return requirement._replace(
        limit=float(limit) if term.criterion == "reach" else _own(mdp, term.name, limit)
    )


def with_own_units(mdp: Indexed, request: Request) -> Request:
    def with_thresholds(term: Term) -> Term:
        own = tuple(each._replace(amount=_own(mdp, each.name, each.amount)) for each in term.thresholds)
        return term._replace(thresholds=own)

    requirements = tuple(in_own_unit(mdp, requirement) for requirement in request.requirements)
    return replace(request, requirements=requirements).with_terms(with_thresholds)


def _own(mdp: Indexed, name: object, number: float) -> float:
    if not isinstance(number, Percentage):
        return number
    amounts = amounts_named(mdp, name)
    if any(values is amounts and is_in_percent(name) for name, values in mdp.amounts.items()):
        return float(100 * Fraction(repr(number)))
    return float(number)
