"""Each kind of answer gets a certificate, by each route alone. The optima were worked out by hand."""

import json
import random
from fractions import Fraction

import pytest

import safedp_opt as sd
from safedp_opt._certificates import bounds, systems, verifier

from support.certifying import LARGE_QUESTIONS, large_trial, recording
from support.command_line import AWKWARD_NAMES, chain_model, safedp
from support.model_files import CASES, refusal
from support.solving import case, close, model

AVERAGES = {"maximize": "average(pay)", "subject_to": "average(rest) >= 0.25"}
OPTIMA = {
    "risk": ("ferry", {"max_risk": 1 / 8}, 2.5),
    "no risk": ("ferry", {"max_risk": 0}, 4),
    "relative": ("ferry", {"relative": 1 / 7}, 2.5),
    "equation": ("ferry", {"subject_to": "reach(forbidden) == 0.125"}, 2.5),
    "certainty": ("ferry", {"subject_to": "reach(target) >= 1", "may_run_forever": True}, 4),
    "likely": ("ferry", {"subject_to": "reach(target) >= 0.875"}, 2.5),
    "chance": ("ferry", {"maximize": "reach(target)", "subject_to": "cost <= 2.5"}, 0.875),
    "trap": ("trap", {"max_risk": 0.2}, 3),
    "seen": ("ford", {"subject_to": "reach(wet) <= 0.5"}, 6.9),
    "horizon": ("deadline", {"horizon": 2, "subject_to": "reach(target) >= 0.96"}, 4.8),
    "parking": ("park", {"max_risk": 0.1, "may_run_forever": True}, 1.75),
    "averages": ("settle", AVERAGES, 0.75),
    "paying loop": ("mill", {"maximize": "prize", "subject_to": "cost <= 3.5"}, 4.5),
    "unfed loop": ("mill", {"maximize": "prize", "max_risk": 0.1}, 2),
}
REFUTED = {
    "budget": ("ferry", {"max_risk": 1 / 8, "subject_to": "cost <= 2.4"}),
    "graph": ("trap", {"max_risk": 0}),
    "never stops": ("never-stops", {}),
    "relative": ("trap", {"relative": 0.1}),
    "horizon": ("deadline", {"horizon": 2, "subject_to": "reach(target) >= 0.97"}),
    "averages": ("settle", {"subject_to": ["average(pay) >= 0.8", "average(rest) >= 0.25"]}),
    "from a state": ("two-roads", {"max_risk": 0.01, "everywhere": True}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


@pytest.fixture(params=["doubles", "fractions"])
def route(request, monkeypatch):
    if request.param == "doubles":
        monkeypatch.setattr(bounds, "exact_duals", lambda *_: ())
    else:
        monkeypatch.setattr(
            bounds, "_to_exact_dual", lambda elimination, *_: bounds.Dual(elimination.unit(None), {})
        )
        monkeypatch.setattr(systems.VerifiedGreen, "apply", lambda _, amounts: 0 * amounts)
    return request.param


@pytest.mark.parametrize("name", OPTIMA)
def test_an_optimum_is_enclosed(name, route, path):
    source, options, optimum = OPTIMA[name]
    if (name, route) == ("unfed loop", "doubles"):
        assert sd.solve(case(source), **options).certificate(path).status == "feasible"
        return
    written = sd.solve(case(source), **options).certificate(path)
    assert written == sd.verify(case(source), path)
    assert (written.status, written.objective, written.bound) == ("optimal", close(optimum), close(optimum))


@pytest.mark.parametrize("name", REFUTED)
def test_infeasibility_is_proven(name, route, path):
    source, options = REFUTED[name]
    verdict = sd.solve(case(source), **options).certificate(path)
    assert (verdict.status, verdict.objective, verdict.bound) == ("infeasible", None, None)


def test_a_dual_that_fails_drops_no_move(path):
    """A price on fuel alone has room at `burn`, and then fails. Without `burn`, one on wear would pass."""
    burn, grind = ({"fuel": 5, "wear": -2}, {"fuel": -2, "wear": 5})
    states = {"s": {"burn": (0, {"E": 1}, burn), "grind": (0, {"E": 1}, grind)}}
    best = sd.solve(model(states), budgets={"fuel": -1, "wear": -1})
    assert best.certificate(path).status == "infeasible"


def test_a_discount_beside_reach_has_its_tail_counted(path):
    """The ferry alone costs 2 / (1 − 1/8), which is also the most."""
    mdp = case("ferry", discount=0.25)
    verdict = sd.solve(mdp, subject_to="reach(forbidden) <= 0").certificate(path)
    assert (verdict.status, verdict.objective) == ("optimal", close(16 / 7))
    verdict = sd.solve(mdp, maximize="cost", subject_to="reach(forbidden) <= 0.1").certificate(path)
    assert (verdict.status, verdict.bound) == ("optimal", close(16 / 7))
    assert Fraction(json.loads(path.read_text())["duals"][-1]["floor"]) < 0


@pytest.mark.parametrize(
    ("options", "objective"), [({"deterministic": True}, 4), ({"everywhere": True}, 2.5)]
)
def test_beyond_an_lp_the_policy_is_certified_with_the_lps_bound(options, objective, path):
    verdict = sd.solve(case("ferry"), 1 / 8, **options).certificate(path)
    assert (verdict.objective, verdict.bound) == (close(objective), close(2.5))
    assert verdict.status == ("optimal" if objective == 2.5 else "feasible")


def test_a_chain_that_doubles_cannot_resolve(path):
    """Sixty heads in a row take 2⁶¹ − 2 tosses."""
    states = {k: {"toss": (1, {k + 1 if k < 59 else "E": 0.5, 0: 0.5})} for k in range(60)}
    verdict = sd.solve(model(states, start=0)).certificate(path)
    assert (verdict.status, verdict.objective) == ("optimal", close(2**61 - 2))


def test_two_wells_that_doubles_cannot_join(path):
    """A walk that drifts towards the nearer end spends half of its time in each half."""
    toward = {k: (max(k - 1, 0), k + 1) if k < 40 else (min(k + 1, 79), k - 1) for k in range(80)}
    states = {k: {"u": (k >= 40, {end: 0.875, middle: 0.125})} for k, (end, middle) in toward.items()}
    verdict = sd.solve(model(states, start=0), minimize="average(cost)").certificate(path)
    assert verdict.objective == close(0.5)


def test_costs_that_cancel(path):
    states = {"s": {"buy": (1, {"t": 1})}, "t": {"sell": (-1, {"s": 0.3, "E": 0.7})}}
    verdict = sd.solve(model(states, start="s")).certificate(path)
    assert (verdict.status, verdict.objective, verdict.bound) == ("optimal", 0, pytest.approx(0, abs=2e-12))


@pytest.mark.parametrize("question", LARGE_QUESTIONS)
def test_certificates_judge_models_beyond_the_oracle(question):
    with recording() as outcomes:
        large_trial(random.Random(1), question, sizes=[30])
    assert outcomes == [(True, "proven")]


def test_other_verbs_solutions(path):
    mdp = case("ferry")
    assert sd.safest(mdp).certificate(path).objective == close(4)
    assert sd.front(mdp).at(1 / 8).certificate(path).objective == close(2.5)
    lp = sd.formulate(mdp, max_risk=0)
    lp.model.max_risk.set_value(1 / 8)
    assert lp.solve().certificate(path).objective == close(2.5)
    next(iter(lp.model.x.values())).setub(0.1)
    assert "edited" in refusal(lp.solve().certificate, path)


def test_a_property_is_verified_on_its_source(path):
    pytest.importorskip("stormpy")
    for query in ("Pmax=? [ G<=2 level!=1 ]", "Rmin=? [ F level=0 ]", "Pmin=? [ level!=2 U level=1 ]"):
        answer = safedp("solve lift.prism --json --certificate", path, "--property", query).json
        verdict = safedp("verify lift.prism --json", path, "-o", copy := path.with_name("model.json")).json
        assert "optimal" in verifier.verify(verifier.load(copy), verifier.load(path))[0]
        assert (verdict["status"], verdict["objective"]) == ("optimal", close(answer["objective"]))


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("solve ferry.json --deterministic --max-risk 0.2 --everywhere --subject-to cost<=3", "over cases"),
        ("solve money-pump.json", "the status is unbounded"),
        ("solve ferry.json --deterministic --max-risk 0.2 --subject-to cost<=3", "search over cases"),
    ],
)
def test_without_a_proof_the_reason_is_given_and_nothing_written(line, reason, path):
    ran = safedp(f"{line} --json --certificate", path)
    assert (ran.status, ran.json["certificate"], list(path.parent.iterdir())) == (1, None, [])
    assert reason in ran.err


