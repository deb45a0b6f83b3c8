"""What PRISM and JANI sources bring beside their transitions: variables, definitions and rewards."""

import json

import pytest

import safedp_opt as sd
from safedp_opt._files.storm_process import run_storm
from safedp_opt._model.mdp import indexed
from safedp_opt._model.origin import Source

from support.model_files import CASES, public_models, refusal, saved

pytest.importorskip("stormpy")

LIFT = """mdp
const int N; const double p = 0.8;
formula high = level > N - 2;
module lift
  level : [-1..N] init N; open : bool;
  [one] level > 0 -> (level' = level - 1);
  [end] level = 0 -> (open' = true);
endmodule
label "out_of_bounds" = level = 0;
// rewards
rewards // "not a name"
  [one] true : 1;
endrewards
rewards "none" [end] false : 1; endrewards
rewards level > 0 : 7; endrewards
"""


def amounts(mdp):
    return {name: values.tolist() for name, values in indexed(mdp).amounts.items()}


def test_a_prism_source(tmp_path):
    mdp = sd.read(saved(tmp_path, "m.prism", LIFT), constants={"N": 2})
    origin = indexed(mdp).origin
    assert {name: values.tolist() for name, values in origin.variables.items()} == {
        "level": [2, 1, 0, 0],
        "open": [False, False, False, True],
    }
    assert origin.source.definitions == {"N": "2", "p": "4/5", "high": "(level > (2 - 2))"}
    assert origin.source.reward_order == ("rew0", "none", "rew2")
    assert amounts(mdp) == {"rew0": [1, 1, 0, 0], "none": [0, 0, 0, 0], "rew2": [7, 7, 0, 0]}
    assert mdp.sets["out_of_bounds"] == (2, 3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("[one] level > 0", "[one] true", "out of its range"), ("level - 1", "true", "in mine.nm, line 6")],
)
def test_refusals(tmp_path, old, new, words):
    assert words in refusal(sd.read, saved(tmp_path, "mine.nm", LIFT.replace(old, new)), constants={"N": 2})


def test_a_script_gets_its_job_and_its_failure_is_reported(tmp_path):
    lines = ["import os", "def main(job):", " if job['request']: raise ValueError('in\\n' + job['path'])"]
    script = saved(tmp_path, "script.py", "\n".join([*lines, " os._exit(3)"]))
    with run_storm(script, Source("jani", "{}", name="mine.jani"), True) as (report, folder):
        assert (report, folder.exists()) == ({"error": "in mine.jani"}, True)
    assert not folder.exists()
    assert "status 3" in refusal(run_storm(script, None).__enter__)


def hop(folder, *uses, **changes):
    """The reward c is 2 on the edge, and 1 in each state."""
    document = json.loads((CASES / "hop.jani").read_bytes())
    (model,) = document["properties"]
    document["properties"] = []
    for k, (reward, accumulate) in enumerate(uses):
        values = model["expression"]["values"] | {"exp": reward, "accumulate": accumulate}
        document["properties"].append(
            {"name": f"p{k}", "expression": model["expression"] | {"values": values}}
        )
    document["features"] = ["state-exit-rewards", "arrays"]
    document["variables"] += changes.pop("variables", [])
    return saved(folder, "m.jani", json.dumps(document | changes))


@pytest.mark.parametrize(("accumulate", "cost"), [(["steps"], 2), (["exit"], 1), (["steps", "exit"], 3)])
def test_a_jani_reward_means_what_the_properties_accumulate(tmp_path, accumulate, cost):
    mdp = sd.read(hop(tmp_path, ("c", accumulate)), target=1)
    assert (mdp.actions, mdp.cost.tolist()) == (("go [now]",), [cost])
    assert amounts(mdp) == {"c": [cost], "c_steps": [2], "c_exit": [1]}
    assert "'c_steps'" in mdp.notes[0]


def test_a_jani_reward_that_the_properties_do_not_settle(tmp_path):
    message = refusal(sd.read, hop(tmp_path, ("c", ["steps"]), ("c", ["exit"])), cost="c")
    assert all(word in message for word in ("'c_steps'", "'c_exit'", "--cost"))


def test_jani_expressions_arrays_and_constants(tmp_path):
    digit = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 9}
    row = {"name": "row", "type": {"kind": "array", "base": digit}}
    path = hop(
        tmp_path,
        ({"op": "*", "left": "K", "right": "c"}, ["steps"]),
        ("x", ["steps"]),
        constants=[
            {"name": "K", "type": "int"},
            {"name": "half", "type": "real", "value": {"op": "/", "left": "K", "right": 2}},
        ],
        variables=[row | {"initial-value": {"op": "av", "elements": [4, 5]}}],
    )
    mdp = sd.read(path, constants={"K": 5}, target=1)
    origin, found = indexed(mdp).origin, amounts(mdp)
    parts = {
        reward: {kind: found[name] for kind, name in names.items()}
        for reward, names in origin.source.reward_parts.items()
    }
    assert parts == {
        "c": {"steps": [2], "exit": [1]},
        "(K * c)": {"steps": [10], "exit": [5]},
        "x": {"steps": [0.25], "exit": [0]},
    }
    assert (found["(K * c)"], "c" in found) == ([10], False)
    assert origin.describe(1) == "x=1, row_at_0=4, row_at_1=5"
    assert origin.source.definitions == {"K": "5", "half": "(K / 2)", "c": "1.0"}


@pytest.mark.parametrize(
    ("name", "constants", "states", "label"),
    [("firewire_abst", {"delay": 3}, 611, "done"), ("beb.3-4", {"N": 3}, 4660, "init")],
)
def test_public_jani_files(name, constants, states, label):
    mdp = sd.read(public_models() / "jani" / f"{name}.jani", constants=constants)
    assert (len(mdp.states), bool(mdp.sets[label])) == (states, True)
