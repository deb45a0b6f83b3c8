"""States shown by their variables' values."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._model.mdp import with_origin
from safedp_opt._model.origin import Origin

from support.command_line import safedp

LEVELS = {"level": [2, 1, 0, 0], "broken": [False, False, False, True], "floors": [2, 2, 2, 2]}
TAKEN = ["state", "action", "step", "Probability", "cost", "phase", "next_phase", "seen", "dest", "visits"]


def lift(variables=LEVELS):
    """From 0, walk by way of 1 to the target 2 at 1 a step, or jump for nothing and break half the time."""
    mdp = sd.MDP(
        transitions=np.array([[0, 1, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 1, 0]]),
        pair_state=[0, 0, 1],
        cost=[1, 0, 1],
        actions=["walk", "jump", "walk"],
        target=[2],
        forbidden=[3],
        start=0,
    )
    return with_origin(mdp, Origin({name: np.array(values) for name, values in variables.items()}))


def run(mdp, line, *more):
    with mock.patch.object(sd, "read", return_value=mdp):
        ran = safedp(line.replace(" ", " two-roads.json ", 1), *more)
    assert ran.status in (0, 1), ran.err
    return ran


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "policy.json").write_text('{"0": {"walk": 0.5, "jump": 0.5}}')
    return tmp_path / "policy.json"


def tables(mdp):
    best = sd.solve(mdp, 0.25)
    played, held = sd.evaluate(mdp, best), sd.formulate(mdp, 0.25)
    return [
        *(best.policy, best.states, sd.values(mdp, 0.25).states, sd.front(mdp).policy(0)),
        *(played.policy, played.states, played.occupation, played.iterates(2), held.states, held.pairs),
    ]


def test_tables_keep_their_columns_and_gain_one_for_each_variable():
    for bare, table in zip(tables(lift({})), tables(lift()), strict=True):
        assert list(table.columns) == [*bare.columns, "level", "broken", "floors"]
        pd.testing.assert_frame_equal(table[bare.columns], bare)
        assert table["level"].tolist() == [2 - state for state in table.reset_index()["state"]]


def test_a_name_with_another_meaning_gets_a_prefix():
    mdp = lift({name: [5, 6, 7, 8] for name in ["state", "var_state", "s", *TAKEN[1:4]]})
    added = ["var_var_state", "var_state", "s", "var_action", "var_step", "var_Probability"]
    assert list(sd.solve(mdp).policy.columns[3:]) == added


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_policy_is_read_back(horizon, tmp_path):
    """A try costs 1 and succeeds half the time; the sure way costs 2.5; to be caught by the horizon, 9."""
    mdp = sd.MDP(
        transitions=np.array([[0.5, 0.5], [0, 1]]),
        pair_state=[0, 0],
        cost=[1, 2.5],
        target=[1],
        start=0,
        terminal_cost={0: 9} if horizon else None,
    )
    mdp = with_origin(mdp, Origin({name: np.array([7, 8]) for name in [*TAKEN, "s", "a", "p"]}))
    cost = 1 + (1 + 2.5 / 2) / 2 if horizon else 2  # try twice and then pay; or try for ever
    best = sd.solve(mdp, horizon=horizon)
    assert ("step" in best.policy) == bool(horizon)
    assert sd.evaluate(mdp, best.policy, horizon=horizon).cost == pytest.approx(cost)
    run(mdp, "solve --out", tmp_path, *["--horizon", 3] * bool(horizon))
    assert "var_step" in (tmp_path / "policy.csv").read_text()
    for name in ("policy.csv", "answer.json"):
        assert sd.evaluate(mdp, tmp_path / name, horizon=horizon).cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve --max-risk 0.25", "in state 0 (level=2, broken=false): walk (0.5) or jump (0.5)"),
        ("solve --max-risk 0.25", "state level broken action probability expected uses 0 2 false walk 0.5"),
        ("safest --method auto", "1 1 false walk 1 1"),
        ("values --max-risk 0.25", "state level broken status value price least risk 0 2 false optimal 1 4"),
        ("front --max-risk 0.25", "riskiest state 0 (level=2, broken=false): risk 0.25"),
        ("policies --max-risk 0.5", "state 0 level=2, broken=false"),
        ("evaluate --everywhere", "0.25 at 0 (level=2, broken=false)"),
        ("evaluate --everywhere", "2 (level=0, broken=false) (0.75), 3 (level=0, broken=true) (0.25)"),
        ("evaluate --iterates 2", "2 1 1 false 1 0"),
        ("evaluate --green", "state level broken 0 1 0 2 false 1 0.5"),
    ],
)
def test_reports_show_the_variables_that_vary(line, words, policy):
    ran = run(lift(), line, *["--policy", policy] * line.startswith("evaluate"))
    assert words in ran.words
    assert "floors" not in ran.out


def test_of_many_variables_a_report_shows_those_that_tell_its_states_apart():
    mdp = lift({**{f"variable_{k}": [0, 0, 0, 1] for k in range(29)}, "last": [2, 1, 0, 0]})
    ran = run(mdp, "solve --max-risk 0.25")
    assert "(3 of 30 variables; --out DIR writes all) state variable_0 variable_1 last" in ran.words
    assert max(map(len, ran.out.splitlines())) <= 80


def test_json_gains_one_key_and_each_file_its_columns(policy, tmp_path):
    line = "evaluate --json --iterates 1 --everywhere --max-risk 0.5 --policy"
    answer = run(lift(), line, policy, "--out", tmp_path / "out").json
    assert answer == {**run(lift({}), line, policy).json, "variables": LEVELS}
    for line in ("solve", "values", "front", "policies"):
        assert run(lift(), f"{line} --json --max-risk 0.5").json["variables"] == LEVELS
    run(lift(), "policies --max-risk 0 --out", tmp_path / "listed")
    levels = {
        path.stem: pd.read_csv(path).get("level", pd.Series()).tolist() for path in tmp_path.glob("*/*.csv")
    }
    assert levels == {
        "policy": [2, 2, 1],
        "occupation": [2, 2, 1],
        "hits": [0, 0],
        "policies": [],
        **{name: [2, 1] for name in ("states", "iterates", "cone-weights", "choices")},
    }


def test_messages_give_the_variables():
    with pytest.raises(sd.ModelError, match=r"no action for '0' \(level=2, broken=false\)"):
        sd.evaluate(lift(), {1: "walk"})
    loop = sd.MDP(transitions=np.array([[1.0, 0]]), pair_state=[0], cost=[1], target=[1], start=0)
    loop = with_origin(loop, Origin({"x": np.array([0.5, np.inf])}))
    assert "from '0' (x=0.5):" in sd.solve(loop).message
    assert "(x=0.5):" in sd.solve(loop, may_run_forever=True).message
    assert sd.solve(loop).to_dict()["variables"] == {"x": [0.5, None]}


def test_a_name_stays_text(tmp_path):
    mdp = lift({"=[b]<i>$x$": [2, 1, 0, 0]})
    assert "state =[b]<i>$x$ action" in run(mdp, "solve --out", tmp_path).words
    assert (tmp_path / "policy.csv").read_text().startswith("state,action,probability,'=[b]<i>$x$")
    for page in (mdp._repr_html_(), sd.values(mdp)._repr_html_()):
        assert "=[b]&lt;i&gt;$x$" in page
        assert "<i>" not in page


def test_plots_show_the_variables():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    graph, bars = figure.subplots(1, 2)
    mdp = lift({"$x$": [2, 1, 0, 0]})
    sd.safest(mdp).plot(graph)
    sd.values(mdp).plot(bars)
    texts = [graph.texts[1], *bars.get_yticklabels()]
    assert [text.get_text() for text in texts] == ["1\n$x$=1\n▸ walk", "0 ($x$=2)", "1 ($x$=1)"]
    assert not any(text.get_parse_math() for text in texts)
