"""`evaluate` takes a function of the state as the policy."""

import itertools

import pytest
from pytest import approx

import safedp_opt as sd

from support.handover_trials import exported
from support.solving import case, model


def test_it_returns_an_action_or_a_distribution():
    roads = case("two-roads")
    assert sd.evaluate(roads, lambda state: "slow").cost == approx(5)
    assert sd.evaluate(roads, lambda state: {"fast": 0.25, "slow": 0.75}).risk == approx(0.08)


def test_a_bound_on_the_risk_is_tested():
    roads = case("two-roads")
    assert [
        sd.evaluate(roads, {"s": road}, max_risk="4%").constraints.holds[0] for road in ("slow", "fast")
    ] == [True, False]
    late = model({"a": {"on": (1, {"b": 1})}, "b": {"on": (1, {"U": 1})}}, discount=0.25)
    risks = [
        sd.evaluate(late, {}, max_risk=0.5, discounted_risk=x).constraints.value[0] for x in (False, True)
    ]
    assert risks == approx([1, 0.25])


def test_it_is_not_asked_where_there_is_no_choice():
    queue, question = sd.read("instance:queue,size=1"), {"minimize": "average(power)"}
    # With the one place taken, 0.85 × 0.6 of the steps free it; when it is free, 0.4 fill it.
    assert sd.evaluate(queue, lambda jobs: "fast", **question).objective == approx(6 * 0.4 / 0.91)


def test_the_act_of_a_solution_stands_for_its_whole_policy():
    best = sd.solve(case("two-roads"), 0.1)
    assert sd.evaluate(best.mdp, best.act).cost == approx(3.5)


def test_a_function_that_draws_or_remembers_is_refused():
    best, turns = sd.solve(case("two-roads"), 0.1), itertools.cycle(["slow"] * 50 + ["fast"])
    for policy in (lambda state: next(turns), best.player().act, exported(best)["Policy"]().act):
        with pytest.raises(sd.ModelError, match="must depend on the state alone"):
            sd.evaluate(best.mdp, policy)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda state: "slwo", "state 's'.*'slwo'"),
        (lambda state: None, "state 's'.*'None'"),
        (lambda state: [0.5, 0.5], "state 's'.*gave a list"),
        (lambda state: {"fast": 0.5}, "sum to 0.5"),
        (lambda state, step: "slow", "failed in state 's', with TypeError"),
    ],
)
def test_a_fault_names_the_state(policy, words):
    with pytest.raises(sd.ModelError, match=words):
        sd.evaluate(case("two-roads"), policy)
