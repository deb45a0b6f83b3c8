"""Guarantees from counts and logs, through the public functions and the command line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import safedp_opt as sd

from support.command_line import safedp
from support.model_files import CASES, ROLES, refusal

PRESS = "press-log.csv --target done --forbidden cracked"


def roads(each, fast=0.2, slow=0.04, **options):
    """Counts that show these risks exactly."""
    crashes = np.round(np.array([fast, slow]) * each)
    columns = {"action": ["fast", "slow"] * 2, "next_state": ["crash"] * 2 + ["home"] * 2, "cost": [1, 5] * 2}
    table = pd.DataFrame(columns | {"state": "town", "count": [*crashes, *(each - crashes)]})
    return sd.MDP.from_frame(table, **ROLES | options)


def true_risk(best, fast=0.2, slow=0.04):
    return best.policy.probability @ best.policy.action.map({"fast": fast, "slow": slow})


def test_plenty_of_data_gives_nearly_the_optimum():
    best = sd.solve(roads(20_000), 0.1)
    row = best.constraints.iloc[0]
    assert (best.status, best.confidence, best.guaranteed_risk, row.guaranteed) == (
        "feasible",
        0.95,
        0.1,
        0.1,
    )
    assert 3.5 <= best.cost <= 3.75 and best.held_out_objective == pytest.approx(best.cost, abs=0.05)
    assert stats.binom.cdf(row.failures + row.undecided, row.runs, 0.1) <= 0.05
    assert (best.bound, best.lower_bound, best.gap, best.price) == (None,) * 4
    assert best.act("town", 0) in ("fast", "slow")
    assert sd.solve(roads(20_000), 0.1).cost == best.cost != sd.solve(roads(20_000), 0.1, seed=1).cost
    assert sd.solve(roads(20_000), 0.1, confidence="99.99%").cost > best.cost


@pytest.mark.trials
def test_the_bound_is_seldom_broken_where_the_estimate_breaks_it_half_the_time():
    rng, broken, trusted = np.random.default_rng(0), 0, 0
    for _ in range(16):
        mdp = roads(500, *rng.binomial(500, [0.2, 0.04]) / 500)
        broken += true_risk(sd.solve(mdp, 0.1)) > 0.1
        trusted += true_risk(sd.solve(mdp, 0.1, trust_estimate=True)) > 0.1
    assert broken <= 2 < trusted


def test_no_lucky_split_beats_the_bound_from_all_the_data():
    for crashes in range(10, 18):
        table = pd.DataFrame({"next_state": ["crash", "home"], "count": [crashes, 80 - crashes]})
        best = sd.safest(sd.MDP.from_frame(table.assign(state="town", action="go"), **ROLES))
        assert stats.binom.cdf(crashes, 80, best.guaranteed_risk) <= 0.05 + 1e-12


def test_one_lucky_observation_is_not_relied_on():
    rows = [("fast", "home", 1, 1), ("slow", "home", 9900, 5), ("slow", "crash", 100, 5)]
    table = pd.DataFrame(rows, columns=["action", "next_state", "count", "cost"]).assign(state="town")
    mdp = sd.MDP.from_frame(table, **ROLES)
    assert true_risk(sd.solve(mdp, 0.03), fast=1, slow=0.01) <= 0.03
    assert "out of reach" in sd.solve(mdp, 0.005).message
    assert "never happens" in sd.solve(mdp, 0).message


def test_too_little_data_gives_the_least_bound_and_what_is_missing():
    best = sd.solve(roads(50), 0.05)
    assert (best.status, best.cost, best.guaranteed_risk, len(best.policy)) == ("unknown", None, None, 0)
    assert best.least_bound == sd.safest(roads(50)).guaranteed_risk > 0.05
    assert sd.solve(roads(50), best.least_bound).status == "feasible"
    (state, action, observed, needed), *_ = best.shortage.to_numpy()
    # The bound's distance from 0.04 must shrink to 0.01, and the test of r = 0.041 takes 3,408 runs.
    wanted = max(50 * ((best.least_bound - 0.04) / 0.01) ** 2, 3408 * 3 / 2)
    assert (state, action, observed, needed) == ("town", "slow", 50, pytest.approx(wanted, rel=0.01))
    assert "out of reach" in sd.solve(roads(50), 0.01).message


def test_lower_limits_sets_horizons_and_pure_policies():
    lower = sd.solve(roads(5000), subject_to=["reach(target) >= 0.9", "reach(crash) <= 0.5"], horizon=2)
    assert lower.constraints.guaranteed.tolist() == [0.9, 0.5] and 3.5 < lower.cost < 4
    assert sd.solve(roads(5000), 0.1, deterministic=True).policy.action.tolist() == ["slow"]
    press = sd.read(CASES / "press-log.csv", target="done", forbidden="cracked")
    cool = sd.solve(press, subject_to="reach(hot) <= 0.12")
    assert cool.status == "feasible" and cool.constraints.value[0] < 0.12


def test_a_policy_has_an_action_wherever_a_step_was_observed():
    rows = [("town", "go", "home", 900), *((f"lane {k}", "go", "home", 1) for k in range(9))]
    table = pd.DataFrame(
        [*rows, ("town", "go", "lane 0", 1)], columns=["state", "action", "next_state", "count"]
    )
    assert len(sd.solve(sd.MDP.from_frame(table, **ROLES), 0.1).policy) == 10


def test_a_horizon_bounds_a_system_that_goes_on():
    table = pd.DataFrame(
        {"state": "town", "action": "go", "next_state": ["town", "crash"], "count": [1996, 4]}
    )
    mdp = sd.MDP.from_frame(table, forbidden="crash", start="town")
    assert 1 - 0.998**10 < sd.evaluate(mdp, {"town": "go"}, horizon=10).guaranteed_risk < 0.05
    assert sd.solve(mdp, 0.1, horizon=10).status == "feasible"


def test_a_start_in_the_target_is_safe():
    assert sd.solve(roads(50, start="home"), 0.01).status == "feasible"


def test_without_limits_it_is_the_estimates_optimum_and_says_so():
    best = sd.solve(roads(50))
    assert (best.status, best.cost, best.bound, best.confidence) == ("feasible", 1, None, None)
    assert "optimum of the estimate" in best.message
    loop = pd.DataFrame({"state": ["town"], "action": "wait", "next_state": "town", "count": 3})
    assert sd.solve(sd.MDP.from_frame(loop, **ROLES)).status == "unknown"
    assert "--horizon" in sd.solve(sd.MDP.from_frame(loop, **ROLES), 0.5).message


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (sd.solve, {"budgets": {"cost": 4}}),
        (sd.solve, {"subject_to": "average(cost) <= 1"}),
        (sd.solve, {"subject_to": "reach(home) == 0.9"}),
        (sd.solve, {"minimize": "average(cost)", "max_risk": 0.1}),
        (sd.solve, {"relative": 0.2}),
        (sd.solve, {"max_risk": 0.1, "everywhere": True}),
        (sd.evaluate, {"policy": {"town": "slow"}, "subject_to": "cost <= 9"}),
        (sd.values, {}),
        (sd.front, {}),
        (sd.compare, {"formulations": "lagrangian"}),
        (sd.formulate, {}),
        (sd.safe_policies, {"max_risk": 0.1}),
    ],
)
def test_what_has_no_guarantee_needs_trust(function, arguments):
    assert "--trust-estimate" in refusal(function, roads(50), **arguments)
    assert function(roads(50), **arguments, trust_estimate=True) is not None


def test_so_do_certificates_and_weights(tmp_path):
    path = tmp_path / "proof.json"
    assert "--trust-estimate" in refusal(sd.solve(roads(50)).certificate, path)
    sd.solve(roads(50), 0.1, trust_estimate=True).certificate(path)
    assert "--trust-estimate" in refusal(sd.verify, roads(50), path)
    assert sd.verify(roads(50), path, trust_estimate=True)
    assert "no number of observations" in refusal(sd.solve, roads(50.5), 0.1)


def test_a_confidence_is_never_given_in_vain():
    assert "gives its probabilities" in refusal(sd.solve, sd.read("instance:two-roads"), 0.1, confidence=0.9)
    assert "is trusted" in refusal(sd.solve, roads(50), 0.1, confidence=0.9, trust_estimate=True)
    assert "from 0.5 to below 1" in refusal(sd.solve, roads(50), 0.1, confidence=95)


def test_evaluate_uses_all_the_data():
    given = sd.evaluate(roads(50), {"town": "slow"}, subject_to=["reach(home) >= 0.85", "reach(home) >= 0.9"])
    assert stats.binom.cdf(2, 50, given.guaranteed_risk) == pytest.approx(0.05)
    assert given.constraints.guaranteed.tolist() == [pytest.approx(1 - given.guaranteed_risk)] * 2
    assert given.constraints.holds.tolist() == [True, False]
    assert "not fitted" in given.notes[-1]
    assert given.simulate(100)[["low", "high"]].isna().all(axis=None)


def test_evaluate_bounds_no_solution_on_its_own_data():
    best = sd.solve(roads(50), 0.1, trust_estimate=True)
    assert sd.evaluate(roads(50), best).guaranteed_risk is None
    assert sd.evaluate(roads(5000), best).guaranteed_risk > 0.1 - 0.02


@pytest.mark.parametrize(
    "policy",
    [
        {"town": {"slow": 0.9, "fly": 0.1}, "moon": "hop"},
        [
            {"state": "town", "step": 0, "action": "slow", "probability": 0.9},
            {"state": "town", "step": 0, "action": "fly", "probability": 0.1},
            {"state": "town", "step": 1, "action": "slow", "probability": 1},
            {"state": "moon", "step": 1, "action": "hop", "probability": 1},
        ],
    ],
)
def test_an_action_that_was_never_observed_counts_as_failing(policy):
    given = sd.evaluate(roads(5000), policy)
    assert given.risk == pytest.approx(0.1 + 0.9 * 0.04) and given.risk < given.guaranteed_risk < 0.16


def test_a_sweep_tells_its_rows_apart_by_data_and_confidence(tmp_path):
    def status(mdp, **options):
        return sd.sweep(mdp, 0.1, file=tmp_path / "rows.csv", **options).status[0]

    assert status(roads(50), trust_estimate=True) == "optimal"
    assert [status(roads(50)), status(roads(500))] == ["unknown", "feasible"]
    assert status(roads(500), confidence=1 - 1e-12) == "unknown"


def test_the_table_of_an_answer_gets_no_bound_from_its_own_data():
    log = roads(500)
    assert sd.evaluate(log, sd.solve(log, 0.1).policy).guaranteed_risk is None
    assert sd.evaluate(log, {"town": "slow"}, max_risk=0.1).constraints.holds.tolist() == [True]


def test_the_command_line(tmp_path):
    answer = safedp(f"solve {PRESS} --max-risk 5% --seed 1 --confidence 90% --json --out", tmp_path).json
    assert (answer["confidence"], answer["seed"], answer["constraints"][0]["guaranteed"]) == (0.9, 1, 0.05)
    assert "guaranteed" in (tmp_path / "constraints.csv").read_text()
    for name in ("answer.json", "policy.csv"):
        assert "was fitted" in safedp(f"evaluate {PRESS} --policy", tmp_path / name).words
    ran = safedp(f"solve {PRESS} --max-risk 1.5% --out", tmp_path)
    assert ran.status == 1 and "cool,slow,3509" in (tmp_path / "shortage.csv").read_text()
    ran = safedp(f"evaluate {PRESS} --policy press-rule.json --max-risk 3% --simulate 100 --seed 2")
    assert "0.03 is not guaranteed" in ran.words and "not the real system" in ran.words
    assert "--trust-estimate" in safedp(f"solve {PRESS} --max-risk 5% --certificate", tmp_path / "c.json").err
    assert safedp(f"front {PRESS} --trust-estimate").status == 0


def test_an_unnamed_ending_is_a_failure_beside_a_discount_or_a_horizon():
    """The risk is 0.3. The state `jam` may have a row of its own, as padded episodes give it."""
    rows = [("s", "go", "home", 7000, 1, 1), ("s", "go", "crash", 100, 1, 1), ("s", "go", "jam", 2900, 1, 1)]

    def model(*more, **options):
        table = pd.DataFrame(
            [*rows, *more], columns=["state", "action", "next_state", "count", "cost", "terminated"]
        )
        return sd.MDP.from_frame(table, target="home", forbidden="crash", start="s", **options)

    assert sd.safest(model(discount=0.5), discounted_risk=True).guaranteed_risk > 0.3
    assert sd.solve(model(("jam", "go", "jam", 1, 0, 1)), 0.1, horizon=1).status == "unknown"
