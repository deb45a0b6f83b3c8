"""Logs as people keep them, and their way through `write`."""

import io
import json
import pickle

import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._model.mdp import indexed

from support.model_files import CASES, STORED, dynamics, refusal, saved

ENDS = {"target": "home", "forbidden": "crash"}
HEADER = "episode,state,action,next_state,cost"
CLEAN = f"{HEADER}\n1,a,go,b,1\n1,b,go,home,2\n2,a,go,a,3\n2,a,go,crash,5\n3,b,go,home,4\n"
ESTIMATE = {("a", "go"): (3, {"a": 1 / 3, "b": 1 / 3, "crash": 1 / 3}), ("b", "go"): (3, {"home": 1})}
START = {"a": 2 / 3, "b": 1 / 3}


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: sd.read(saved(tmp_path, "m.csv", text), **ENDS | options)


def said(result):
    return " ".join(result.notes)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        f"{HEADER}\n2,a,go,a,3\n1,a,go,b,1\n3,b,go,home,4\n2,a,go,crash,5\n1,b,go,home,2\n",
        f"t,{HEADER}\n1,2,a,go,crash,5\n1,1,b,go,home,2\n0,1,a,go,b,1\n0,3,b,go,home,4\n0,2,a,go,a,3\n",
        f"timestamp,{HEADER}\n2026-01-02 10:00,2,a,go,crash,5\n2026-01-01 09:00,1,a,go,b,1\n"
        "2026-01-01 11:00,1,b,go,home,2\n2026-01-01 11:00,3,b,go,home,4\n2026-01-02 09:30,2,a,go,a,3\n",
        CLEAN.replace("\n2,", "\n1,").replace("\n3,", "\n1,"),
        CLEAN.replace("2,a,go,a", "1,home,,home,\n2,a,go,a"),
        "Traj_ID,obs,action,cost\n1,a,go,1\n1,b,go,2\n1,home,,\n2,a,go,3\n2,a,go,5\n2,crash,,\n3,b,go,4\n3,home,,\n",
    ],
    ids=["clean", "mixed", "steps", "times", "one name", "padded", "no successor"],
)
def test_logs_that_say_the_same(read, text):
    for mdp in (read(text), sd.MDP.from_frame(pd.read_csv(io.StringIO(text)), **ENDS)):
        assert (dynamics(mdp), mdp.start, dict(mdp.resources)) == (ESTIMATE, pytest.approx(START), {})


def test_steps_without_episodes_need_the_option_and_give_no_start(read):
    steps = "".join(line.partition(",")[2] for line in CLEAN.splitlines(keepends=True))
    assert "--log" in refusal(read, steps)
    assert dynamics(mdp := read(steps, log=True)) == ESTIMATE
    assert "--start" in refusal(sd.solve, mdp, 0.5)
    assert "is no log" in refusal(sd.read, CASES / "two-roads.json", log=True)


def test_a_given_start_takes_the_place_of_the_episodes(read):
    assert read(CLEAN, start="b").start == read(CLEAN).replace(start="b").start == {"b": 1}
    assert indexed(read(CLEAN).replace(discount=0.9)).observations.gives_start
    assert not indexed(read(CLEAN).replace(start="b")).observations.gives_start


def test_rows_that_do_not_follow_each_other(read):
    jumbled = f"{HEADER}\n1,a,go,b,1\n1,a,go,crash,5\n2,b,go,home,2\n"
    assert "row 3 does not go on from the state that row 2 led to" in refusal(read, jumbled)
    assert indexed(read(jumbled, start="a")).observations.episodes is None
    assert "missing" in said(read(f"step,{HEADER}\n0,1,a,go,b,1\n4,1,a,go,crash,5\n0,2,b,go,home,2\n"))
    assert "logged twice" in refusal(read, f"step,{HEADER}\n0,1,a,go,home,1\n0,1,a,go,home,1\n")


