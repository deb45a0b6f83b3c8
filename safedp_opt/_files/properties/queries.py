"""From a property to a request: an objective, limits, and perhaps a second objective to trade off."""

import shlex
from typing import NamedTuple, cast

import numpy as np

from safedp_opt._files.properties import jani, parsing
from safedp_opt._files.properties.choosing import choose, is_formula
from safedp_opt._files.properties.operators import Operator, operator_of
from safedp_opt._model.errors import ModelError, listed, located, quoted
from safedp_opt._model.expressions import states_where
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Requirement, Sense, Term
from safedp_opt._model.request import NOTHING, Request, checked_requirement, labels_of, set_named

_FILTERS_OF_ONE_VALUE = ("values", "state", "first", "min", "max", "avg", "sum", "print", "printall")
"""The filters that, over a single state, give its value."""


class Query(NamedTuple):
    request: Request
    along: tuple[Term, Sense] | None = None
    """A second objective, with the side from which a front limits it."""


def query_of(mdp: Indexed, given: object, name: object = None, has_policy: bool = False) -> Query:
    """With `has_policy`, a given policy is evaluated, so =? needs neither min nor max."""
    text, _, defined = choose(given, name)
    source, labels = mdp.origin.source, (f'"{label}"' for label in mdp.sets)
    if twice := sorted(defined & {*mdp.origin.variables, *(source.definitions if source else ()), *labels}):
        raise ModelError(f"the model and the properties both define {listed(twice)}. Rename one of each.")
    with located(f"the property {quoted(text)}"):
        if mdp.discount < 1:
            raise ModelError("a model checker's rewards are not discounted. Leave the discount out.")
        parsed = parsing.parse(text) if is_formula(text) else jani.look_up(source, text)
        _check_labels(mdp, parsed.formulas)
        operators = [operator_of(mdp, formula) for formula in parsed.formulas]
        query = _query(mdp, operators, parsed.is_multi, has_policy)
        _check_filter(mdp, parsed.filter, parsed.is_multi)
        _check_start(mdp)
        _check_not_cut(mdp, [operator.term for operator in operators])
    return query


def _check_labels(mdp: Indexed, formulas: list[parsing.Formula]) -> None:
    """The label "target" could mean the file's label or the set given with --target, if they differ."""
    meant = labels_of(mdp)
    for role, in_file in mdp.origin.labels.items():
        is_used = any(f'"{role}"' in formula.path_text for formula in formulas)
        if is_used and (meant[role] != in_file).any():
            raise ModelError(
                f'"{role}" is a label of the file, and --{role} gives other states. For the label, leave '
                f"--{role} out; for those states, write their own label or expression in the property."
            )


def _check_filter(mdp: Indexed, wanted: parsing.Filter | None, is_multi: bool) -> None:
    """A filter combines the values of its states, which the value from the start must then equal."""
    if wanted is None or wanted == ("values", '"init"'):  # as without a filter
        return
    starts, labels = mdp.start > 0, labels_of(mdp)
    initial = labels.get("init", starts) if mdp.origin.init_label is None else mdp.origin.init_label
    states = states_where(wanted.states, mdp.origin, {**labels, "init": initial}, len(starts))
    is_single = starts.sum() == 1 and wanted.function in _FILTERS_OF_ONE_VALUE
    # Limits hold on average over the start, so with them the optimum is no mean of the states' optima.
    is_mean = wanted.function == "avg" and not is_multi and np.ptp(mdp.start[starts]) == 0
    if not (np.array_equal(states, starts) and (is_single or is_mean)):
        option = shlex.quote(f"({wanted.states})")
        raise ModelError(
            f"its filter asks for {quoted(wanted.function)} over the states {quoted(wanted.states)}, but "
            "only the value from the start is computed. Leave the filter out. Then give each of those states "
            f"in turn with --start; or give --start {option}, which makes them equally likely."
        )


def _check_start(mdp: Indexed) -> None:
    """A model checker gives a value for each initial state; we give one, from the start."""
    starts = mdp.start > 0
    if starts.sum() > 1 and not mdp.start_given:
        every = "--uniform-start" if mdp.origin.initial is None else "--start init"
        raise ModelError(
            f"it has a value for each of the {starts.sum():,} states in which a run could begin. Choose one "
            f"with --start (start=), or make them equally likely with {every}."
        )


def _query(mdp: Indexed, operators: list[Operator], is_multi: bool, has_policy: bool) -> Query:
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
    has_choice = (not has_policy and len(mdp.cost) > mdp.is_running.sum()) or mdp.intervals is not None
    if has_choice and (vague := next((goal for goal in goals if goal.direction is None), None)):
        raise ModelError(
            f"{vague.term} depends on the {'intervals' if mdp.intervals else 'policy'}. Write min=? or max=? "
            "in place of =?."
        )
    request = Request(
        goals[0].term if goals else NOTHING,
        bool(goals) and goals[0].direction == "max",
        tuple(map(_requirement, limits)),
        may_run_forever=True,
        may_earn_forever=True,
        best_case=mdp.intervals is not None and _nature_helps(operators),
    )
    if len(goals) < 2:
        return Query(request)
    return Query(request, (goals[1].term, ">=" if goals[1].direction == "max" else "<="))


def _nature_helps(operators: list[Operator]) -> bool:
    """With one sense, or none, nature opposes."""
    wanted = (each.direction or ("max" if ">" in each.comparison else "min") for each in operators)
    if len(helps := {each.nature == own for each, own in zip(operators, wanted, strict=True)}) > 1:
        raise ModelError(
            "nature helps with all measures or with none. Give her the same side in each operator."
        )
    return helps.pop()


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
        term.stopping_set is None or not set_named(mdp, term.stopping_set)[cut].all() for term in terms
    ):
        raise ModelError(
            "the model was read so as to stop at its labels 'target' and 'forbidden', where a model checker "
            "goes on. Read it with target=[], forbidden=[] for the whole model, or name those sets to stop "
            "there."
        )
