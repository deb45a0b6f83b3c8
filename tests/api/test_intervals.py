"""Questions on interval models. Every expected value is worked out by hand."""

import json
from pathlib import Path
from unittest.mock import patch

import pytest
from pytest import approx

import safedp_opt as sd
from safedp_opt._markov.deadline import Inaccurate

from support.interval_trials import rule_of_thumb

CASES = Path(__file__).parents[1] / "cases"
FAST = 0.018 / 0.218
"""In two-natures.json, the share q of the fast road with (0.03 + 0.27 q) / (0.48 + 0.52 q) = 0.1."""
NATURES = (2.5 - 1.5 * FAST) / (0.46 + 0.54 * FAST)


def case(name, **options):
    return sd.read(CASES / f"{name}.json", **options)


def built(states, **options):
    def successors(state):
        return {action: {"cost": cost, "next": moves} for action, (cost, moves) in states[state].items()}

    return sd.MDP.from_function("s", successors, target="E", **options)


@pytest.mark.parametrize("margin", [{"margin": 0.02}, {"relative_margin": "25%"}])
def test_a_margin_costs_what_the_worst_risks_say(margin):
    best = sd.solve(case("two-roads", **margin), 0.1)
    assert (best.status, best.cost, best.risk) == ("optimal", approx(4), approx(0.1))


def test_each_measure_has_its_own_worst_model():
    best = sd.solve(case("two-natures"), 0.1)
    assert (best.status, best.cost) == ("feasible", approx(NATURES)) and best.bound < best.cost
    risky, dear = (sd.evaluate(best.worst_model(m), best.policy) for m in ("reach(forbidden)", "cost"))
    assert (risky.risk, dear.cost) == (approx(0.1), approx(NATURES))
    assert risky.cost < dear.cost and dear.risk < risky.risk
    nominal = best.to_dict()["nominal"]
    assert best.critical_transitions()["effect"].sum() == approx(0.1 - nominal["risk"])
    assert best.critical_transitions("cost")["effect"].sum() == approx(NATURES - nominal["cost"])
    assert "worst case" in str(best) and "What matters most to risk" in str(best)


def test_the_best_case_has_one_model_for_all():
    best = sd.solve(case("roads-intervals"), 0.1, best_case=True)
    assert (best.status, best.cost) == ("optimal", approx(5 - 4 * 0.08 / 0.13))
    assert sd.evaluate(best.worst_model(), best.policy).risk == approx(0.1)


def test_an_unreachable_limit_names_the_nearest():
    best = sd.solve(case("roads-intervals"), 0.05)
    assert (best.status, best.least_risk) == ("infeasible", approx(0.06)) and "0.06" in best.message


def test_an_action_that_may_stick_is_of_no_use():
    mdp = case("may-stick")
    assert sd.solve(mdp).cost == approx(6)
    pushing = sd.evaluate(mdp, {"s": "push"})
    assert (pushing.stops, pushing.cost, pushing.success) == (False, None, 0)
    assert sd.solve(mdp, best_case=True).cost == approx(1 / 0.9)


def test_upper_ends_that_add_up_to_one_in_decimals_let_nature_cut():
    loop = {"go": (1, {"s": (0, 0.3), "t": (0, 0.7), "E": (0, 0.5)})}
    assert sd.solve(built({"s": loop, "t": loop})).status == "infeasible"


def test_rare_outcomes_keep_their_digits():
    assert sd.safest(case("slow-interval")).risk == approx(2 / 3, rel=1e-12)
    rare = built({"s": {"go": (1, {"E": (1 - 3e-12, 1), "U": (1e-12, 5e-12)})}}, forbidden="U")
    assert sd.safest(rare).risk == approx(3e-12, rel=1e-12, abs=0)


def test_terminal_costs_steer_nature():
    mdp = case("roads-intervals", terminal_cost={"U": 20})
    assert sd.solve(mdp).cost == approx(1 + 0.25 * 20)
    assert sd.solve(mdp.replace(discount=0.5)).cost == approx(1 + 0.5 * 0.25 * 20)


