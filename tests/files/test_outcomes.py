"""Amounts that depend on the outcome, from each source, and through each format."""

import numpy as np
import pytest
from pytest import approx

import safedp_opt as sd

from support.model_files import CASES, STORED, refusal, saved
from support.umb import changed

GAMBLE = [[0, 0.9], [20, 0.1]]


def totals(mdp, action="gamble", name="cost"):
    """The distribution of the total when the start takes this action."""
    policy = dict.fromkeys(mdp.start, action)
    return sd.evaluate(mdp, policy).distribution(name).to_numpy()


def from_function():
    outcomes = [{"state": "end", "probability": 0.9}, {"state": "end", "probability": 0.1, "cost": 20}]
    return sd.MDP.from_function("s", lambda _: {"gamble": {"next": outcomes}}, target="end")


def from_arrays():
    chances, costs = np.zeros((2, 3, 1, 3))
    chances[0, 0], costs[0, 0] = [0, 0.9, 0.1], [np.nan, 0, 20]
    return sd.MDP.from_arrays(chances, costs, actions=["gamble"], target=[1, 2], start=0)


SOURCES = {
    "table": lambda: sd.read(CASES / "by-outcome.csv", target="end"),
    "function": from_function,
    "arrays": from_arrays,
    "stored": lambda: sd.read(STORED / "model-3-outcomes.json"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_each_source_keeps_them_through_a_copy(tmp_path, source):
    mdp = SOURCES[source]()
    assert mdp.cost[0] == approx(2)
    sd.write(mdp, tmp_path / "m.json")
    sd.write(mdp, tmp_path / "m.csv")
    table = sd.read(tmp_path / "m.csv", target=list(map(str, mdp.target)))
    for copy in (mdp, mdp.replace(sets={"all": list(mdp.states)}), sd.read(tmp_path / "m.json"), table):
        assert totals(copy) == approx(np.array(GAMBLE))


def test_the_amounts_of_an_outcome_add_to_those_of_its_action(tmp_path):
    text = """{"target": "end", "states": {"s": {"go": {"cost": 1, "resources": {"fuel": 2}, "next": [
        {"state": "end", "probability": "1/4", "cost": 3, "resources": {"wear": 1}},
        {"state": "end", "probability": "3/4", "resources": {"fuel": 5}}]}}}}"""
    path = saved(tmp_path, "m.json", text)
    assert totals(sd.read(path), "go").tolist() == [[1, 0.75], [4, 0.25]]
    assert totals(sd.read(path), "go", "wear").tolist() == [[0, 0.75], [1, 0.25]]
    assert totals(sd.read(path, cost="fuel"), "go").tolist() == [[2, 0.25], [7, 0.75]]
    message = refusal(sd.read, saved(tmp_path, "m.json", text.replace('"probability": "1/4"', '"chance": 1')))
    assert "states.s.go.next" in message and "'chance'" in message


def test_gymnasium():
    mdp = sd.from_gymnasium(
        {0: {0: [(0.9, 1, 0, True), (0.1, 1, -20, True)]}, 1: {0: [(1, 1, 0, True)]}}, start=0
    )
    assert totals(mdp, 0) == approx(np.array(GAMBLE))


def test_the_branches_of_umb(tmp_path):
    """The state gives 1, the choice 10, and the branch 400 or nothing."""
    mdp = sd.read(saved(tmp_path, "m.umb", changed()), target="Goal")
    assert totals(mdp, "go [now]").tolist() == [[11, 0.75], [411, 0.25]]


@pytest.mark.parametrize("suffix", [".drn", ".umb"])
def test_a_copy_that_has_only_the_means_gives_no_tail(tmp_path, suffix):
    (note,) = sd.write(SOURCES["table"](), tmp_path / f"m{suffix}")
    sd.write(sd.read(tmp_path / f"m{suffix}"), tmp_path / "m.json")
    for copy in (sd.read(tmp_path / f"m{suffix}"), sd.read(tmp_path / "m.json")):
        assert "only its mean of 'cost'" in note and sd.solve(copy).cost == approx(2)
        assert "only each action's mean" in refusal(sd.solve, copy, minimize="chance(cost > 10)")
