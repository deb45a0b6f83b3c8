"""The picture of a policy: a map if there is one, a graph if it is small, else the states that matter."""

from functools import partial

from safedp_opt._model.mdp import indexed
from safedp_opt._plots.canvas import Panel, notice
from safedp_opt._plots.contributions import draw_contributions
from safedp_opt._plots.graph import draw_graph, fits_graph
from safedp_opt._plots.maps import draw_policy_map, has_map
from safedp_opt._plots.policy import Behaviour
from safedp_opt._plots.words import number
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.solution import Solution


def solution_panels(best: Solution) -> list[Panel]:
    if (checked := best._checked) is None:
        return [notice(f"No policy: {best.status}", best.message)]
    title = f"{best.status.capitalize()} policy: {_figures(best, best.cost, best.risk)}"
    return [_panel(Behaviour(indexed(best.mdp), checked.probabilities, checked.visits, title))]


def evaluation_panels(evaluation: Evaluation) -> list[Panel]:
    title = f"Policy: {_figures(evaluation, evaluation.cost, evaluation.risk)}"
    return [
        _panel(Behaviour(indexed(evaluation.mdp), evaluation._probabilities, evaluation._chain.visits, title))
    ]


def _figures(result: Solution | Evaluation, cost: float | None, risk: float | None) -> str:
    spent = "may never stop" if cost is None else f"cost {number(cost, 5)}"
    return f"{spent}, {'discounted ' * (result.mdp.discount < 1)}risk {number(risk, 4)}"


def _panel(behaviour: Behaviour) -> Panel:
    if has_map(behaviour.mdp):
        return partial(draw_policy_map, behaviour)
    if fits_graph(behaviour):
        return partial(draw_graph, behaviour)
    return partial(draw_contributions, behaviour)