def test_a_lower_limit_and_a_set_that_can_be_left():
    states = {
        "s": {"wade": (1, {"w": (0.2, 0.6), "E": (0.4, 0.8)}), "bridge": (4, {"E": 1})},
        "w": {"on": (0, {"E": 1})},
    }
    mdp = built(states, sets={"wet": "w"})
    assert sd.solve(mdp, subject_to="reach(wet) <= 0.3").cost == approx(2.5)
    assert sd.solve(mdp, maximize="cost", subject_to="reach(wet) >= 0.1").objective == approx(2.5)


def test_beside_a_discount_the_plain_risk_is_bounded():
    mdp = case("two-natures", discount=0.8)
    best = sd.solve(mdp, 0.1)
    played = sd.evaluate(mdp, best.policy)
    assert (played.cost, played.risk) == (approx(best.cost), approx(best.risk)) and best.risk <= 0.1 + 1e-11
    assert best.bound <= best.cost <= rule_of_thumb(mdp, 0.1) * (1 + 1e-6)


@pytest.mark.parametrize("margin", [{"relative_margin": 0.2}, {"margin": 0.06}])
def test_the_policy_is_no_dearer_than_the_rule_of_thumb(margin):
    grid = sd.read("instance:grid,width=6", **margin)
    best = sd.solve(grid, 0.2)
    assert best.bound <= best.cost <= rule_of_thumb(grid, 0.2) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("senses", "value"),
    [("max", 0.94), ("maxmin", 0.94), ("maxmax", 0.98), ("minmax", 0.85), ("minmin", 0.75)],
)
def test_a_propertys_second_sense_is_natures(senses, value):
    best = sd.solve(case("roads-intervals"), property=f'P{senses}=? [F "target"]')
    assert (best.status, best.objective) == ("optimal", approx(value))


def test_the_largest_margin():
    slow, fast = (sd.evaluate(case("two-roads"), {"s": action}) for action in ("slow", "fast"))
    assert (slow.largest_margin(0.1), slow.largest_margin(0.1, relative=True)) == (0.06, 1.5)
    assert (fast.largest_margin(0.1), fast.largest_margin(1)) == (None, 1)


def test_a_sweep_over_margins_resumes_each_on_its_own(tmp_path):
    options = {"file": tmp_path / "rows.csv", "progress": False}
    assert sd.sweep(case("two-roads"), 0.1, margin=[0, 0.02], **options)["cost"].tolist() == approx([3.5, 4])
    table = sd.sweep(case("two-roads"), 0.1, margin=[0.02, 0.04], **options)
    assert (table["margin"].tolist(), table["cost"].tolist()) == ([0.02, 0.04], approx([4, 4.5]))
    assert sd.sweep(case("two-roads", margin=0.04), 0.1, **options)["cost"].tolist() == approx([4.5])


def test_a_global_solver_closes_the_gap():
    pytest.importorskip("pyscipopt")
    rows = sd.compare(case("two-natures"), 0.1, solver="scip").rows
    assert rows["status"].tolist() == ["feasible", "optimal"]
    assert rows["objective"].tolist() == approx([NATURES] * 2)


def test_a_certificate_holds_only_for_its_intervals(tmp_path):
    mdp, path = case("two-roads", margin=0.02), tmp_path / "proof.json"
    assert sd.solve(mdp, 0.1).certificate(path).status == "optimal"
    assert "c + Q B <= B" in sd.verify(case("two-roads", margin=0.03), path).message
    assert "nature has no distribution" in sd.verify(case("two-roads", margin=0.01), path).message
    sd.solve(case("two-roads"), 0.1).certificate(path)
    assert not sd.verify(mdp, path)


def test_a_certificate_cannot_pass_a_policy_that_may_stick(tmp_path):
    sd.solve(mdp := case("may-stick")).certificate(path := tmp_path / "proof.json")
    forged = json.loads(path.read_text())
    forged["policy"] = {"choices": {"s": [["push", "1"]]}, "N": {"s": "1e30"}, "B": [{"s": "6"}]}
    path.write_text(json.dumps(forged))
    assert "1 + Q N <= N" in sd.verify(mdp, path).message


