"""The picture of a policy: a map if there is one, a graph if it is small, else the states that matter."""

from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._markov import longrun
from safedp_opt._markov.process import mask_of
from safedp_opt._model.mdp import indexed
from safedp_opt._model.request import COST
from safedp_opt._plots.canvas import Panel, notice
from safedp_opt._plots.contributions import draw_contributions
from safedp_opt._plots.graph import draw_graph, fits_graph
from safedp_opt._plots.maps import draw_policy_map, has_map
from safedp_opt._plots.policy import Behaviour
from safedp_opt._plots.words import name, number
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.played import shown_visits
from safedp_opt._results.solution import Solution


def solution_panels(best: Solution) -> list[Panel]:
    if best._checked is None:
        return [notice(f"No policy: {best.status}", best.message)]
    goal = best._question.goal
    figures = _figures(best, None if goal.is_cost else goal.name)
    title = f"{best.status.capitalize()} policy: {figures}"
    return [_panel(Behaviour(indexed(best.mdp), best._probabilities, best._visits, title), best._has_memory)]


def evaluation_panels(evaluation: Evaluation) -> list[Panel]:
    objective = evaluation._request.objective
    figures = _figures(evaluation, None if objective == COST else str(objective))
    title = f"Policy: {figures}"
    is_plain = evaluation._is_chain and not evaluation._goes_on
    visits = evaluation._chain.visits if is_plain else shown_visits(evaluation._play)
    return [
        _panel(
            Behaviour(indexed(evaluation.mdp), evaluation._probabilities, visits, title),
            evaluation._rules.has_memory,
        )
    ]


def _figures(result: Solution | Evaluation, objective: str | None) -> str:
    spent = (
        "may never stop"
        if result.objective is None
        else f"{name(objective or 'cost')} {number(result.objective, 5)}"
    )
    risk = f", {'discounted ' * (result.mdp.discount < 1)}risk {number(result.risk, 4)}"
    return spent.replace("$", r"\$") + risk * bool(result.mdp.forbidden)


def _panel(behaviour: Behaviour, has_memory: bool) -> Panel:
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
    return partial(draw_contributions, behaviour)
