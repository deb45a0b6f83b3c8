"""Beside a discount, every risk is the plain probability unless the discounted one is asked for.

In late-crash.json, `leave` costs 10 and is safe. `stall` is free and crashes for certain, but so late that
its discounted risk is 0.8 × 0.01 / (1 − 0.8 × 0.99) = 1/26.
"""

import pytest

import safedp_opt as sd

from support.command_line import safedp
from support.model_files import refusal
from support.solving import METHODS, case, close

LATE, STALL = case("late-crash"), {"s": "stall"}


@pytest.mark.parametrize("method", METHODS)
def test_the_bound_is_on_the_probability(method):
    best = sd.solve(LATE, 0.05, method=method)
    assert (best.status, best.cost, best.risk, best.price) == ("optimal", close(9.5), close(0.05), close(10))


def test_the_discounted_risk_on_request():
    best = sd.solve(LATE, 0.05, discounted_risk=True)
    assert (best.cost, best.risk, best.plain_risk) == (0, close(1 / 26), close(1))
    assert "plain probability 1" in repr(best) and "discounted risk" in str(best)
    assert best.to_dict()["discounted_risk"] is True


def test_an_answer_without_a_bound_reports_the_probability():
    best = sd.solve(LATE)
    assert (best.risk, best.states.risk["s"]) == (close(1), close(1))


def test_within_a_horizon():
    """Three steps leave two chances of 1% to crash."""
    best = sd.solve(LATE, 0.00995, horizon=3)
    assert (best.cost, best.risk) == (close(5), close(0.00995))


def test_the_other_verbs():
    assert (sd.safest(LATE).cost, sd.safest(case("fading")).least_risk) == (close(10), close(1 / 21))
    assert sd.solve(case("fading"), 0.01).least_risk == close(1 / 21)
    assert sd.values(LATE).states.least_risk.tolist() == [0, close(1)]
    assert sd.front(LATE).points.risk.tolist() == [0, close(1)]
    assert sd.front(LATE).at(0.05).cost == close(9.5)
    assert sd.front(LATE, discounted_risk=True).points.risk.tolist() == [0, close(1 / 26)]
    assert sd.formulate(LATE, 0.05).solve().cost == close(9.5)
    assert sd.compare(LATE, 0.05).rows.cost.tolist() == [close(9.5)] * 4


@pytest.mark.parametrize(("discounted", "risk"), [(False, 1), (True, 1 / 26)])
def test_an_evaluation(discounted, risk):
    found = sd.evaluate(LATE, STALL, discounted_risk=discounted)
    figures = (found.risk, found.states.risk["s"], found.hits["U"], found.worst_risk("s"))
    assert figures == (close(risk),) * 4 and found.plain_risk == close(1)
    assert found.iterates(3).risk.iloc[-2] == close(0.8 * 0.01 * 1.792 if discounted else 0.0199)
    simulated = found.simulate(2000).loc["risk"]
    assert simulated.low <= risk <= simulated.high


def test_the_command_judges_a_policy_by_the_probability(tmp_path):
    (policy := tmp_path / "p.json").write_text('{"s": "stall"}')
    for where in ("", "--safe-from s"):
        line = f"evaluate late-crash.json --max-risk 0.05 {where} --json"
        assert safedp(line, "--policy", policy).json["holds"] is False
        assert safedp(line, "--discounted-risk", "--policy", policy).json["holds"] is True


@pytest.mark.parametrize(
    "line",
    [
        "values late-crash.json --max-risk 0.05",
        "policies late-crash.json --max-risk 0.05",
        "solve late-crash.json --max-risk 0.05 --safe-from s",
        "solve late-crash.json --max-risk 0.05 --relative 1",
        "sweep late-crash.json --max-risk 0.05 --safe-from s",
    ],
)
def test_what_cannot_bound_the_probability_names_the_option(line):
    refused = safedp(line)
    assert refused.status == 2 and "--discounted-risk" in refused.err
    assert safedp(line, "--discounted-risk").status == 0


def test_a_model_too_large_to_write_out_the_steps_names_the_remedies():
    message = refusal(sd.solve, sd.read("instance:grid,width=40", discount=0.999), 0.2, method="primal")
    assert ("--method lagrangian" in message, "--discounted-risk" in message) == (True, True)


def test_a_sweep_never_resumes_a_row_about_the_other_risk(tmp_path):
    def cost(**options):
        return sd.sweep({"m": LATE}, 0.05, file=tmp_path / "rows.csv", **options).cost[0]

    assert (cost(discounted_risk=True), cost(), cost(discounted_risk=True)) == (0, close(9.5), 0)


@pytest.mark.parametrize("discounted", [False, True])
def test_a_certificate_says_which_risk_it_bounds(tmp_path, discounted):
    best = sd.solve(case("fading"), 0.15, discounted_risk=discounted)
    verdict = best.certificate(tmp_path / "proof.json")
    assert (verdict.status, verdict.objective) == ("optimal", close(best.cost))
    assert ("reach" in verdict.message) is not discounted
