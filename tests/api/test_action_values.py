"""The table of action values, against calculations by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import CASES, safedp


def case(name, **changes):
    return sd.read(CASES / f"{name}.json", **changes)


def model(states, **options):
    """From {state: {action: (cost, next)}}, starting at the first."""

    def actions(state):
        return {name: {"cost": cost, "next": onward} for name, (cost, onward) in states[state].items()}

    ends = {"target": lambda state: state == "E", "forbidden": lambda state: state == "U"}
    return sd.MDP.from_function(next(iter(states)), actions, **ends, **options)


def figures(table, *columns):
    return approx(table[list(columns)].to_numpy())


def test_the_actions_that_are_mixed_tie_at_the_price():
    """The front has corners (0, 9), (0.1, 3) and (0.3, 1), so risk has the price 10 at 0.2."""
    table = sd.solve(case("three-roads"), 0.2).action_values.set_index("action").loc[["fast", "mid", "slow"]]
    assert list(table) == ["state", "probability", "visits", "cost", "risk", "priced", "regret"]
    assert np.array([[0.5, 1, 0.3, 4, 0], [0.5, 3, 0.1, 4, 0], [0, 9, 0, 9, 5]]) == figures(
        table, "probability", "cost", "risk", "priced", "regret"
    )


def test_a_discount_weighs_what_follows():
    """Walking for ever costs V = 1 + V / 4 = 4/3."""
    mdp = model({"s": {"walk": (1, {"s": 0.5, "E": 0.5}), "rest": (2, {"s": 1})}}, discount=0.5)
    assert np.array([[4 / 3, 0], [2 + 2 / 3, 4 / 3]]) == figures(
        sd.solve(mdp).action_values, "cost", "regret"
    )


def test_an_action_is_followed_by_the_best_where_the_policy_never_goes():
    """Risk has the price 10, at which `careful` is the better way on from the side road."""
    mdp = model(
        {
            "s": {"fast": (1, {"E": 0.8, "U": 0.2}), "safe": (3, {"E": 1}), "side": (1, {"t": 1})},
            "t": {"rash": (0, {"E": 0.5, "U": 0.5}), "careful": (4, {"E": 1}), "lost": (0, {"trap": 1})},
            "trap": {"wait": (1, {"trap": 1})},
        }
    )
    for method in ("lagrangian", "primal"):
        table = sd.solve(mdp, 0.1, method=method).action_values.set_index("action")
        assert np.array([[5, 0, 2], [0, 0.5, 1]]) == figures(
            table.loc[["side", "rash"]], "cost", "risk", "regret"
        )
        assert table.loc[["lost", "wait"], ["cost", "regret"]].isna().all(axis=None)


def test_a_maximum_is_charged_for_a_budget_and_credited_for_a_lower_limit():
    """Between rest and work, a unit of fuel buys 2 of pay, and a unit of joy costs 4."""
    rows = [("rest", 0, 0, 1), ("work", 4, 2, 0), ("idle", -1, 1, 0.5)]
    frame = pd.DataFrame(rows, columns=["action", "pay", "regret", "joy"])
    mdp = sd.MDP.from_frame(frame.assign(state="s", next_state="E", probability=1, cost=0), target="E")
    table = sd.solve(mdp, maximize="pay", budgets={"regret": 1}).action_values
    assert np.array([[0, 0, 0, 0], [4, 2, 0, 0], [-1, 1, -3, 3]]) == figures(
        table, "pay", "total(regret)", "priced", "regret"
    )
    for limit in ("joy >= 0.5", "joy == 0.5"):
        table = sd.solve(mdp, maximize="pay", subject_to=limit).action_values
        assert np.array([[1, 4, 0], [0, 4, 0], [0.5, 1, 3]]) == figures(table, "joy", "priced", "regret")


@pytest.mark.parametrize("method", ["lagrangian", "primal"])
def test_a_horizon_has_rows_for_each_step(method):
    """Ending in s costs 10. From the back: 4 + 2 = 6, then 1 + 4.2 = 5.2, then 1 + 3.64."""
    table = sd.solve(case("deadline", terminal_cost={"s": 10}), horizon=3, method=method).action_values
    assert table["step"].tolist() == [0, 0, 1, 1, 2, 2]
    assert table["cost"].tolist() == approx([4.64, 5.04, 5.2, 5.2, 8, 6])
    assert table["regret"].tolist() == approx([0, 0.4, 0, 0, 2, 0])


def test_a_chance_that_must_be_high_is_shown_as_itself():
    """In one step, 3 more cost buys 0.5 more of the target."""
    table = sd.solve(case("deadline"), horizon=1, subject_to="reach(target) >= 0.6").action_values
    assert np.array([[0.4, 0.3, -0.8], [0.6, 0.8, -0.8]]) == figures(
        table, "probability", "reach(target)", "priced"
    )


def test_a_set_that_was_seen_adds_nothing_more():
    """Wading on from the island costs 1.8 for a chance of 0.8, and the ferry 9: a price of 9."""
    table = sd.solve(case("ford"), subject_to="reach(wet) <= 0.7").action_values
    island = table[table["state"] == "island"]
    assert island["seen"].tolist() == [[], [], ["wet"], ["wet"]]
    assert np.array([[1.8, 0.8, 0], [9, 0, 0], [1.8, 0, 0], [9, 0, 7.2]]) == figures(
        island, "cost", "reach(wet)", "regret"
    )


def test_an_average_has_the_excess_over_it():
    """The cycle costs 1 and 3, so 2 a step, with biases of −1/2 and 1/2."""
    mdp = model({"a": {"on": (1, {"b": 1}), "stay": (2.5, {"a": 1})}, "b": {"back": (3, {"a": 1})}})
    table = sd.solve(mdp, minimize="average(cost)").action_values
    assert np.array([[0.5, -0.5, 0], [0.5, 0, 0.5], [0.5, 0.5, 0]]) == figures(
        table, "frequency", "average(cost)", "regret"
    )


def test_a_pure_policy_under_a_limit_has_values_but_no_prices():
    table = sd.solve(case("two-roads"), 0.1, deterministic=True).action_values
    assert np.array([[1, 0.2], [5, 0.04]]) == figures(table, "cost", "risk")
    assert table[["priced", "regret"]].isna().all(axis=None)
    assert sd.solve(case("two-roads"), 0.01).action_values.empty


@pytest.mark.parametrize(
    ("name", "question", "words"),
    [
        ("settle", {"maximize": "average(rest)", "subject_to": "average(pay) >= 0.5"}, "a stationary policy"),
        ("settle", {"maximize": "average(rest)", "subject_to": "reach(work) >= 0.5"}, "beside a total"),
        ("fading", {"subject_to": "reach(forbidden) <= 0.1"}, "a discount beside"),
    ],
)
def test_what_has_no_such_values_is_refused(name, question, words):
    best = sd.solve(case(name), **question)
    with pytest.raises(sd.ModelError, match=words):
        _ = best.action_values


def test_out_writes_them(tmp_path):
    safedp("solve three-roads.json --max-risk 0.2 --out", tmp_path)
    assert sorted(pd.read_csv(tmp_path / "action-values.csv")["regret"]) == approx([0, 0, 5, 6])
    assert safedp("solve fading.json --subject-to reach(forbidden)<=0.1 --out", tmp_path).status == 0
    assert not (tmp_path / "action-values.csv").exists()