def test_a_mixture_is_made_to_meet_a_limit_of_zero_exactly(path):
    """Fuel 1 with probability p, or −2 and half of the time another go: p − 2(1 − p) = 0."""
    states = {"s": {"burn": (1, {"E": 1}, {"fuel": 1}), "save": (2, {"s": 0.5, "E": 0.5}, {"fuel": -2})}}
    assert sd.solve(model(states), subject_to="fuel == 0").certificate(path).status == "optimal"
    assert json.loads(path.read_text())["policy"]["choices"] == {"s": [["burn", "2/3"], ["save", "1/3"]]}


def test_a_limit_of_zero_that_only_decimals_meet(path):
    """As doubles, 0.1 + 0.2 − 0.3 is above zero."""
    states = {"a": {"u": (0.1, {"b": 1})}, "b": {"u": (0.2, {"c": 1})}, "c": {"u": (-0.3, {"E": 1})}}
    best = sd.solve(model(states, start="a"), subject_to="cost <= 0")
    assert best.status == "optimal"
    assert "over its limit on total('cost') by 2.77" in refusal(best.certificate, path)


def test_a_question_too_large_to_verify_is_refused_at_once(path, monkeypatch):
    monkeypatch.setattr(verifier, "MOST_MOVES", 10)
    assert "shorter horizon" in refusal(sd.solve(case("deadline"), horizon=6).certificate, path)


def test_the_command(tmp_path, path):
    source = chain_model(tmp_path, AWKWARD_NAMES)
    solved = safedp("solve --max-risk 0.3 --discount 0.9 --certificate", path, source)
    assert (solved.status, "safedp verify" in solved.words) == (0, True)
    assert safedp("verify --discount 0.9", source, path).status == 0
    refuted = safedp("verify", source, path)
    assert (refuted.status, "model options" in refuted.out, "\x1b" in refuted.out) == (1, True, False)
    assert "overwrite an input" in safedp("solve --certificate", source, source).err


def test_labels_that_are_not_text(path):
    mdp = sd.MDP.from_function(
        (0, 0),
        lambda s: {1: {"cost": 1, "next": {(s[0] + 1, 0): 0.5, (s[0] + 1, 1): 0.5}}},
        target=lambda s: s[0] == 2,
    )
    verdict = sd.solve(mdp, maximize=sd.reach((1, 1))).certificate(path)
    assert (verdict.objective, bool(sd.verify(mdp, path))) == (0.5, True)


def test_the_manual_shows_the_tested_example():
    page = (CASES.parents[1] / "docs/certificate-format.md").read_text("utf-8")
    assert (CASES / "ferry-proof.json").read_text() in page
