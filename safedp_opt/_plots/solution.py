"""The picture of a policy: a map if there is one, a graph if it is small, else the states that matter."""

from functools import partial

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

_AVERAGED = "\n(it has memory; the actions are averaged over that)"


def solution_panels(best: Solution) -> list[Panel]:
    if best._checked is None:
        return [notice(f"No policy: {best.status}", best.message)]
    goal = best._question.goal
    figures = _figures(best, None if goal.is_cost else goal.name)
    title = f"{best.status.capitalize()} policy: {figures}{_AVERAGED * best._has_memory}"
    return [_panel(Behaviour(indexed(best.mdp), best._probabilities, best._visits, title))]


def evaluation_panels(evaluation: Evaluation) -> list[Panel]:
    objective = evaluation._request.objective
    figures = _figures(evaluation, None if objective == COST else str(objective))
    title = f"Policy: {figures}{_AVERAGED * evaluation._rules.has_memory}"
    visits = evaluation._chain.visits if evaluation._is_chain else shown_visits(evaluation._play)
    return [_panel(Behaviour(indexed(evaluation.mdp), evaluation._probabilities, visits, title))]


def _figures(result: Solution | Evaluation, objective: str | None) -> str:
    spent = (
        "may never stop"
        if result.objective is None
        else f"{name(objective or 'cost')} {number(result.objective, 5)}"
    )
    risk = f", {'discounted ' * (result.mdp.discount < 1)}risk {number(result.risk, 4)}"
    return spent.replace("$", r"\$") + risk * (objective is None or bool(result.mdp.forbidden))


def _panel(behaviour: Behaviour) -> Panel:
    if has_map(behaviour.mdp):
        return partial(draw_policy_map, behaviour)
    if fits_graph(behaviour):
        return partial(draw_graph, behaviour)
    return partial(draw_contributions, behaviour)
