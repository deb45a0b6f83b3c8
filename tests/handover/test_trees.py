"""A decision tree meets the limits, and is the policy that its rules say."""

import random
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import safedp_opt as sd
from safedp_opt._reductions.leaking import Leaky

from support.command_line import CASES, safedp
from support.handover_trials import HANDOVER_QUESTIONS, handover_trial
from support.solving import case, model

QUEUE = {"minimize": "average(cost)", "subject_to": "average(power) <= 2"}


def as_printed(simple, variables):
    """The policy that a reader would program from the rules."""

    def policy(state):
        texts = (re.sub(r" = | is ", " == ", text) for text in simple.tree.condition)
        [leaf] = [k for k, text in enumerate(texts) if text == "always" or eval(text, variables(state))]
        return simple.tree.actions[leaf]

    return policy


def test_one_leaf_mixes_two_actions():
    simple = sd.solve(case("two-roads"), 0.1).simplify(3)
    assert simple.tree.to_dict("records") == [
        {"condition": "always", "actions": {"slow": 0.625, "fast": 0.375}, "states": 1, "share": 1}
    ]
    assert simple.status == "optimal" and "simplicity costs  nothing" in str(simple)


def test_the_rules_as_printed_have_the_figures_that_are_reported(tmp_path):
    best = sd.solve(sd.read("instance:maintenance,weeks=12"), 0.02)
    simple = best.simplify(3)
    policy = as_printed(
        simple, lambda state: dict(zip(state.split()[::2], map(int, state.split()[1::2]), strict=True))
    )
    played = sd.evaluate(best.mdp, policy)
    assert (played.cost, played.risk) == approx((simple.cost, simple.risk), rel=1e-10)
    assert simple.status == "feasible" and simple.risk <= 0.02 and simple.bound == best.bound < simple.cost
    assert simple.certificate(tmp_path / "proof.json").status == "feasible"


def test_more_rules_are_never_dearer():
    best = sd.solve(sd.read("instance:queue"), **QUEUE)
    costs = [best.simplify(rules).objective for rules in (1, 2, 3, 4)]
    assert costs == sorted(costs, reverse=True) and costs[-1] < 1.001 * best.objective < costs[1]


def test_it_says_so_if_none_is_found():
    """The first gate needs one action and the second the other, which a single leaf cannot give."""
    gates = {
        "first": {"left": (1, {"second": 1}), "right": (1, {"U": 1})},
        "second": {"left": (1, {"U": 1}), "right": (1, {"E": 1})},
    }
    best = sd.solve(model(gates), 0.5)
    none = best.simplify(1)
    assert none.status == "unknown" and none.tree.empty and none.policy.empty
    assert "No tree of one rule was found" in none.message
    assert none.simplify(2).risk <= 0.5


def test_the_fallbacks_are_printed_in_the_order_in_which_they_are_tried():
    places = {
        "a": {"bike": (1, {"b": 1}), "walk": (9, {"b": 1}), "taxi": (9, {"b": 1}), "bus": (9, {"b": 1})},
        "b": {"bus": (2, {"c": 1}), "taxi": (2, {"c": 1})},
        "c": {"taxi": (3, {"E": 1}), "walk": (3, {"E": 1})},
    }
    simple = sd.solve(model(places)).simplify(1)
    assert simple.policy.action.tolist() == ["bike", "taxi", "walk"]
    assert "take the first that it has of 'walk', 'taxi'." in str(simple)


@pytest.mark.parametrize(
    ("label", "names", "example"),
    [
        ("q1={} q2={}", {"q1", "q2"}, "'q1=0 q2=1', q1 is 0, q2 is 1."),
        ("Cell(x={}, y={})", {"x", "y"}, "'Cell(x=0, y=1)', x is 0, y is 1."),
        ("pump {} pump {}", {"pump", "pump#2"}, "'pump 0 pump 1', pump is 0, pump#2 is 1."),
    ],
)
def test_each_variable_has_a_name_of_its_own_and_an_example(label, names, example):
    cells = [(i, j) for i in range(2) for j in range(2)]
    states = {label.format(i, j): {"a": (i * j, {"E": 1}), "b": (0.5, {"E": 1})} for i, j in cells}
    simple = sd.solve(model(states, start=list(states))).simplify(3)
    assert set(re.findall(r"[a-z][\w#]*", " ".join(simple.tree.condition))) == names | {"and"}
    assert example in str(simple)


def test_variables_go_by_their_names_and_not_by_their_places():
    def rules(labels):
        states = {label: {"a": (k % 2, {"E": 1}), "b": (0.5, {"E": 1})} for k, label in enumerate(labels)}
        return set(sd.solve(model(states, start=list(states))).simplify(2).tree.condition)

    assert rules(["x=0, y=0", "y=0, x=1e-05", "y=1, x=0", "x=1e-05, y=1"]) == {"x <= 0", "x > 0"}
    assert rules(["up=0", "down=1"]) == {"state is 'up=0'", "state is 'down=1'"}
    assert rules(["q=2", "q=full"]) == {"q is '2'", "q is 'full'"}


