"""Read the objective and the constraints from a function's arguments, or from a model checker's property."""

from dataclasses import replace
from typing import Any

from safedp_opt._files.properties.queries import Query, query_of
from safedp_opt._methods.routes import search_if_possibly_infinite
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.question import Question
from safedp_opt._model.request import Request, check_reached_sets, request_of


def query_from(
    mdp: MDP,
    minimize: Any,
    maximize: Any,
    subject_to: Any,
    horizon: Any,
    may_run_forever: bool,
    property: Any,
    property_name: Any,
    has_policy: bool = False,
) -> Query:
    """Return the query. With a property, the constraints of `subject_to` come after the property's own."""
    own = request_of(minimize, maximize, subject_to, horizon, may_run_forever)
    check_reached_sets(indexed(mdp), own.terms)
    if property is None and property_name is None:
        return Query(own)
    if minimize is not None or maximize is not None or horizon is not None:
        raise ModelError(
            "a property states its own objective and steps. Leave out --minimize, --maximize and --horizon."
        )
    if property is None:  # a name alone refers to a property in the model's JANI file
        property, property_name = property_name, None
    request, along = query_of(indexed(mdp), property, property_name, has_policy)
    return Query(replace(request, requirements=(*request.requirements, *own.requirements)), along)


def request_from(mdp: MDP, *arguments: Any) -> Request:
    """As `query_from`, but refuse a property with two objectives."""
    request, along = query_from(mdp, *arguments)
    if along is not None:
        raise ModelError(
            "a property with two objectives asks for a trade-off. Use front, or give one a threshold."
        )
    return request


def at_best_case(mdp: MDP, request: Request, best_case: bool) -> Request:
    """An ordinary model is its own best case."""
    if not best_case or indexed(mdp).intervals is None:
        return request
    if request.objective.text:
        raise ModelError("a property gives nature's sense itself, as in Pmaxmax. Leave out --best-case.")
    return replace(request, best_case=True)


def finite(question: Question, time_limit: Any = None) -> Question:
    """Raise `ModelError` unless the objective is proven finite, for callers that cannot report infinity."""
    if question.escape is None:
        return question
    if (search := search_if_possibly_infinite(question, new_settings(time_limit=time_limit))) is not None:
        certainly = "is" if search.ledger.is_decided else "may be"
        raise ModelError(
            f"{question.goal.name} {certainly} infinite, since a policy can earn for ever or miss its set. "
            "Use solve, or add a limit that rules this out."
        )
    return replace(question, escape=None)
