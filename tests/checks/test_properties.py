"""Seeded property tests: agreement with the rational oracle, and changes that must change no answer.

The counts are small, since differential.py puts the same trials to thousands of models.
"""

import copy
import math
import random
from fractions import Fraction

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import safedp_opt as sd

from support.general_trials import GENERAL_QUESTIONS, general_trial
from support.hostile import as_mdp, edgy_limit, hostile_model
from support.judging import QUESTIONS, trial
from support.oracle import Oracle
from support.solving import INSTALLED, METHODS

pytestmark = pytest.mark.trials
RANDOM = st.randoms(use_true_random=True)


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.parametrize("question", QUESTIONS)
@seeded(12)
@given(rng=RANDOM)
def test_ordinary_models_are_settled_and_right(question, rng):
    status = trial(rng, question, extreme=False)
    # A row of a comparison, and a row with the user's own variable, have no fallback.
    assert question in ("nonconvex", "compare", "edited") or status in ("optimal", "infeasible", "unbounded")


@pytest.mark.parametrize("question", QUESTIONS)
@seeded(10)
@given(rng=RANDOM)
def test_extreme_models_get_no_wrong_answer(question, rng):
    assert trial(rng, question, INSTALLED) in set(sd.Status)


@pytest.mark.parametrize("question", QUESTIONS)
@seeded(2)
@given(rng=RANDOM)
def test_padded_models_get_no_wrong_answer(question, rng):
    assert trial(rng, question, pad=True) in set(sd.Status)


def same(a, b, scale=1):
    assert a.status == b.status
    if a.cost is not None:
        assert math.isclose(a.cost * scale, b.cost, rel_tol=2e-7, abs_tol=1e-12 * scale)


@seeded(15)
@given(rng=RANDOM)
def test_the_routes_to_relative_safety_agree(rng):
    mdp, ratio = as_mdp(hostile_model(rng, extreme=False)), rng.choice([0, 0.25, 1, 3])
    first, *others = (sd.solve(mdp, relative=ratio, method=method) for method in METHODS)
    for other in others:
        same(first, other)


def renamed_and_reordered(rng, model):
    name = {state: f"{rng.random():.6f}" for state in [*model["states"], "E", "U"]}

    def shuffled(items):
        return dict(rng.sample(items, len(items)))

    def renamed(by_state):
        return {name[state]: value for state, value in by_state.items()}

    states = [
        (
            state,
            shuffled(
                [
                    (label + "'", {**action, "next": renamed(action["next"])})
                    for label, action in actions.items()
                ]
            ),
        )
        for state, actions in model["states"].items()
    ]
    ends = {"target": [name["E"]], "forbidden": [name["U"]]}
    return {**model, **ends, "start": renamed(model["start"]), "states": renamed(shuffled(states))}, 1


def costs_scaled(rng, model):
    scale = Fraction(10) ** rng.choice([-12, -3, 5, 15]) * rng.choice([1, 3])
    for actions in model["states"].values():
        for action in actions.values():
            action["cost"] *= scale
    return model, float(scale)


def with_unreachable_states(rng, model):
    free = {"fuel": 0, "wear": 0}
    model["states"]["island"] = {
        "spin": {"cost": -1, "next": {"island": 1}, "resources": free},
        "join": {"cost": 0, "next": {"s0": 1}, "resources": free},
    }
    model["states"]["pit"] = {"stay": {"cost": 0, "next": {"pit": 1}, "resources": free}}
    return model, 1


def with_dominated_actions(rng, model):
    for actions in model["states"].values():
        action = rng.choice(list(actions.values()))
        actions["worse"] = {**action, "cost": action["cost"] + rng.choice([0, 1])}
    return model, 1


@pytest.mark.parametrize(
    "change", [renamed_and_reordered, costs_scaled, with_unreachable_states, with_dominated_actions]
)
@seeded(15)
@given(rng=RANDOM)
def test_a_change_of_form_changes_no_answer(change, rng):
    model = hostile_model(rng, extreme=False)
    question = {
        "max_risk": float(edgy_limit(rng, Oracle(model), "risk")),
        **rng.choice([{"deterministic": True}, *({"method": m} for m in METHODS)]),
    }
    changed, scale = change(rng, copy.deepcopy(model))
    same(sd.solve(as_mdp(model), **question), sd.solve(as_mdp(changed), **question), scale)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".drn"])
@seeded(10)
@given(rng=RANDOM)
def test_a_round_trip_through_a_file_changes_no_answer(suffix, tmp_path_factory, rng):
    model = hostile_model(rng)
    model["states"]["s0"]["end"] = {
        "cost": 9,
        "next": {"E": 0.5, "U": 0.5},
        "resources": {"fuel": 0, "wear": 0},
    }
    mdp, path = as_mdp({**model, "start": {"s0": 1}}), tmp_path_factory.mktemp("trip") / f"model{suffix}"
    sd.write(mdp, path)
    lost = {".json": {}, ".csv": {"target": "E", "forbidden": "U", "start": "s0"}, ".drn": {}}[suffix]
    question = {"max_risk": rng.choice([0, 0.2, 0.5]), "budgets": {"fuel": rng.choice([2, 50])}}
    same(sd.solve(mdp, **question), sd.solve(sd.read(path, discount=mdp.discount, **lost), **question))


@pytest.mark.parametrize("question", GENERAL_QUESTIONS)
@pytest.mark.parametrize(("examples", "pad"), [(10, False), (2, True)])
def test_general_questions_get_no_wrong_answer(question, examples, pad):
    statuses = [general_trial(random.Random(seed), question, pad=pad) for seed in range(examples)]
    assert sum(status in ("optimal", "infeasible", "unbounded") for status in statuses) >= examples // 2
