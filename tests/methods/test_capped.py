"""The capped LP by each of its three routes, on an optimum that is worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._checks.holdout import Supply, Training
from safedp_opt._methods.observed.capping import capping_of
from safedp_opt._methods.observed.forecast import Forecast
from safedp_opt._methods.observed.policies import with_fallbacks
from safedp_opt._methods.observed.programs import solver_for
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.asking import ask
from safedp_opt._model.assurance import chance_of
from safedp_opt._model.mdp import indexed
from safedp_opt._model.request import Request
from safedp_opt._model.rules import Rules

from support.model_files import CASES


def capping(mdp, settings, horizon=None):
    asked, plenty = ask(mdp, Request(horizon=horizon), max_risk=0.1), np.full(len(mdp.cost), 1e9)
    supply = Supply(plenty, 0 * plenty, np.inf)
    training = Training(asked.mdp, plenty, supply, supply)
    return capping_of(training, asked, [chance_of(asked.shorthands[0].requirement)], settings.clock)


@pytest.mark.parametrize(
    ("method", "horizon"), [("auto", None), ("primal", None), ("auto", 3), ("primal", 3)]
)
def test_the_optimum_keeps_within_the_caps(method, horizon):
    """Fast, mid, slow and poor cost 1, 3, 9 and 8, at the risks 0.3, 0.1, 0 and 0.2. To give up costs 20."""
    settings = new_settings(method)
    parts = capping(sd.read(CASES / "three-roads.json"), settings, horizon)
    flow_of, cost = solver_for(parts, settings), np.append(parts.cost[:-1], 20)
    lp = replace(parts.lp(1e6, cost, np.array([0.2]), 1.0), failure=parts.failure)

    def flow(caps, **changes):
        return flow_of(replace(lp, cap=1e6 * np.array(caps), **changes))

    assert flow([1, 1, 1, 1]) == pytest.approx([0.5, 0.5, 0, 0, 0], abs=1e-6)
    assert flow([1, 0.2, 1, 1]) == pytest.approx([0.6, 0.2, 0.2, 0, 0], abs=1e-6)
    assert flow([1, 0.2, 0.1, 0]) is None
    assert flow([0.1, 0.2, 0.3, 0], cost=0 * cost, level=None) == pytest.approx(
        [0.1, 0.2, 0.3, 0, 0.4], abs=1e-6
    )


def test_beside_a_discount_the_cost_is_the_regret():
    """Paying 3 now is 1 dearer than paying 4 a step later, at a discount of a half."""
    moves = {"a": {"now": (3, "home"), "later": (0, "b")}, "b": {"pay": (4, "home"), "fall": (9, "crash")}}

    def successors(state):
        return {action: {"cost": cost, "next": {end: 1}} for action, (cost, end) in moves[state].items()}

    mdp, settings = (
        sd.MDP.from_function("a", successors, target="home", forbidden="crash", discount=0.5),
        new_settings(),
    )
    cost = capping(mdp, settings).cost_near(np.array([0, 1, 0, 1, 0, 0.0]), settings.clock)
    assert cost[[0, 1, 3, 4]] == pytest.approx([1, 0, 0, 0.5 * 5], abs=1e-6)


def test_the_runs_are_as_many_as_the_scarcest_pair_allows():
    mdp = indexed(sd.read(CASES / "two-roads.json"))
    forecast = Forecast(mdp, Supply(np.array([1000.0, 50.0]), np.zeros(2), np.inf), np.ones(1), 0.95)
    assert forecast.best_runs(np.array([0, 1.0]), np.array([0.04]))[0] == 50
    assert 70 < forecast.best_runs(np.array([0.5, 0.5]), np.array([0.12]))[0] <= 100


def test_a_state_without_a_rule_heads_for_the_target():
    ends = {"wait": "a", "jump": "crash", "walk": "home"}
    mdp = indexed(
        sd.MDP.from_function(
            "a",
            lambda _: {u: {"cost": 1, "next": {j: 1}} for u, j in ends.items()},
            target="home",
            forbidden="crash",
        )
    )
    rules = with_fallbacks(Rules.stationary(mdp, np.zeros(3)), np.array([90.0, 9, 1]))
    assert [mdp.action(pair) for pair in rules.pair] == ["walk"]
