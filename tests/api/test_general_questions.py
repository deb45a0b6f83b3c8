"""Measures, horizons, long-run averages and policies with memory, on models that can be solved by hand."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._methods import steps

from support.command_line import safedp
from support.families import many
from support.model_files import STORED, refusal
from support.solving import METHODS, case, close, model, shares, solved_by

QUEUE = sd.read("instance:queue")
DELAY = {"minimize": "average(cost)", "subject_to": "average(power) <= 2"}
CASES = [
    ("ford", {"subject_to": "reach(wet) <= 0.6"}, 6, ["seen"]),
    ("ford", {"subject_to": "reach(wet) == 0.9"}, 3.3, []),
    ("deadline", {"horizon": 3, "subject_to": "reach(target) >= 0.9"}, 3.648, ["step"]),
    ("deadline", {"horizon": 2, "maximize": "reach(target)"}, 0.96, []),
    ("salvage", {"horizon": 6, "max_risk": 0.05}, 12.795504, ["step"]),
    ("park", {"may_run_forever": True, "max_risk": 0.1}, 1.75, []),
    ("fading", {"subject_to": "reach(forbidden) <= 0.15"}, 4.50401252, ["step"]),
    ("fading", {"horizon": 10, "subject_to": "reach(forbidden) <= 0.1"}, 4.999430751, ["step"]),
    ("settle", {"maximize": "average(pay)", "subject_to": "average(rest) >= 0.5"}, 0.5, ["phase"]),
    ("shuttle", {"maximize": "average(a)", "subject_to": "average(b) >= 0.3"}, 0.7, ["phase"]),
    ("two-fates", {"maximize": "average(income)", "subject_to": "reach(ruin) <= 0.1"}, 11 / 6, []),
]


def memory_of(table):
    return [column for column in ("step", "seen", "phase") if column in table]


@pytest.mark.parametrize(("name", "question", "optimum", "memory"), CASES)
def test_every_method_answers_on_its_own(name, question, optimum, memory):
    result = sd.compare(case(name), **question)
    assert (list(result.rows.formulation), result.agree) == (list(METHODS), True)
    assert list(result.rows.status) == ["optimal"] * 4
    assert [*result.rows.objective, *result.rows.bound] == [close(optimum, 1e-6)] * 8


@pytest.mark.parametrize(("name", "question", "optimum", "memory"), CASES)
def test_a_policy_is_saved_read_back_simulated_and_played(name, question, optimum, memory, tmp_path):
    best = sd.solve(mdp := case(name), **question)
    assert (best.status, best.objective, best._notes) == ("optimal", close(optimum), ())
    assert memory_of(best.policy) == memory
    answer = json.loads(json.dumps(best.to_dict()))
    assert (answer["policy"] is None, answer["format"]) == (bool(memory), 2)
    asked = {key: value for key, value in question.items() if key != "max_risk"}
    for policy in (best, best.policy, answer, pickle.loads(pickle.dumps(best))):
        again = sd.evaluate(mdp, policy, **asked)
        assert (again.objective, again.cost, again.constraints.holds.all()) == (
            close(optimum),
            best.cost and close(best.cost),
            True,
        )
    table = again.simulate(3000, confidence=0.9999, max_steps=200).dropna()
    assert ((table.low - 1e-9 <= table.exact) & (table.exact <= table.high + 1e-9)).all()
    assert best.player(0).act(next(iter(mdp.start))) in mdp.actions


def test_measures_in_python():
    best = sd.solve(
        case("three-roads"),
        maximize=sd.total("fuel"),
        subject_to=[sd.reach("forbidden") <= 0.2, sd.total() >= 1],
    )
    # Two thirds fast, which has a risk of 0.3 and uses 6, and one third slow, which has none and uses 3.
    assert (best.objective, best.bound, best.lower_bound) == (close(5), close(5), None)
    assert best.constraints.to_numpy().tolist()[0] == [
        "reach(forbidden)",
        "<=",
        close(0.2),
        0.2,
        close(10),
        True,
    ]
    assert "fuel, maximised" in repr(best)
    assert "two constraints" in refusal(lambda: 0.1 <= sd.reach("wet") <= 0.5)
    assert "<=" in refusal(lambda: sd.average() < 1)


@pytest.mark.parametrize(("limit", "price"), [("== 0.08", 25), ("== 0.15", 25), (">= 0.1", 0)])
def test_the_price_of_an_equation_is_per_unit_raised(limit, price):
    best = sd.solve(case("two-roads"), subject_to=f"reach(forbidden) {limit}")
    assert best.constraints.price.tolist() == [pytest.approx(price)]


@pytest.mark.parametrize("horizon", [None, 3])
def test_limits_of_zero_and_one_are_met_exactly(horizon):
    rare = {"dash": (1, {"E": 1, "U": 1e-30}), "walk": (5, {"E": 1})}
    for limit in ("reach(forbidden) <= 0", "reach(target) >= 1", "reach(target) == 1"):
        best = sd.solve(model({"s": rare}), subject_to=limit, horizon=horizon)
        assert (best.status, best.cost) == ("optimal", 5)
        assert not sd.evaluate(model({"s": rare}), {"s": "dash"}, subject_to=limit).constraints.holds[0]


def test_an_average_of_zero_is_a_question_of_the_graph():
    """The queue overflows far less often than floats can tell, but it does."""
    mdp = sd.read("instance:queue,size=2000")
    assert sd.solve(mdp, minimize="average(cost)", subject_to="average(lost) <= 0").status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_queue_needs_no_memory(method):
    best = sd.solve(QUEUE, **DELAY, method=method)
    assert (best.status, memory_of(best.policy), best.cost) == ("optimal", [], None)
    frequency = best.states.frequency
    assert (frequency.sum(), frequency.to_numpy() @ np.arange(21)) == (close(1), close(best.objective))


def test_a_long_queue_has_the_optimum_of_a_short_one():
    long = sd.solve(sd.read("instance:queue,size=3000"), **DELAY)
    assert (long.status, long.objective) == (
        "optimal",
        close(sd.solve(QUEUE, **DELAY, method="primal").objective),
    )


def test_a_better_class_far_against_the_drift_is_found():
    """It takes about 9^40 steps to get to the end, where it is free to stay."""
    way = {i: {"on": (1, {i + 1: 0.1, max(i - 1, 0): 0.9})} for i in range(40)}
    best = sd.solve(
        model(way | {40: {"stay": (0.5, {40: 1}), "back": (1, {39: 1})}}), minimize="average(cost)"
    )
    assert (best.status, best.objective) == ("optimal", close(0.5))


def test_backward_induction_answers_without_writing_out_the_steps():
    question = {"horizon": 30, "subject_to": ["reach(target) >= 95%", "reach(hazard) <= 10%"]}
    best = solved_by([steps.decomposition], robot := sd.read("instance:robot"), **question)
    assert (best.status, best.notes) == ("optimal", ())
    assert best.cost == close(sd.solve(robot, **question, method="primal").cost)


@pytest.mark.parametrize(
    ("name", "question", "optimum"),
    [
        ("ford", {"subject_to": "reach(wet) <= 0.6"}, 6.9),
        ("settle", {"maximize": "average(pay)", "subject_to": "average(rest) >= 0.5"}, 0),
        ("two-fates", {"maximize": "average(income)", "subject_to": "reach(ruin) <= 0.1"}, 1),
        ("two-roads", {"horizon": 1, "max_risk": 0.1}, 5),
    ],
)
def test_pure_given_the_memory(name, question, optimum):
    best = sd.solve(case(name), **question, deterministic=True)
    assert (best.status, best.objective, set(best.policy.probability)) == (
        "optimal",
        pytest.approx(optimum),
        {1},
    )


def test_a_player_keeps_its_memory():
    player = sd.solve(case("ford"), subject_to="reach(wet) <= 0.5").player()
    assert [player.act(state) for state in ("bank", "water", "island")] == ["wade", "climb", "wade"]
    player.reset()
    assert [player.act(state) for state in ("bank", "island")] == ["wade", "ferry"]
    assert "player" in refusal(sd.solve(case("ford"), subject_to="reach(wet) <= 0.5").act, "bank")


def test_a_policy_with_a_horizon_is_played_in_gymnasium():
    env = pytest.importorskip("gymnasium").make("FrozenLake-v1")
    best = sd.solve(sd.from_gymnasium(env), maximize="reach(target)", horizon=20)
    player, wins = best.player(1), 0
    for episode in range(1000):
        (state, _), ended = env.reset(seed=episode), False
        player.reset()
        for _ in range(20):
            if not ended:
                state, reward, ended, *_ = env.step(player.act(state))
                wins += reward
    assert wins / 1000 == pytest.approx(best.objective, abs=0.05)


def test_terminal_costs_count_in_every_verb():
    mdp = case("two-roads", terminal_cost={"U": 10}).replace(start={"s": 0.5, "U": 0.5})
    best = sd.solve(mdp)
    assert (best.cost, best.lower_bound, sd.evaluate(mdp, best).cost) == (close(6.5),) * 3
    assert list(sd.front(mdp).points.cost) == pytest.approx([7.7, 6.5])
    assert sd.values(mdp).states.value["s"] == close(3)
    assert list(sd.compare(mdp, 0.55).rows.objective[:4]) == [close(7.25)] * 4


@pytest.mark.parametrize(("states", "seed"), [(3, 3), (12, 4)])
def test_a_front_along_a_measure_that_an_equation_holds_has_one_corner(states, seed):
    mdp = many(states, 1, seed, discount=0.999)
    points = sd.front(mdp, subject_to="r0 == 490", along="r0").points
    assert list(points.objective) == [close(sd.solve(mdp, subject_to="r0 == 490").cost)]


def test_a_front_along_a_measure_that_cancels_to_zero_has_one_corner():
    """One step. Wear cancels most cheaply with a sixth of the first action, and the rest of the second."""
    resources = {"fuel": np.array([1e6, 1e-6, 2e6, 1]), "wear": np.array([5e6, -1e6, 5, -2e6])}
    mdp = sd.MDP.from_arrays(
        np.eye(2)[[1] * 4], np.ones(4), pair_state=np.zeros(4, int), resources=resources, target=[1], start=0
    )
    points = sd.front(mdp, minimize="fuel", subject_to="wear == 0", horizon=1, along="wear").points
    assert list(points.objective) == [close(1e6 / 6)]


def test_a_front_along_any_measure():
    front = sd.front(case("three-roads"), along="fuel", max_risk=0.2)
    assert front.points[["limit", "objective"]].to_numpy() == pytest.approx(
        np.array([[1, 8], [2, 3], [4, 2]])
    )
    assert (front.error < 1e-9, front.at(3).cost) == (True, close(2.5))
    assert shares(front.policy(2)) == pytest.approx({("s", "fast"): 0.5, ("s", "mid"): 0.5})
    rising = sd.front(case("shuttle"), maximize="average(a)", along="average(b) >=").points
    assert rising[["limit", "objective"]].to_numpy() == pytest.approx(np.array([[1, 0], [0, 1]]))
    assert "no end" in sd.front(case("park"), maximize="cost", along="reach(forbidden)").message


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (
            {"subject_to": "reach(target) >= 1.0", "budgets": {"fuel": 2, "wear": 99}},
            "reach(target) >= 1 and fuel <= 2",
        ),
        ({"subject_to": ["cost <= 3", "fuel <= 1"]}, "cost <= 8 or fuel <= 2"),
        ({"subject_to": "fuel >= 7"}, "The nearest limit that can be met is fuel >= 6"),
    ],
)
def test_an_infeasible_question_names_its_conflict(question, words):
    best = sd.solve(case("three-roads"), **question)
    assert (best.status, words in best.message, "wear" in best.message) == ("infeasible", True, False)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"subject_to": "reach(wett) <= 0.1"}, "Did you mean 'wet'"),
        ({"minimize": "cots"}, "Did you mean 'cost'"),
        ({"minimize": "wet"}, "reach(wet)"),
        ({"minimize": "avg(cost)"}, "average(...)"),
        ({"subject_to": "cost < 3"}, "<=, >= or =="),
        ({"subject_to": "cost <= much"}, "not a finite number"),
        ({"subject_to": "reach(wet) <= 50"}, "from 0 to 1"),
        ({"minimize": "cost", "maximize": "cost"}, "--maximize"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 10**12}, "1,000,000"),
        ({"horizon": 5, "minimize": "average(cost)"}, "horizon"),
        ({"horizon": 5, "relative": 1}, "--relative"),
        ({"subject_to": "reach(wet) <= 0.6", "max_risk": 0.1, "everywhere": True}, "--everywhere"),
    ],
)
def test_bad_questions(question, words):
    assert words in refusal(sd.solve, case("ford", forbidden="deep", terminal_cost={"deep": 0}), **question)


def test_too_large_a_product_is_refused_before_it_is_built():
    grid = sd.read("instance:grid,width=60")
    assert "over the limit" in refusal(sd.solve, grid, horizon=10**6)
    assert "--method lagrangian" in refusal(sd.solve, grid, horizon=10**4, method="primal")
    assert "discount" in refusal(sd.solve, grid.replace(discount=1 - 1e-9), subject_to="average(cost) <= 0.1")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.drop(index=1), "no rule for state 'water', seen ['wet']"),
        (lambda t: t.assign(seen=[["damp"]] * 5), "unknown set 'damp'"),
        (lambda t: t.assign(seen="wet"), "a list of sets"),
        (lambda t: t.assign(action="swim"), "unknown action 'swim'"),
        (lambda t: t.assign(probability=0.9), "sum to 0.9"),
        (lambda t: t.assign(step=-1), "whole number"),
        (lambda t: t.assign(phase="settled"), "next_phase"),
    ],
)
def test_bad_rules(change, words):
    table = sd.solve(case("ford"), subject_to="reach(wet) <= 0.5").policy
    assert words in refusal(sd.evaluate, case("ford"), change(table).reset_index(drop=True))


def test_a_column_that_only_shares_a_name_with_memory_is_ignored():
    table = pd.DataFrame({"state": ["s"], "action": "fast", "step": 7})
    assert sd.evaluate(case("two-roads"), table).cost == 1


@pytest.mark.parametrize("file", ["answer-rules.json", "policy-rules.csv"])
def test_stored_rules_open(file):
    assert sd.evaluate(case("ford"), STORED / file, minimize="reach(wet)").objective == close(0.6)


def test_the_commands(tmp_path):
    asked = "shuttle.json --maximize average(a) --subject-to 'average(b) >= 0.3'"
    report = safedp(f"solve {asked} --out", tmp_path).words
    assert "average(a) 0.7, maximised" in report
    assert "average(b) 0.3 (at least 0.3, price 1)" in report
    assert "remembers whether it has settled" in report
    answer = safedp(f"evaluate {asked} --json --policy", tmp_path / "policy.csv").json
    assert (answer["objective"], answer["constraints"][0]["holds"]) == (close(0.7), True)
    never = safedp("solve instance:queue").words
    assert all(word in never for word in ("--discount", "--horizon", "average("))


@pytest.mark.parametrize(("discount", "optimum"), [(1, 2), (0.9, 1 / 0.55)])
def test_a_limit_that_does_not_bind_leaves_no_memory(discount, optimum):
    states = {"a": {"on": (1, {"b": 0.5, "E": 0.5}), "off": (3, {"E": 1})}}
    states["b"] = {"on": (1, {"a": 0.5, "E": 0.5}), "off": (3, {"E": 1})}
    best = sd.solve(model(states, sets={"wet": "b"}, discount=discount), subject_to="reach(wet) <= 0.9")
    assert (best.status, best.objective) == ("optimal", close(optimum))
    assert shares(best.policy) == {("a", "on"): 1, ("b", "on"): 1}


def test_what_is_done_after_a_set_is_reached_needs_no_memory():
    states = {"a": {"quit": (0, {"E": 1}), "try": (0, {"b": 0.5, "E": 0.5})}, "b": {"back": (0, {"a": 1})}}
    best = sd.solve(model(states), maximize="reach(b)")
    assert (best.objective, shares(best.policy)) == (close(0.5), {("a", "try"): 1, ("b", "back"): 1})


def test_a_state_that_reads_like_a_set_is_refused():
    mdp = sd.MDP(transitions=np.eye(3)[1:], pair_state=[0, 1], cost=[1, 1], target=2, start=0, sets={"1": 2})
    assert "Rename" in refusal(sd.solve, mdp, subject_to=[sd.reach(1) <= 0, sd.reach("1") >= 1])


def test_a_pure_answer_says_how_it_may_settle():
    best = sd.solve(case("settle"), maximize="average(pay)", deterministic=True)
    assert "keeps in that state" in " ".join(best.notes)


def test_terminal_costs_that_cancel_meet_a_limit_of_zero():
    mdp = model({"s": {"go": (0.1 + 0.2, {"E": 1})}}, terminal_cost={"E": -0.3})
    assert sd.evaluate(mdp, {"s": "go"}, subject_to="cost <= 0").constraints.holds.tolist() == [True]


def test_the_headings_of_rules_may_have_capitals():
    table = pd.read_csv(STORED / "policy-rules.csv").rename(columns=str.upper)
    assert sd.evaluate(case("ford"), table, minimize="reach(wet)").objective == close(0.6)


def test_a_large_policy_is_drawn_by_the_measures_of_its_question():
    pytest.importorskip("matplotlib").use("agg")
    best = sd.solve(sd.read("instance:garnet"), subject_to="reach(forbidden) <= 0.06")
    legend = best.plot().get_legend_handles_labels()[1]
    assert [label.split()[0] for label in legend] == ["cost", "reach(forbidden)"]


@pytest.mark.parametrize("missed", [1e-9 * (1 + k / 7) for k in range(4)])
def test_the_corner_of_a_front_near_certainty_can_be_asked_for(missed):
    mdp = model({"s": {"safe": (5, {"E": 1 - missed, "U": missed}), "fast": (1, {"E": 0.5, "U": 0.5})}})
    curve = sd.front(mdp, along="reach(target) >=")
    best = curve.at(curve.points.limit.max())
    assert (best.status, best.cost) == ("optimal", close(5))
