"""An exported policy runs alone, and does what the policy does."""

import enum
import json
import subprocess
import sys
from collections import namedtuple
from dataclasses import dataclass

import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import CASES, chain_model, safedp
from support.handover_trials import exported
from support.solving import case, model

CODE = [
    '"""); raise SystemExit("',
    "'''",
    "\\",
    "a\nimport os",
    "# The end of the data.\n",
    "\u202e",
    "東京",
    "7",
]


def one_choice(state, actions=("go", "stay")):
    def moves(_):
        return {action: {"cost": k + 1, "next": {"end": 1}} for k, action in enumerate(actions)}

    return sd.solve(sd.MDP.from_function([state], moves, target="end"))


def test_it_needs_nothing_but_the_standard_library(tmp_path):
    sd.solve(case("ford"), subject_to="reach(wet) <= 0.5").export(tmp_path / "policy.py")
    script = (
        "import runpy; policy = runpy.run_path('policy.py')['Policy'](seed=0)\n"
        "print(*map(policy.act, ['bank', 'water', 'island'])); policy.reset()\n"
        "print(*map(policy.act, ['bank', 'island']))"
    )
    printed = subprocess.check_output([sys.executable, "-I", "-S", "-c", script], cwd=tmp_path, text=True)
    assert printed.splitlines() == ["wade climb wade", "wade ferry"]


def test_it_draws_with_the_policys_probabilities_and_repeats_with_a_seed():
    kind = exported(sd.solve(case("two-roads"), 0.1))["Policy"]
    first, again = ([policy.act("s") for _ in range(4000)] for policy in (kind(seed=1), kind(seed=1)))
    assert first == again and first.count("fast") / 4000 == approx(0.375, abs=0.03)


def test_names_stay_data(tmp_path):
    best = sd.solve(sd.read(chain_model(tmp_path, CODE)), 0)
    for result in (best, best.simplify(len(CODE))):
        assert list(map(exported(result)["Policy"]().act, CODE)) == CODE


class Sly(str):
    def __repr__(self):
        return "1 / 0"


@dataclass(frozen=True)
class Place:
    x: int


Speed = enum.IntEnum("Speed", "SLOW FAST")


@pytest.mark.parametrize(
    "state",
    [
        Sly("a"),
        Place(3),
        Speed.FAST,
        namedtuple("Cell", "x y")(1, 2),
        (Place(1),),
        frozenset("ab"),
        b"\0",
        1e999,
    ],
    ids=lambda state: type(state).__name__,
)
def test_a_state_is_found_by_its_own_label(state):
    assert exported(one_choice(state, list(Speed)))["Policy"]().act(state) == Speed.SLOW


def test_names_that_would_become_one_are_refused(tmp_path):
    with pytest.raises(sd.ModelError, match=r"two actions would both be exported as 'Place\(x=1\)'"):
        one_choice("s", [Place(1), "Place(x=1)"]).export(tmp_path / "policy.py")
    assert not list(tmp_path.iterdir())


def test_a_state_is_found_by_its_variables():
    best = sd.solve(lift := sd.read(CASES / "lift.umb", target="level=3"))
    policy, row = exported(best)["Policy"](), best.policy.iloc[0]
    assert policy.act(row[list(lift.variables.columns)].to_dict()) == row.action
    with pytest.raises(ValueError, match="lacks the variables"):
        policy.act({})


def test_it_refuses_what_the_policy_does_not_cover():
    policy = exported(sd.solve(model({"a": {"on": (1, {"a": 1})}}), horizon=2))["Policy"]()
    for state in ("E", "b", {"x": 1}):
        with pytest.raises(ValueError, match=r"no action for the state .* as in 'a'"):
            policy.act(state)
    assert [policy.act("a"), policy.act("a")] == ["on", "on"]
    with pytest.raises(ValueError, match="horizon of 2 steps"):
        policy.act("a")


def test_a_given_policy_and_one_from_observations_are_exported():
    assert exported(sd.evaluate(case("two-roads"), {"s": "slow"}))["Policy"]().act("s") == "slow"
    for best in (
        sd.solve(case("roads-intervals"), 0.1),
        sd.safest(sd.read(CASES / "press-log.csv", target="done", forbidden="cracked")),
    ):
        rules = {(s, a): p for rule in exported(best)["RULES"] for s in rule.states for a, p in rule.actions}
        assert rules == approx(best.policy.set_index(["state", "action"]).probability.to_dict())


def test_the_command_writes_only_a_module_and_only_of_a_policy(tmp_path):
    path = tmp_path / "policy.py"
    ran = safedp("solve two-roads.json --max-risk 0.1 --json --export", path)
    assert (ran.status, ran.json["export"]) == (0, str(path))
    written = path.read_text()
    ran = safedp("solve two-roads.json --max-risk 0.01 --export", path)
    assert ran.status == 1 and "nothing was exported" in ran.words and "older file" in ran.words
    assert path.read_text() == written
    (other := tmp_path / "model.json").write_text("{}")
    ran = safedp("safest two-roads.json --export", other)
    assert ran.status == 2 and "ending .py" in ran.err and json.loads(other.read_text()) == {}
    assert safedp("evaluate five-states.json --policy policy-mixed.json --export", path).status == 0
    assert "Evaluation(" in path.read_text()
    assert "Give the policy.csv" in safedp("evaluate five-states.json --policy", path).err
