"""From a property to a request: an objective, limits, and perhaps a second objective to trade off."""

import re
from typing import NamedTuple, cast

import numpy as np

from safedp_opt._files.properties import parsing
from safedp_opt._files.properties.choosing import choose, is_formula, split
from safedp_opt._files.properties.operators import Operator, operator_of
from safedp_opt._model.errors import ModelError, listed, located, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Requirement, Sense, Term
from safedp_opt._model.request import NOTHING, Request, checked_requirement, set_named

_BOUNDED_ALWAYS = re.compile(r"(\[\s*)G(?=\s*<)")


class Query(NamedTuple):
    request: Request
    along: tuple[Term, Sense] | None = None
    """A second objective, with the side from which a front limits it."""


def query_of(mdp: Indexed, given: object, name: object = None) -> Query:
    text, _, defined = choose(given, name)
    source, labels = mdp.origin.source, (f'"{label}"' for label in mdp.sets)
    if twice := sorted(defined & {*mdp.origin.variables, *(source.definitions if source else ()), *labels}):
        raise ModelError(f"the model and the properties both define {listed(twice)}. Rename one of each.")
    with located(f"the property {quoted(text)}"):
        if mdp.discount < 1:
            raise ModelError("a model checker's rewards are not discounted. Leave the discount out.")
        operators, is_multi = _operators(mdp, text)
        query = _query(mdp, operators, is_multi)
        _check_not_cut(mdp, [operator.term for operator in operators])
    return query


def _operators(mdp: Indexed, text: str) -> tuple[list[Operator], bool]:
    """Storm has no G<=k and no R{2}. It is given F<=k and the reward's name."""
    if is_formula(text):
        numbered = re.sub(r"R\s*\{\s*(\d+)\s*\}", lambda found: _reward_at(mdp, found[1]), text)
        parsed = parsing.parse(mdp, _BOUNDED_ALWAYS.sub(r"\1F", numbered))
    else:
        parsed = parsing.look_up(mdp, text)
    if parsed.needs_one_start and np.count_nonzero(mdp.start) > 1:
        raise ModelError(
            "its filter takes the least or the most over several initial states. Give one --start."
        )
    formulas = _arguments(parsed.formula)
    written: list[str | None] = [*_arguments(text)] if is_formula(text) else [None] * len(formulas)
    if len(written) != len(formulas):
        raise parsing.unsupported("this way of combining operators")
    operators = []
    for formula, own in zip(formulas, written, strict=True):
        operator = operator_of(mdp, formula, own)
        if own and _BOUNDED_ALWAYS.search(own):
            broken = f'!"{name}"' if (name := operator.term.name) in mdp.sets else f"!({name})"
            operator = operator._replace(term=operator.term._replace(name=broken, missed=True))
        operators.append(operator)
    return operators, parsed.formula.startswith("multi(")


def _arguments(text: str) -> list[str]:
    if found := re.fullmatch(r"filter\s*\((.*)\)", text):
        return _arguments(split(found[1], ",")[1])
    return split(found[1], ",") if (found := re.fullmatch(r"multi\s*\((.*)\)", text)) else [text]


def _reward_at(mdp: Indexed, position: str) -> str:
    order = mdp.origin.source.reward_order if mdp.origin.source else ()
    if position not in map(str, range(1, len(order) + 1)):
        raise ModelError(f"there is no reward structure number {position[:20]}. Give the reward's name.")
    return f'R{{"{order[int(position) - 1]}"}}'


def _query(mdp: Indexed, operators: list[Operator], is_multi: bool) -> Query:
    goals = [operator for operator in operators if operator.comparison == "=?"]
    limits = [operator for operator in operators if operator.comparison != "=?"]
    if limits and not is_multi:
        letter, _, path = limits[0].term.text.partition(" [")
        worst = "min" if ">" in limits[0].comparison else "max"
        raise ModelError(
            f"a threshold outside multi(...) speaks of all policies. Ask for {letter}{worst}=? [{path} and "
            "compare; or put it in multi(...), for one policy that meets it."
        )
    if len(goals) > 2:
        raise parsing.unsupported(f"a front of {len(goals)} objectives (give all but two a threshold)")
    has_choice = len(mdp.cost) > mdp.is_transient.sum()
    if has_choice and (vague := next((goal for goal in goals if goal.direction is None), None)):
        raise ModelError(f"{vague.term} depends on the policy. Write min=? or max=? in place of =?.")
    request = Request(
        goals[0].term if goals else NOTHING,
        bool(goals) and goals[0].direction == "max",
        tuple(map(_requirement, limits)),
        may_run_forever=True,
        may_earn_forever=True,
    )
    if len(goals) < 2:
        return Query(request)
    return Query(request, (goals[1].term, ">=" if goals[1].direction == "max" else "<="))


def _requirement(limit: Operator) -> Requirement:
    if limit.comparison in ("<", ">"):
        raise ModelError(
            f"the strict limit {limit.comparison} on {limit.term} need have no best policy. "
            f"Write {limit.comparison}=, with the margin that you need."
        )
    if limit.direction == ("min" if limit.comparison == ">=" else "max"):
        raise parsing.unsupported(
            f"{limit.direction} beside {limit.comparison}, which speaks of all policies,"
        )
    return checked_requirement(Requirement(limit.term, cast(Sense, limit.comparison), limit.threshold))


def _check_not_cut(mdp: Indexed, terms: list[Term]) -> None:
    if (cut := mdp.origin.cut) is not None and any(
        term.deciding is None or not set_named(mdp, term.deciding)[cut].all() for term in terms
    ):
        raise ModelError(
            "the model was read so as to stop at its labels 'target' and 'forbidden', where a model checker "
            "goes on. Read it with target=[] for the whole model, or name those sets to stop there."
        )