def test_a_state_in_several_columns(read):
    text = (
        "episode,x,next_x,door,door',action\n1,0,1.0,shut,open,go\n1,1,2,open,open,go\n2,0,9,shut,shut,go\n"
    )
    mdp = read(text, target="(2,'open')", forbidden="x>=9")
    assert (mdp.start, mdp.target, mdp.forbidden) == ({(0, "shut"): 1}, ((2, "open"),), ((9, "shut"),))
    assert dynamics(mdp)[(0, "shut"), "go"] == (1, {(1, "open"): 0.5, (9, "shut"): 0.5})
    frame = pd.DataFrame({"episode": 1, "x": [0, 1], "y": [0, 0], "action": ["go", None]})
    mdp = sd.MDP.from_frame(frame, state_columns=["x", "y"], target=(1, 0), forbidden=(5, 5))
    assert (mdp.transient, mdp.target, mdp.forbidden) == (((0, 0),), ((1, 0),), ((5, 5),))
    assert "row 3: the 'x' cell is blank" in refusal(read, text.replace("1,1,2", "1,,2"))
    assert "'next_y'" in refusal(read, "episode,x,next_x,y,action\n1,0,1,0,go\n", state_columns=["x", "y"])


def test_a_state_that_was_never_left_counts_as_forbidden(read):
    mdp = read(f"{CLEAN}4,b,go,limbo,1\n")
    assert mdp.forbidden == ("crash", "limbo")
    assert "'limbo'" in said(best := sd.solve(mdp))
    assert best.risk == pytest.approx(1 / 2 * (1 / 2 + 1 / 6) + 1 / 2 * 1 / 3)
    assert mdp.replace(target=["home", "limbo"]).forbidden == ("crash",)
    assert "has no actions" in refusal(mdp.replace, target="limbo")
    assert "--forbidden" in refusal(sd.solve, read(CLEAN, forbidden=None), 0.5)


def test_a_named_state_need_not_occur_unless_it_looks_like_a_slip(read):
    assert "'fire', named as forbidden" in said(read(CLEAN, forbidden=["crash", "fire"]))
    assert "Did you mean 'crash'" in refusal(read, CLEAN, forbidden="crashed")
    assert read("episode,state,action,to\n1,s1,go,s2\n", target="s2", forbidden="s3").forbidden == ("s3",)


def test_an_episode_that_is_cut_off_is_no_success(read):
    rows = "1,a,go,a,{}\n2,a,go,home,1,0\n3,a,go,crash,1,0\n"
    going_on = {("a", "go"): (1, {"a": 1 / 3, "home": 1 / 3, "crash": 1 / 3})}
    head = "episode,state,action,next_state"
    assert dynamics(read(f"{head},done,truncated\n" + rows.format("1,1"), target=None, cost=None)) == going_on
    assert dynamics(read(f"{head},done,truncated\n" + rows.format("1,0"))) == going_on
    assert "'terminated'" in refusal(read, f"{head},done,truncated\n" + rows.format("1,0"), target=None)
    ended = f"{head},terminated,truncated\n" + rows.format("1,0")
    assert read(ended).forbidden == ("crash", "done")
    assert read(ended, target=["home", "done"]).target == read(ended, target=None).target == ("home", "done")


def test_a_log_in_which_failures_could_hide_is_refused(read):
    assert "may be a forbidden one" in refusal(read, "episode,state,action,done\n1,a,go,0\n1,b,go,1\n")
    ends = "episode,state,action,next_state,terminated\n1,0,go,5,true\n2,0,go,15,true\n"
    assert "runs end in '5', '15'" in refusal(read, ends, target=None, forbidden="hole")
    assert "once for each" in refusal(read, ends, target=15, forbidden="5,7")
    assert read(ends, target=15, forbidden=7).forbidden == ("5", 7)


def test_an_ending_in_counts_is_no_success_unless_it_is_named(read):
    rows = "a,go,home,5,true\na,go,crash,1,true\na,go,fire,2,true\n"
    for heading in ("done", "terminated"):
        mdp = read(f"state,action,next_state,count,{heading}\n{rows}")
        assert (mdp.target, mdp.forbidden) == (("home",), ("crash", "fire"))


