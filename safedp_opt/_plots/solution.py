"""The pictures of a policy, and the choice among them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from safedp_opt._markov.playing import Play
from safedp_opt._model.mdp import indexed
from safedp_opt._model.numbers import percent, rounded_away
from safedp_opt._model.request import COST, NOTHING, Request
from safedp_opt._model.state_variables import is_ordered
from safedp_opt._model.types import Mask
from safedp_opt._model.variable import Variable, combined
from safedp_opt._plots.action_map import draw_action_map, listing
from safedp_opt._plots.arrows import draw_arrow_map, has_arrow_map
from safedp_opt._plots.axes import state_axes
from safedp_opt._plots.canvas import Panel, notice
from safedp_opt._plots.choices import Choices
from safedp_opt._plots.contributions import MOST_MEASURES, draw_contributions
from safedp_opt._plots.distribution import distribution_panel
from safedp_opt._plots.graph import graph_panels
from safedp_opt._plots.lattice import Lattice, needed
from safedp_opt._plots.policy import Behaviour
from safedp_opt._plots.profile import draw_profile, has_profile, is_scale
from safedp_opt._reports.facts import risk_name
from safedp_opt._reports.words import counted, name, number, state_label, state_names
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.played import shown_visits
from safedp_opt._results.solution import Solution

_GRAPH_ALONE = 4  # running states, which are too few for a chart to show a pattern
_MOST_CONSTRAINTS = 2  # in a title


def solution_panels(best: Solution, distributions: Sequence[str] = ()) -> list[Panel]:
    if best._checked is None:
        return [notice(f"No policy: {best.status}", best.message)]
    goal = best._question.goal
    figures = _figures(best, None if goal.is_cost else goal.name)
    title = (
        f"{best.status.capitalize()} policy" + (f": {figures}" if not goal.is_absent else "") + _limited(best)
    )
    behaviour = Behaviour(indexed(best.mdp), best._probabilities, best._visits, title, best._question.terms)
    return [*_panels(behaviour, best), *map(distribution_panel, best._shown_totals(distributions))]


def evaluation_panels(evaluation: Evaluation, distributions: Sequence[str] = ()) -> list[Panel]:
    objective = evaluation._request.objective
    figures = _figures(evaluation, None if objective == COST else str(objective))
    title = ("Policy" if objective == NOTHING else f"Policy: {figures}") + _limited(evaluation)
    is_plain = evaluation._is_chain and not evaluation._goes_on and evaluation._worst is None
    terms = () if evaluation._request == Request() else tuple(evaluation._request.terms)
    visits = evaluation._chain.visits if is_plain else shown_visits(evaluation._play, terms)
    behaviour = Behaviour(indexed(evaluation.mdp), evaluation._probabilities, visits, title, terms)
    return [
        *_panels(behaviour, evaluation),
        *map(distribution_panel, evaluation._shown_totals(distributions)),
    ]


def _figures(result: Solution | Evaluation, objective: str | None) -> str:
    spent = (
        "may never stop"
        if result.objective is None
        else f"{name(objective or 'cost', 32)} {number(result.objective, 5)}"
    )
    risk = f", {risk_name(result._discounted_risk)} {number(result.risk, 4)}"
    figures = spent + risk * bool(result.mdp.forbidden)
    if result.guaranteed_risk is not None and result.confidence is not None:
        bound = rounded_away(result.guaranteed_risk, is_upper=True)
        return f"{figures}, as estimated\nrisk at most {bound} at {percent(result.confidence)} confidence"
    if result._worst is not None:
        return f"{figures}, at {'best' if result._asked.best_case else 'worst'}"
    return figures + ", as estimated" * indexed(result.mdp).is_estimate


def _limited(result: Solution | Evaluation) -> str:
    """A second line for the title."""
    values = {row.constraint: row.value for row in result._constraints if row.constraint != "risk"}
    texts = [f"{name(measure, 26, values)} {number(value, 4)}" for measure, value in values.items()]
    more = ["..."] if len(texts) > _MOST_CONSTRAINTS else []
    return ("\n" if texts else "") + ", ".join(texts[:_MOST_CONSTRAINTS] + more)


def _panels(behaviour: Behaviour, result: Solution | Evaluation) -> list[Panel]:
    mdp = behaviour.mdp
    if not behaviour.visited.any():
        return graph_panels(behaviour) or [notice(behaviour.title, "The run stops at once.")]
    choices = Choices.by_state(behaviour) if result._is_chain else Choices.by_memory(result._play)
    if has_arrow_map(mdp):
        return [partial(draw_arrow_map, behaviour, choices), *_listing(choices, [])]
    graph = [] if choices.memory else graph_panels(behaviour)
    if graph and np.count_nonzero(mdp.is_running) <= _GRAPH_ALONE:
        return graph
    return [*_charts(behaviour, choices), *graph] or [_contributions(behaviour, result._play)]


def _charts(behaviour: Behaviour, choices: Choices) -> list[Panel]:
    """The action against the variables of the states and the memory."""
    by_state = state_axes(choices.mdp)
    own = [variable.at(choices.state) for variable in by_state]
    placed = np.logical_and.reduce([np.ones(len(choices.state), dtype=bool), *(v.codes >= 0 for v in own)])
    if (
        not placed.any()
        or (len(own) == 1 and not is_scale(choices, own[0]))
        or (not own and np.ptp(choices.state))
    ):
        return _listing(choices, [], behaviour.title)
    variables, title = needed([*own, *choices.memory]), behaviour.title + _left_out(choices, ~placed)
    if len(variables) == 1 and has_profile(choices, variables[0]):
        visits = "expected visits" if choices.memory else behaviour.visits_name
        is_joined = bool(choices.memory) or is_ordered(choices.mdp, by_state[0])
        return [partial(draw_profile, choices, variables[0], is_joined, title, visits)]
    if len(variables) == 1 and not choices.memory:
        return []
    if len(own) == 2 and not choices.memory:  # the states that stop have their places too
        states = np.append(choices.state, np.flatnonzero(~choices.mdp.is_running))
        variables = [variable.at(states) for variable in by_state]
    if (lattice := Lattice.of(variables)) is None:
        return _listing(choices, own, title)
    is_sliced = lattice.band is not None and lattice.band.is_time
    return [partial(draw_action_map, choices, lattice, title), *(_listing(choices, own) if is_sliced else [])]


def _left_out(choices: Choices, which: Mask) -> str:
    """A line for the title, on the states that have no place in a chart."""
    if not which.any():
        return ""
    states, first = (
        np.unique(choices.state[which]),
        int(np.flatnonzero(which)[choices.weights[which].argmax()]),
    )
    actions = np.unique(choices.shares[choices.state == choices.state[first]].indices).tolist()
    label = state_label(choices.mdp, choices.mdp.states[choices.state[first]], 16)
    choice = f"{label} ▸ {choices.text(actions[0])}"
    others = f" and {counted(len(states) - 1, 'more state')}" if len(states) > 1 else ""
    more = " or ..." if len(actions) > 1 else ""
    return f"\nnot drawn: {choice}{more}{others}"


def _listing(choices: Choices, own: Sequence[Variable], title: str = "") -> list[Panel]:
    """States in rows, against the time or else the memory. Nothing if there is neither."""
    mdp, memory = choices.mdp, choices.memory
    state = Variable("state", choices.state, len(mdp.states), lambda k: state_names(mdp, [k], 24, 20)[0])
    if time := next((variable for variable in (*memory, *own) if variable.is_time), None):
        rows = [*([state] if time in memory else own), *memory]
        lattice = listing(choices, time, [variable for variable in rows if variable is not time] or [state])
    elif memory:
        lattice = listing(choices, combined(memory), [state])
    else:
        return []
    is_total = time is not None and time in memory and time.name != "step"
    title = title or ("The action at each step" if time and not is_total else "The action with each memory")
    return [partial(draw_action_map, choices, lattice, title)]


def _contributions(behaviour: Behaviour, play: Play) -> Panel:
    named = [term for term in dict.fromkeys(behaviour.terms) if term != NOTHING and not term.counted]
    named = named[:MOST_MEASURES]
    return partial(draw_contributions, behaviour, {str(term): play.contributions(term) for term in named})