@pytest.mark.parametrize(
    "call",
    [
        lambda m: sd.solve(m, minimize="average(cost)"),
        lambda m: sd.solve(m, subject_to="chance(cost > 3) <= 0.5"),
        lambda m: sd.solve(m, subject_to="cost == 3"),
        lambda m: sd.solve(m, 0.1, deterministic=True),
        lambda m: sd.solve(m, 0.1, everywhere=True),
        lambda m: sd.solve(m, relative=0.1),
        lambda m: sd.solve(m, 0.1, method="primal"),
        lambda m: sd.solve(m, 0.1).action_values,
        lambda m: sd.solve(m, 0.1).distribution("cost"),
        lambda m: sd.evaluate(m, {"s": "slow"}).simulate(),
        lambda m: sd.evaluate(m, {"s": "slow"}).worst_risk(),
        lambda m: sd.values(m, 0.1),
        sd.front,
        lambda m: sd.formulate(m, 0.1),
        lambda m: sd.safe_policies(m, 0.1),
        lambda m: sd.bellman_iterates(m, 2),
    ],
)
def test_nothing_falls_back_on_the_nominal_model(call):
    with pytest.raises(sd.ModelError, match="not available on a model with intervals"):
        call(case("roads-intervals"))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"margin": -0.1}, "from 0 to 1"), ({"margin": 0.1, "relative_margin": 0.1}, "only one")],
)
def test_bad_margins(options, message):
    with pytest.raises(sd.ModelError, match=message):
        case("two-roads", **options)


def test_a_step_limit_is_checked_at_the_worst_case():
    gymnasium = pytest.importorskip("gymnasium")
    lake = sd.from_gymnasium(gymnasium.make("FrozenLake-v1", desc=["SFFG"], success_rate=0.8))
    heading_right = dict.fromkeys(lake.transient, 2)
    assert sd.evaluate(lake.replace(margin=0.05), heading_right).success == approx(1)
    with pytest.raises(sd.ModelError, match="ends each episode after 100 steps"):
        sd.evaluate(lake.replace(margin=0.75), heading_right)


def test_one_interval_cannot_cover_two_amounts():
    outcomes = [{"state": "E", "probability": 0.9}, {"state": "E", "probability": 0.1, "cost": 100}]
    with pytest.raises(sd.ModelError, match="two outcomes with different amounts"):
        built({"s": {"go": (0, outcomes)}}).replace(margin=0.1)
    with pytest.raises(sd.ModelError, match="two outcomes with different amounts"):
        built({"s": {"go": (0, [each | {"probability": (0.1, 0.9)} for each in outcomes])}})


def test_too_little_time_for_the_steps_is_said_at_once():
    best = sd.solve(case("two-natures"), 0.1, horizon=1_000_000, time_limit=1)
    assert best.status == "unknown" and "too short to write out the steps" in best.message


@pytest.mark.parametrize("text", ['Pmaxmin=? [F "target"]', 'Pminmax=? [F<=3 "forbidden"]'])
def test_a_property_gets_a_certificate(text, tmp_path):
    mdp = built({"s": {"go": (1, {"E": (0.6, 0.8), "U": (0.2, 0.4)}), "wait": (1, {"s": 1})}}, forbidden="U")
    assert sd.solve(mdp, property=text).certificate(tmp_path / "proof.json").status == "optimal"


def test_a_check_that_fails_proves_nothing_where_the_start_has_stopped():
    mdp = case("two-natures", start="E")
    assert sd.solve(mdp, 0.1).status == "optimal"
    assert sd.solve(mdp.replace(start="U"), 0.1).status == "infeasible"
    with patch("safedp_opt._checks.robust_ledger.highest", side_effect=Inaccurate("it failed")):
        assert sd.solve(mdp, 0.1).status == "unknown"