def test_a_rule_may_test_the_memory():
    simple = sd.solve(case("ford"), subject_to="reach(wet) <= 0.5").simplify(2)
    assert set(simple.tree.condition) == {
        "set 'wet' is 'unseen'",
        "set 'wet' is 'seen'",
    } and simple.cost == approx(6.9)


def test_a_bound_from_every_state_and_an_edited_row_are_kept():
    simple = sd.solve(sd.read("instance:maintenance,weeks=4"), 0.1, everywhere=True, time_limit=1).simplify(3)
    assert sd.evaluate(simple.mdp, simple).worst_risk() <= 0.1 * (1 + 1e-9)
    lp = sd.formulate(case("two-roads"), 0.1)
    lp.model.toll = pyo.Constraint(expr=lp.visits("s", "fast") <= 0.25)
    assert lp.solve().simplify(1).tree.actions[0] == {"slow": 0.75, "fast": 0.25}
    lp = sd.formulate(sd.read("instance:maintenance,weeks=6"), 0.05)
    lp.model.share = pyo.Constraint(expr=lp.visits("week 2 wear 1", "service") == 0.1)
    assert lp.solve().simplify(2).constraints.value.iloc[-1] == approx(0.1, rel=1e-9)


def test_added_rows_that_do_not_bind_the_optimum_bind_the_tree():
    """The optimum takes b in s0 alone. One rule would take it everywhere, but for the 24 caps."""
    states = {f"s{k}": {"a": (1 if k else 100, {"E": 1}), "b": (2, {"E": 1})} for k in range(25)}
    lp = sd.formulate(model(states, start=list(states)))
    lp.model.caps = pyo.Constraint(list(states)[1:], rule=lambda _, state: lp.visits(state, "b") <= 0.5 / 25)
    assert lp.solve().simplify(1).tree.actions[0] == {"a": 0.5, "b": 0.5}
    lp.model.spare = pyo.Var(bounds=(0, 1))
    lp.model.soft = pyo.Constraint(expr=lp.visits("s0", "b") <= lp.model.spare)
    with pytest.raises(sd.ModelError, match="conditions that only it can check"):
        lp.solve().simplify(1)


@pytest.mark.parametrize(
    ("best", "words"),
    [
        (lambda: sd.solve(case("two-roads"), 0.01), "there is no policy"),
        (lambda: sd.solve(case("two-roads"), relative=0.1), "--relative"),
        (lambda: sd.solve(case("roads-intervals"), 0.1), "with intervals"),
        (lambda: sd.solve(case("two-roads"), minimize="cvar(cost, 0.5)"), "cvar"),
        (
            lambda: sd.safest(sd.read(CASES / "press-log.csv", target="done", forbidden="cracked")),
            "would not have its guarantee",
        ),
    ],
)
def test_refusals(best, words):
    with pytest.raises(sd.ModelError, match=words):
        best().simplify(2)


@pytest.mark.parametrize(
    ("source", "question"),
    [
        ("instance:queue,size=4", QUEUE),
        (
            "instance:robot",
            {"horizon": 14, "subject_to": "reach(hazard) <= 0.3", "maximize": "reach(target)"},
        ),
    ],
)
def test_the_gradient_is_that_of_the_totals(source, question):
    best = sd.solve(sd.read(source), **question)
    leaky = Leaky.of(best._question)
    policy = leaky.apply(best._checked)
    assert leaky.totals(policy).from_start[:-1] == approx(
        [best._checked.objective, *best._checked.usage], rel=1e-6
    )
    uniform = 1 / np.diff(leaky.process.first)[leaky.process.owner]
    low, middle, high = (leaky.totals(policy + share * (uniform - policy)) for share in (0.099, 0.1, 0.101))
    slopes = (high.from_start - low.from_start) / 0.002
    assert middle.gradient @ (uniform - policy) == approx(slopes, rel=1e-3, abs=1e-6)


def test_the_command_prints_and_writes_the_rules(tmp_path):
    ran = safedp("solve two-roads.json --max-risk 0.1 --rules 2 --out", tmp_path)
    assert "always 'slow' (0.625) or 'fast' (0.375)" in ran.out
    assert pd.read_csv(tmp_path / "tree.csv").condition.tolist() == ["always"]
    assert safedp("safest two-roads.json --rules 1 --json").json["tree"][0]["actions"] == {"slow": 1}
    assert "whole number from 1 to 100" in safedp("solve two-roads.json --rules 0").err


@pytest.mark.trials
@pytest.mark.parametrize("seed", range(6 * len(HANDOVER_QUESTIONS)))
def test_trees_modules_and_shields_agree_with_the_oracle(seed):
    status = handover_trial(random.Random(seed), HANDOVER_QUESTIONS[seed % len(HANDOVER_QUESTIONS)])
    assert status in set(sd.Status)
