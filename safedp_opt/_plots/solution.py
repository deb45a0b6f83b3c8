"""The picture of a policy: a map if there is one, a graph if it is small, else the states that matter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._markov import longrun
from safedp_opt._markov.process import mask_of
from safedp_opt._model.mdp import indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.request import COST, NOTHING, Request
from safedp_opt._plots.canvas import Panel, notice
from safedp_opt._plots.contributions import MOST_MEASURES, draw_contributions
from safedp_opt._plots.graph import draw_graph, fits_graph
from safedp_opt._plots.maps import draw_policy_map, has_map
from safedp_opt._plots.policy import Behaviour
from safedp_opt._reports.words import name, number
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.played import shown_visits
from safedp_opt._results.solution import Solution


def solution_panels(best: Solution) -> list[Panel]:
    if best._checked is None:
        return [notice(f"No policy: {best.status}", best.message)]
    goal = best._question.goal
    figures = _figures(best, None if goal.is_cost else goal.name)
    title = f"{best.status.capitalize()} policy" + f": {figures}" * (not goal.is_open)
    behaviour = Behaviour(indexed(best.mdp), best._probabilities, best._visits, title)
    return [_panel(behaviour, best._has_memory, best, best._question.terms)]


def evaluation_panels(evaluation: Evaluation) -> list[Panel]:
    objective = evaluation._request.objective
    figures = _figures(evaluation, None if objective == COST else str(objective))
    title = "Policy" if objective == NOTHING else f"Policy: {figures}"
    is_plain = evaluation._is_chain and not evaluation._goes_on
    terms = () if evaluation._request == Request() else evaluation._request.terms
    visits = evaluation._chain.visits if is_plain else shown_visits(evaluation._play, terms)
    behaviour = Behaviour(indexed(evaluation.mdp), evaluation._probabilities, visits, title)
    return [_panel(behaviour, evaluation._rules.has_memory, evaluation, terms)]


def _figures(result: Solution | Evaluation, objective: str | None) -> str:
    spent = (
        "may never stop"
        if result.objective is None
        else f"{name(objective or 'cost')} {number(result.objective, 5)}"
    )
    risk = f", {'discounted ' * (result.mdp.discount < 1)}risk {number(result.risk, 4)}"
    return spent.replace("$", r"\$") + risk * bool(result.mdp.forbidden)


def _panel(
    behaviour: Behaviour, has_memory: bool, result: Solution | Evaluation, terms: Sequence[Term]
) -> Panel:
    if has_memory:
        shown = (
            "each state's commonest action"
            if has_map(behaviour.mdp)
            else "its actions averaged over the visits"
        )
        behaviour = replace(behaviour, title=f"{behaviour.title}\n(it has memory; shown: {shown})")
    if has_map(behaviour.mdp):
        if has_memory:
            commonest = longrun.leaders(
                behaviour.policy, np.unique(behaviour.mdp.pair_state, return_inverse=True)[1]
            )
            behaviour = replace(behaviour, policy=mask_of(commonest, len(behaviour.policy)) * 1.0)
        return partial(draw_policy_map, behaviour)
    if fits_graph(behaviour):
        return partial(draw_graph, behaviour)
    named = [term for term in dict.fromkeys(terms) if term != NOTHING][:MOST_MEASURES]
    return partial(
        draw_contributions, behaviour, {str(term): result._play.contributions(term) for term in named}
    )