def test_a_last_step_without_an_outcome_fails_unless_it_is_truncated(read):
    text = "episode,state,action,truncated\n1,a,go,0\n1,home,,0\n2,a,go,{}\n"
    assert dynamics(read(text.format(0))) == {("a", "go"): (1, {"home": 0.5, "(not logged)": 0.5})}
    assert dynamics(read(text.format(1))) == {("a", "go"): (1, {"home": 1})}
    reset = "episode,state,action,truncated\n0,b,go,1\n0,a,go,0\n0,b,go,0\n0,home,,0\n"
    assert dynamics(read(reset))["b", "go"] == (1, {"home": 1})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("step,episode,state,action\n0,1,a,go\n1,1,home,\n0,1,a,go\n1,1,crash,\n", "logged twice"),
        ("date,episode,state,action,next_state\n", "is empty"),
        ("step,episode,state,action\n0,1,a,go\n7,1,home,\n", "steps are missing"),
        ("date,episode,state,action\n01/03/2024,1,home,\n01/02/2024,1,a,go\n", "row 2: the 'date' cell"),
        ("day,episode,state,action\n3,1,home,\n2,1,a,go\n", "'day' falls"),
        ("episode,x,y,action,cost\n1,0,0,go,1\n", "--state-column"),
        ("episode,state,action,next_state,dose,next_dose\n1,a,go,home,1,2\n", "--state-column"),
        ("episode,state,action,next_state,frequency\n1,a,go,home,400\n", "may hold counts"),
    ],
)
def test_no_transition_is_made_up(read, text, words):
    assert words in refusal(read, text)


def test_whole_numbers_with_and_without_decimals_are_one_state(read):
    mdp = read("episode,state,action,next_state\n0,0,go,1.0\n0,1,go,2.0\n1,0,go,\n", target=2, forbidden=3)
    assert dynamics(mdp)["1", "go"] == (1, {"2": 1})


def test_a_log_may_go_on_from_a_forbidden_state(read):
    assert dynamics(read(CLEAN, forbidden=["crash", "b"])) == {("a", "go"): ESTIMATE["a", "go"]}
    assert read("episode,state,action,to\n1,a,go,safe\n", target="safe", forbidden="unsafe").target == (
        "safe",
    )


def test_headings_that_leave_the_kind_of_table_open(read):
    with_chances = "episode,state,action,next_state,prob\n1,a,go,home,0.5\n"
    assert "--log" in refusal(read, with_chances)
    assert dict(read(with_chances, log=True).resources) == {}
    assert "may hold counts" in refusal(read, with_chances.replace("prob", "n"))


@pytest.mark.parametrize("start", [None, "cool"])
def test_json_keeps_the_observations(tmp_path, start):
    table = pd.read_csv(CASES / "press-log.csv", nrows=2000).assign(cost=1.0, wear=lambda t: t.index % 3)
    options = {"target": "done", "forbidden": "cracked", "start": start}
    sd.write(mdp := sd.MDP.from_frame(table, **options), path := tmp_path / "m.json")
    answers = [
        sd.safest(model).to_dict() | {"seconds": 0}
        for model in (mdp, sd.read(path), pickle.loads(pickle.dumps(mdp)))
    ]
    assert answers[0] == answers[1] == answers[2]
    by_wear = indexed(sd.read(path, cost="wear")).observations
    assert by_wear.cost.tolist() == table.wear.tolist()


@pytest.mark.parametrize("suffix", ["csv", "drn", "umb"])
def test_other_formats_would_lose_them(read, tmp_path, suffix):
    path = tmp_path / f"copy.{suffix}"
    assert "--trust-estimate" in refusal(sd.write, read(CLEAN), path)
    assert not path.exists()
    sd.write(read(CLEAN), path, trust_estimate=True)
    assert dynamics(sd.read(path, **ENDS if suffix == "csv" else {})) == ESTIMATE


def test_the_stored_model_with_observations_opens():
    mdp = sd.read(STORED / "model-3.json")
    assert (dynamics(mdp), mdp.start) == (ESTIMATE, pytest.approx(START))
    assert indexed(mdp).observations.extent == "5 observed steps in 3 episodes"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"next_state": [0]}, "observations.next_state has 1 entries"),
        ({"state": [0, 1, 0, 0, 9]}, "observations.state[4] is 9"),
        ({"count": [1, 1, -1, 1, 1]}, "observations.count[2] is negative"),
        ({"actions": None}, "observations.actions is null"),
    ],
)
def test_damaged_observations_give_the_path(tmp_path, change, words):
    document = json.loads((STORED / "model-3.json").read_text())
    document["observations"] |= change
    assert words in refusal(sd.read, saved(tmp_path, "m.json", json.dumps(document)))
