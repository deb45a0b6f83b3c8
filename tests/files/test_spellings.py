"""The Unicode spellings of one name are one name, wherever it is given."""

import json

import pandas as pd
import pytest

import safedp_opt as sd

from support.model_files import dynamics, refusal, saved

ONE, TWO = "caf\u00e9", "cafe\u0301"
HEADER = "state,action,next_state,probability,cost\n"


@pytest.mark.parametrize(
    ("one", "two"),
    [(ONE, TWO), (TWO, ONE), ("fin", "\ufb01n"), ("a\u00a0b", "a b"), ("A1", "Ａ１"), ("ab", "a\u200bb")],
)
def test_in_a_table(tmp_path, one, two):
    rows = [[one, one, two, 0.5, 1], [two, two, "home", 0.5, 1]]
    frame = pd.DataFrame(rows, columns=HEADER.strip().split(","))
    path = saved(tmp_path, "m.csv", frame.to_csv(index=False))
    for mdp in (sd.read(path, target="home", start=two), sd.MDP.from_frame(frame, target="home", start=two)):
        assert (dynamics(mdp), mdp.start) == ({(one, one): (1, {one: 0.5, "home": 0.5})}, {one: 1})


def test_a_superscript_is_another_name(tmp_path):
    path = saved(tmp_path, "m.csv", HEADER + "x2,go,x²,1,1")
    assert sd.read(path, target="x²").states == ("x2", "x²")


def actions(_):
    return {
        ONE: {"cost": 1, "next": {TWO: 0.5, f"{TWO}!": 0.5}, "resources": {ONE: 3}},
        "other": {"cost": 4, "next": {f"{ONE}!": 1}, "resources": {TWO: 1}},
    }


@pytest.fixture(params=["json", "function"])
def mdp(request, tmp_path):
    options = {"target": f"{ONE}!", "start": ONE, "sets": {f"in {ONE}": [TWO]}}
    if request.param == "function":
        return sd.MDP.from_function(successors=actions, **options)
    return sd.read(saved(tmp_path, "m.json", json.dumps({"states": {ONE: actions(ONE)}, **options})))


def test_in_a_model(mdp):
    assert (len(mdp.states), mdp.resources[ONE].tolist(), mdp.notes) == (2, [3, 1], ())
    assert mdp.replace(sets={f"in {TWO}": []}).sets == {f"in {ONE}": ()}
    assert mdp.replace(terminal_cost={f"in {TWO}": 7}).terminal_cost == {ONE: 7}


def test_in_a_question_and_a_policy(mdp):
    assert sd.solve(mdp, budgets={TWO: 1}).cost == pytest.approx(4)
    assert sd.solve(mdp, maximize=TWO, subject_to=f"reach(in {TWO}) >= 1").objective == pytest.approx(6)
    assert sd.evaluate(mdp, {TWO: TWO}).cost == pytest.approx(2)
    rules = [{"state": TWO, "action": TWO, "step": 0}, {"state": ONE, "action": "other", "step": 1}]
    assert sd.evaluate(mdp, rules).cost == pytest.approx(1 + 0.5 * 4)


def test_states_that_are_listed_apart_stay_apart(tmp_path):
    apart = sd.MDP.from_arrays([[[0, 1]], [[0, 1]]], [[1], [0]], states=[ONE, TWO], target=TWO)
    sd.write(apart, tmp_path / "m.json")
    again = sd.read(tmp_path / "m.json")
    assert (again.states, again.target) == ((ONE, TWO), (TWO,)) and "two states" in again.notes[0]
    assert "one name" in refusal(sd.write, apart, tmp_path / "m.csv")
