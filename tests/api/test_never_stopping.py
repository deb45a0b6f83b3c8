"""An infeasible answer says so if a policy that never stops would meet the limits."""

import pytest

import safedp_opt as sd


def model(risk_of_waiting=0.0, cost_of_staying=1):
    states = {
        "s": {
            "wait": {"cost": 1, "next": {"d": 1 - risk_of_waiting, "lost": risk_of_waiting}},
            "jump": {"cost": 1, "next": {"lost": 0.5, "home": 0.5}},
        },
        "d": {"loop": {"cost": cost_of_staying, "next": {"d": 1}}},
    }
    return sd.MDP.from_function("s", states.get, target="home", forbidden="lost")


@pytest.mark.parametrize(
    "question",
    [
        {"max_risk": 0},
        {"max_risk": 0.2, "deterministic": True},
        {"max_risk": 0.2, "safe_from": "s"},
        {"max_risk": 0.2, "may_run_forever": True},
        {"relative": 0.5},
        {"subject_to": ["reach(forbidden) <= 0.2", "reach(target) >= 0.1"]},
    ],
)
def test_waiting_for_ever_would_do(question):
    answer = sd.solve(model(), **question)
    assert answer.status == "infeasible" and "never stop" in answer.message
    assert "--discount" in answer.message and "--may-run-forever" not in answer.message
    assert "safe_from" in question or "in 'd'" in answer.message


def test_the_remedy_works():
    assert "--may-run-forever" in sd.solve(model(cost_of_staying=0), 0).message
    assert sd.solve(model(cost_of_staying=0), 0, may_run_forever=True).cost == pytest.approx(1)


@pytest.mark.parametrize(
    "question",
    [
        {"max_risk": 0.2},
        {"max_risk": 0.2, "safe_from": "s"},
        {"subject_to": "reach(target) >= 0.9"},
        {"subject_to": "reach(target) >= 0.9", "may_run_forever": True},
        {"subject_to": ["reach(forbidden) <= 0.4", "cost <= 5"]},
    ],
)
def test_waiting_for_ever_would_not_do(question):
    answer = sd.solve(model(risk_of_waiting=0.3), **question)
    assert answer.status == "infeasible" and "never stop" not in answer.message
