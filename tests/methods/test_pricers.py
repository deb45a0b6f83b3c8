"""Each criterion's pricer alone: its best response, and the dual that proves it."""

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings

from support.solving import case, close, model, posed_on

# Per step, `work` costs 1 and wears 3, and `rest` costs 4 and wears 1.
MACHINE = model(
    {"s": {"work": (1, {"s": 0.5, "E": 0.5}, {"wear": 3}), "rest": (4, {"s": 0.5, "E": 0.5}, {"wear": 1})}}
)
QUESTIONS = {
    "total": lambda: posed_on(MACHINE, subject_to="wear <= 4"),
    "horizon": lambda: posed_on(MACHINE, subject_to="wear <= 3", horizon=2),
    "average": lambda: posed_on(case("settle"), minimize="average(pay)", subject_to="average(rest) <= 0.25"),
}


@pytest.mark.parametrize("by_values", [False, True])
@pytest.mark.parametrize(
    ("criterion", "price", "totals", "bound"),
    [
        ("total", 1, [2, 6], 2 + 6 - 4),  # two steps are expected
        ("total", 2, [8, 2], 8 + 2 * (2 - 4)),
        ("horizon", 1, [1.5, 4.5], 1.5 + 4.5 - 3),  # 1.5 steps are expected
        ("horizon", 2, [6, 1.5], 6 + 2 * (1.5 - 3)),
        ("average", 0.5, [0, 1], 0.5 * (1 - 0.25)),
        ("average", 2, [1, 0], 1 - 2 * 0.25),
    ],
)
def test_the_best_response_and_its_lagrangian_bound(criterion, price, totals, bound, by_values):
    search, multipliers = Search.of(QUESTIONS[criterion](), new_settings()), np.array([1.0, price])
    pricer = search.new_pricer(by_values)
    best = pricer.best_response(multipliers, pricer.first())
    assert best.totals.tolist() == pytest.approx(totals, abs=1e-9)

    assert not list(search.offer_duals(pricer, multipliers, best, is_enough=lambda: False))
    assert search.ledger.checked_bound.value == close(bound)


def test_a_horizon_on_a_model_in_which_every_state_stops():
    mdp = case("deadline", target=["E", "s"], terminal_cost={"s": 3, "E": 0})
    best = sd.solve(mdp, horizon=2, method="lagrangian")
    assert (best.status, best.cost) == ("optimal", 3)
