"""The report says what a practitioner would be caught by."""

import pandas as pd
import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import safedp
from support.solving import case, model

ROAD = {
    "edge": {"on": (1, {"toll": 1}), "jump": (1, {"U": 0.5, "toll": 0.5})},
    "toll": {"pay": (10, {"E": 1})},
}


def warnings(result):
    return " ".join(note for note in result.notes if note.startswith("Warning"))


@pytest.mark.parametrize(
    ("options", "question"),
    [({}, {}), ({}, {"horizon": 3}), ({"discount": 0.9}, {}), ({"discount": 0.9}, {"discounted_risk": True})],
)
def test_a_policy_that_fails_to_save_the_later_costs(options, question):
    best = sd.solve(model(ROAD, **options), 0.1, **question)
    assert "fails on purpose in 'edge'" in warnings(best) and "--terminal-cost" in warnings(best)
    assert "the full policy fails on purpose" in warnings(best.simplify(1))
    assert not warnings(sd.solve(model(ROAD, terminal_cost={"U": 20}, **options), 0.1, **question))


@pytest.mark.parametrize(
    ("options", "question"),
    [({}, {}), ({}, {"horizon": 3}), ({"discount": 0.9}, {}), ({}, {"horizon": 3, "best_case": True})],
)
def test_it_is_seen_within_intervals(options, question):
    best = sd.solve(model(ROAD, **options).replace(margin=0.001), 0.1, **question)
    assert "on purpose in 'edge'" in warnings(best)


def test_it_is_seen_where_every_run_fails_unless_all_must():
    slowly = {"wait": (1, {"s": 0.5, "U": 0.5}), "jump": (1, {"U": 1})}
    assert not warnings(sd.solve(model({"s": slowly})))
    legs = {
        f"km{k}": {"fly": (1, {f"km{k + 1}" if k < 3 else "E": 1}), "dive": (1, {"U": 1})} for k in range(4)
    }
    assert "on purpose in 'km0'" in warnings(sd.solve(model(legs)))


def test_a_mean_that_never_strays_needs_no_steps():
    states = {"a": {"on": (1.005, {"a": 1 - 1e-9, "b": 1e-9})}, "b": {"on": (1, {"b": 1})}}
    best = sd.solve(model(states), minimize="average(cost)", subject_to="average(cost) <= 1")
    assert not warnings(best) and "averages need" not in str(best)


def test_failing_also_ends_an_average():
    rent = {
        "open": {"on": (1, {"stuck": 1}), "quit": (1, {"U": 0.5, "stuck": 0.5})},
        "stuck": {"on": (1, {"stuck": 1})},
    }
    assert "fails on purpose in 'open'" in warnings(sd.solve(model(rent), 0.1, minimize="average(cost)"))


def test_a_risk_that_buys_something_is_no_cause_for_a_warning():
    assert not warnings(sd.solve(case("two-roads"), 0.1))
    # The short cut saves 1 and risks 0.1 × (19 − 10), so the survivors gain, whatever failing costs.
    cut = {**ROAD, "edge": {"on": (2, {"toll": 1}), "cut": (1, {"U": 0.1, "toll": 0.9})}}
    best = sd.solve(model(cut, terminal_cost={"U": 19}))
    assert best.risk == approx(0.1) and not warnings(best)
    fuel = {**ROAD, "edge": {"on": (1, {"toll": 1}, {"fuel": 1}), "jump": ROAD["edge"]["jump"]}}
    assert not warnings(sd.solve(model(fuel), 0.1, budgets={"fuel": 0.8}))


def seasons(change, start):
    """The power is 2 in one season and 0 in the other, so the bias at the start is ±1 / (2·change)."""
    return model(
        {
            "winter": {"on": (0, {"winter": 1 - change, "summer": change}, {"power": 2})},
            "summer": {"on": (0, {"summer": 1 - change, "winter": change})},
        },
        start=start,
    )


def test_a_limit_that_holds_only_after_very_many_steps():
    question = {"minimize": "average(cost)", "subject_to": "average(power) <= 1"}
    best = sd.solve(seasons(1e-9, "winter"), **question)
    for result in (best, sd.evaluate(best.mdp, best, **question)):
        assert "breaks it by over 1% for about 5e10 steps" in warnings(result)
    for change, start, steps in ((1e-9, "summer", "5e10"), (0.1, "winter", "500")):
        best = sd.solve(seasons(change, start), **question)
        assert not warnings(best) and f"averages need   about {steps} steps" in str(best)


def test_the_bias_of_several_classes_is_the_limit_of_the_totals():
    states = {
        "a": {"on": (7, {"a": 0.5, "b": 0.2, "d": 0.2, "E": 0.1})},
        "b": {"on": (1, {"b": 0.3, "c": 0.7})},
        "c": {"on": (4, {"b": 0.6, "c": 0.4})},
        "d": {"on": (2, {"d": 1})},
    }
    lasting, brief = sd.solve(model(states), minimize="average(cost)"), sd.solve(model(states), horizon=100)
    assert lasting._lags["average(cost)"].bias == approx(brief.cost - 100 * lasting.objective)


def test_the_riskiest_state_is_one_that_runs_meet():
    states = {
        "road": {"on": (1, {"E": 0.9, "bend": 0.1, "cliff": 1e-23})},
        "bend": {"on": (1, {"E": 0.7, "U": 0.3})},
        "cliff": {"on": (1, {"U": 1})},
    }
    assert "bend: risk 0.3 from there" in str(sd.solve(model(states)))


def test_a_warning_reaches_a_program_that_reads_json():
    ran = safedp("solve instance:grid --max-risk 0.05 --json")
    assert "fails on purpose" in ran.err and "fails on purpose" in ran.json["notes"][0]


def test_the_bias_counts_the_first_steps_of_a_policy_that_varies_with_the_step():
    rows = [
        ("a", "x", "a", 0.5, 1),
        ("a", "x", "b", 0.5, 1),
        ("a", "y", "a", 1, 4),
        ("b", "x", "a", 0.1, 2),
        ("b", "x", "b", 0.9, 2),
    ]
    table = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost"])
    choices = [(t, state, "y" if t < 2 and state == "a" else "x", 1.0) for t in range(3) for state in "ab"]
    policy = pd.DataFrame(choices, columns=["step", "state", "action", "probability"])
    lag = sd.evaluate(sd.MDP.from_frame(table, start="a"), policy, minimize="average(cost)")._lags[
        "average(cost)"
    ]
    # Two steps cost 4. From then on the excess starts at 1 − 11/6, and shrinks by the factor 0.4.
    assert (lag.average, lag.bias) == approx((11 / 6, 2 * (4 - 11 / 6) + (1 - 11 / 6) / 0.6))
