"""Tails of a total, on models whose answers are worked out by hand.

In `retry.json` a try costs 1 and succeeds with probability 0.3, or 4 and 0.8, or 7 and succeeds surely.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import safedp
from support.model_files import STORED, refusal
from support.readers import optimum_of
from support.solving import CASES

RETRY = sd.read(CASES / "retry.json")
GAMBLE = sd.read(CASES / "by-outcome.csv", target="end")
NEVER_ABOVE_9 = 1 + 0.7 + 0.49 * 7  # two cheap tries, and then the sure one


def table(*rows, **options):
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost"])
    return sd.MDP.from_frame(frame, **{"target": "end", "start": "s", **options})


def retry(cheap, sure):
    return table(
        ("s", "cheap", "s", 0.7, cheap), ("s", "cheap", "end", 0.3, cheap), ("s", "sure", "end", 1, sure)
    )


@pytest.mark.parametrize(
    ("question", "objective"),
    [
        ({"subject_to": "chance(cost > 9) <= 0"}, NEVER_ABOVE_9),
        ({"subject_to": sd.chance("cost", at_least=10) <= 0}, NEVER_ABOVE_9),
        ({"subject_to": "chance(cost <= 9) >= 1"}, NEVER_ABOVE_9),
        ({"subject_to": sd.reach("target", "cost < 10") == 1}, NEVER_ABOVE_9),
        ({"subject_to": "chance(cost > 9) <= 0", "deterministic": True}, NEVER_ABOVE_9),
        ({"subject_to": "chance(cost > 9) <= 0", "method": "dual"}, NEVER_ABOVE_9),
        ({"minimize": "chance(cost > 6)"}, 0.7**2 * 0.2),
        ({"maximize": "reach(target, cost <= 2)"}, 1 - 0.7**2),
        ({"maximize": "reach(target, cost >= 2, cost <= 2)"}, 0.7 * 0.3),
        ({"maximize": "reach(s, cost >= 8)"}, 0.7**8),
        ({"maximize": "chance(cost >= 9)", "horizon": 2}, 0.2),
        ({"minimize": sd.cvar("cost", 1)}, 1 / 0.3),
        ({"minimize": "cvar(cost, 10%)"}, 7),
        # Cheap tries: the value at risk is 2, and the 49% of runs that go on take 1 / 0.3 more.
        ({"minimize": "cvar(cost, 60%)"}, 2 + 0.49 / 0.3 / 0.6),
    ],
    ids=str,
)
def test_optima(question, objective):
    best = sd.solve(RETRY, **question)
    assert (best.status, best.objective) == ("optimal", approx(objective))
    asked = {key: value for key, value in question.items() if key not in ("method", "deterministic")}
    played = sd.evaluate(RETRY, best.policy, **asked)
    assert played.objective == approx(best.objective) and played.constraints.holds.all()


def test_a_tail_counts_each_outcome_and_not_the_mean():
    """The gamble costs 20 one time in ten, and otherwise nothing. Insurance costs 3."""
    assert sd.solve(GAMBLE).cost == approx(2)
    assert sd.solve(GAMBLE, subject_to="chance(cost > 10) <= 5%").cost == approx(2.5)
    assert sd.solve(GAMBLE, minimize="cvar(cost, 20%)").objective == approx(3)
    assert sd.solve(GAMBLE, subject_to="cvar(cost, 20%) <= 6.5").cost == approx(3 - 3.5 / 8.5)


def test_a_terminal_cost_is_in_the_whole_total_but_not_in_the_total_so_far():
    mdp = table(("s", "go", "s", 0.5, 1), ("s", "go", "end", 0.5, 1), terminal_cost={"end": 10, "s": 5})

    def value(measure, **options):
        return sd.solve(mdp, minimize=measure, subject_to="cost <= 99", **options).objective

    assert value("chance(cost > 11)") == approx(0.5)
    assert value("reach(end, cost <= 1)") == approx(0.5)
    assert value("chance(cost > 6)", horizon=1) == approx(0.5)
    assert value("chance(cost >= 6)", horizon=1) == approx(1)
    assert value("cvar(cost, 75%)", horizon=1) == approx((0.5 * 11 + 0.25 * 6) / 0.75)


def test_decimal_amounts_are_added_as_they_were_meant():
    mdp = table(("s", "go", "t", 1, 0.1), ("t", "go", "end", 1, 0.2))
    assert sd.solve(mdp, minimize="chance(cost > 0.3)").objective == 0
    best = sd.solve(retry(0.37, 12.5), subject_to="chance(cost > 13.24) <= 0")
    assert (best.status, best.cost) == ("optimal", approx(0.37 * 1.7 + 0.49 * 12.5))
    assert best.policy.spent_cost.tolist() == [0, 0.37, 0.74]


@pytest.mark.parametrize(
    ("amount", "total"), [(0.166666666666667, 0.5), (0.166666667, 0.5), (np.float32(0.1), 0.3)]
)
def test_amounts_that_lost_digits_are_read_as_they_were_meant(amount, total):
    mdp = table(*((state, "go", after, 1, float(amount)) for state, after in ("st", "tu", ("u", "end"))))
    assert sd.solve(mdp, minimize=sd.chance(above=total)).objective == 0


def test_a_policy_that_lost_digits_is_read_back(tmp_path):
    mdp = retry(1 / 6, 7 / 6)
    best = sd.solve(mdp, subject_to="chance(cost > 1.5) <= 0")
    best.policy.to_csv(tmp_path / "policy.csv", index=False, float_format="%.15g")
    assert sd.evaluate(mdp, tmp_path / "policy.csv").cost == approx(NEVER_ABOVE_9 / 6)


def test_rounded_amounts_give_a_safe_policy_and_a_true_bound(tmp_path):
    """Three cheap tries fit before the sure one. Rounded up to halves, two do; rounded down, five."""
    cheap, sure, limit = math.sqrt(2), math.pi * 2, "chance(cost > 11) <= 0"
    mdp = retry(cheap, sure)

    def cost(tries):
        return cheap * (1 - 0.7**tries) / 0.3 + 0.7**tries * sure

    fine = sd.solve(mdp, subject_to=limit)
    assert (fine.status, fine.cost) == ("optimal", approx(cost(3)))
    coarse = sd.solve(mdp, subject_to=limit, resolution=1)
    assert (coarse.status, coarse.cost, coarse.bound) == ("feasible", approx(cost(2)), approx(cost(5)))
    assert "--resolution" in coarse.message and set(coarse.policy.rounding_cost) == {"up to 1.0"}
    coarse.policy.to_csv(tmp_path / "policy.csv", index=False)
    assert sd.evaluate(mdp, tmp_path / "policy.csv", subject_to=limit).constraints.holds.all()
    assert sd.solve(mdp, subject_to="chance(cost > 6.5) <= 0", resolution=1).status == "unknown"
    assert sd.solve(mdp, subject_to="chance(cost > 5) <= 0", resolution=1).status == "infeasible"
    assert (
        sd.evaluate(mdp, {"s": "sure"}, subject_to="chance(cost > 6.5) <= 0", resolution=1).constraints.holds[
            0
        ]
        is None
    )


def test_a_bound_that_always_holds_is_not_counted():
    rows = [
        ("a", "x", "b", 0.5, 1, 1),
        ("a", "x", "b", 0.5, 2, 1),
        ("b", "y", "a", 1, 1, 1),
        ("b", "z", "E", 1, 1, 1),
    ]
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost", "fuel"])
    mdp, measure = sd.MDP.from_frame(frame, start="a", target="E"), "reach(b, cost >= 2, fuel >= 0)"
    assert sd.evaluate(mdp, sd.solve(mdp, maximize=measure).policy, maximize=measure).objective == 1


def test_a_slack_limit_needs_no_memory():
    best = sd.solve(RETRY, subject_to="cvar(cost, 50%) <= 20")
    assert best.policy.to_dict("records") == [{"state": "s", "action": "cheap", "probability": 1}]
    assert best.constraints.value[0] == approx(2 + 0.49 / 0.3 / 0.5)


def test_a_player_keeps_the_total():
    player = sd.solve(RETRY, subject_to="chance(cost > 9) <= 0").player()
    assert [player.act("s") for _ in range(3)] == ["cheap", "cheap", "sure"]

    first = [("s", "go", "t", 0.5, 0), ("s", "go", "t", 0.5, 5)]
    second = [("t", "gamble", "end", 0.5, 0), ("t", "gamble", "end", 0.5, 4), ("t", "insure", "end", 1, 3)]
    player = sd.solve(table(*first, *second), subject_to="chance(cost > 8) <= 0").player()
    for amount, action in [(0, "gamble"), (5, "insure")]:
        player.reset()
        player.act("s")
        assert "act(state, {'cost': 0})" in refusal(player.act, "t")
        assert player.act("t", {"cost": amount}) == action


def test_distributions():
    found = sd.evaluate(RETRY, {"s": "dear"}).distribution()
    assert found.total[:3].tolist() == [4, 8, 12] and found.probability.sum() == approx(1, abs=1e-12)
    assert found.probability.tolist() == approx(0.8 * 0.2 ** np.arange(len(found)))
    best = sd.solve(RETRY, subject_to="chance(cost > 9) <= 0")
    assert best.distribution().to_numpy() == approx(np.array([[1, 0.3], [2, 0.21], [9, 0.49]]))
    assert "cost: 50% 2, 90% 9" in str(best)
    cut = sd.evaluate(RETRY, {"s": "cheap"}, horizon=2).distribution()
    assert cut.to_numpy() == approx(np.array([[1, 0.3], [2, 0.7]]))

    fates = [("s", "go", "end", 0.5, 1), ("s", "go", "idle", 0.3, 2), ("s", "go", "stuck", 0.2, 3)]
    lasting = sd.evaluate(table(*fates, ("idle", "go", "idle", 1, 0), ("stuck", "go", "stuck", 1, 1)), {})
    assert lasting.distribution().to_numpy() == approx(np.array([[1, 0.5], [2, 0.3], [np.inf, 0.2]]))
    assert lasting.distribution(until="stuck").total.tolist() == [1, 2, 3]


def test_a_simulation_agrees():
    best = sd.solve(RETRY, subject_to="chance(cost > 9) <= 1%")
    limits = ["chance(cost > 9) <= 1%", "reach(target, cost <= 3) >= 0"]
    runs = sd.evaluate(RETRY, best, minimize="cvar(cost, 5%)", subject_to=limits).simulate(confidence=0.999)
    runs = runs.drop("unfinished")
    assert ((runs.low <= runs.exact) & (runs.exact <= runs.high)).all()


def test_the_other_verbs(tmp_path):
    limit = "chance(cost > 10) <= 5%"
    lp = sd.formulate(GAMBLE, subject_to=limit)
    lp.write(tmp_path / "lp.lp")
    assert (lp.solve().cost, optimum_of(tmp_path / "lp.lp")) == approx((2.5, 2.5))
    assert sd.compare(GAMBLE, subject_to=limit).rows.objective.tolist() == approx([2.5] * 4)
    corners = sd.front(GAMBLE, along="chance(cost > 10)").points
    assert corners[["limit", "objective"]].to_numpy() == approx(np.array([[0, 3], [0.1, 2]]))

    def sweep(text):
        return sd.sweep(GAMBLE, subject_to=text, file=tmp_path / "sweep.csv").objective.tolist()

    assert sweep("chance(cost > 10) <= 0,5%") == approx([3, 2.5])
    assert sweep("chance(cost > 20) <= 0,5%") == approx([2, 2])  # the saved rows are of another question
    assert sweep("cvar(cost, 20%) <= 3,10") == approx([3, 2])


def test_the_command_line(tmp_path):
    line = "solve retry.json --subject-to 'chance(cost > 9) <= 0' --distribution cost --json --out"
    answer = safedp(line, tmp_path).json
    assert [rule["spent_cost"] for rule in answer["rules"]] == [0, 1, 2]
    assert answer["distributions"]["cost"]["total"] == [1, 2, 9]
    assert pd.read_csv(tmp_path / "distribution.csv").total.tolist() == [1, 2, 9]
    for path in (tmp_path / "policy.csv", tmp_path / "answer.json", STORED / "answer-spent.json"):
        assert safedp("evaluate retry.json --json --policy", path).json["cost"] == approx(NEVER_ABOVE_9)


def test_the_plot_marks_the_limit():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = sd.solve(RETRY, subject_to="chance(cost > 9) <= 1%").plot_distribution(ax=figure.subplots())
    tail, limit = ax.lines
    assert tail.get_ydata()[list(tail.get_xdata()).index(9)] == approx(0.01) and limit.get_xdata()[0] == 9


@pytest.mark.parametrize(
    ("mdp", "question", "words"),
    [
        (retry(-1, 7), {"minimize": "chance(cost > 9)"}, "negative at state 's', action 'cheap'"),
        (RETRY.replace(discount=0.9), {"minimize": "cvar(cost, 5%)"}, "discounted"),
        (
            RETRY,
            {"minimize": "cvar(cost, 5%)", "subject_to": "cvar(cost, 9%) <= 9"},
            "cvar(cost, 9%) is a second",
        ),
        (RETRY, {"maximize": "cvar(cost, 5%)"}, "only be minimised"),
        (RETRY, {"minimize": "cvar(cost, 5)"}, "at most 1"),
        (RETRY, {"minimize": "chance(cost = 5)"}, "fuel <= 30"),
        (RETRY, {"minimize": "chance(fuel > 5)"}, "unknown measure 'fuel'"),
        (RETRY, {"minimize": "chance(cost > 1e9)"}, "--resolution 2000"),
        (retry(1, math.pi), {"minimize": "chance(cost > 9)", "resolution": 1e-9}, "--resolution 1e-05"),
        (retry(1, math.pi), {"subject_to": "chance(cost > 9) == 0.1"}, "both high and low"),
        (RETRY, {"resolution": 1}, "Leave it out"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(mdp, question, words):
    assert words in refusal(sd.solve, mdp, **question)


def test_what_needs_one_lp_or_known_probabilities_refuses_by_name(tmp_path):
    assert "cvar(cost, 5%) takes an LP for each" in refusal(sd.formulate, RETRY, minimize="cvar(cost, 5%)")
    assert "no single LP" in refusal(sd.compare, retry(1, math.pi), minimize="chance(cost > 9)")
    best = sd.solve(RETRY, minimize="chance(cost > 6)")
    assert "chance(cost > 6)" in refusal(best.certificate, tmp_path / "proof.json")
    counts = (
        pd.read_csv(CASES / "by-outcome.csv").eval("count = 100 * probability").drop(columns="probability")
    )
    estimate, limit = sd.MDP.from_frame(counts, target="end"), "chance(cost > 10) <= 5%"
    assert "--trust-estimate" in refusal(sd.solve, estimate, subject_to=limit)
    assert sd.solve(estimate, subject_to=limit, trust_estimate=True).cost == approx(2.5)


@pytest.mark.parametrize(
    ("text", "objective"),
    [
        ('Pmax=? [F{"cost"}<=2 "target"]', 0.51),
        ('Pmax=? [F^{rew{"cost"}<7, steps<=2} "target"]', 0.3 + 0.7 * 0.8),
        ('Pmax=? [F{"cost"}>1,{"cost"}<3 "target"]', 0.21),
        ('Pmax=? [F{"cost"}[2,3) "target"]', 0.21),
        ('Pmin=? [G{"cost"}<=2 !"target"]', 0.49),
        ('Pmax=? [!"target" U{"cost"}<=1 "target"]', 0.3),
        ('multi(R{"cost"}min=? [C], P>=1 [F{"cost"}<=9 "target"])', NEVER_ABOVE_9),
    ],
)
def test_properties(text, objective):
    best = sd.solve(RETRY, property=text)
    assert (best.status, best.objective) == ("optimal", approx(objective))


def test_the_reward_bounds_of_a_jani_file(tmp_path):
    """Each step adds 2, and leads to x = 1 with probability 1/4. Only the second is within the bounds."""
    pytest.importorskip("stormpy")
    document = json.loads((CASES / "hop.jani").read_text())
    bound = {"exp": "c", "accumulate": ["steps"], "bounds": {"lower": 3, "upper": 6, "upper-exclusive": True}}
    path = {"op": "F", "exp": {"op": "=", "left": "x", "right": 1}, "reward-bounds": [bound]}
    document["properties"][0]["expression"]["values"] = {"op": "Pmax", "exp": path}

    def solve():
        (tmp_path / "m.jani").write_text(json.dumps(document))
        return sd.solve(sd.read(tmp_path / "m.jani"), property="arrive")

    assert solve().objective == approx(0.25)
    document["automata"][0]["edges"][0]["destinations"][0]["assignments"][1]["value"] = 1
    assert "only each action's mean" in refusal(solve)
