"""The trusted core can fail: each kind of false candidate is caught."""

from fractions import Fraction

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._checks.duals import Dual
from safedp_opt._checks.ledger import Ledger
from safedp_opt._methods import steps
from safedp_opt._solvers import highs
from safedp_opt._solvers.linear import Point
from safedp_opt._solvers.settings import Termination

from support.solving import case, close, model, solved_by, stated


def ledger_for(name, **question):
    return Ledger(stated(case(name) if isinstance(name, str) else name, **question), 1e-7)


def dual(ledger, multipliers, **potential):
    values = [potential.get(state, 0) for state in ledger.question.mdp.states]
    return Dual(np.array(multipliers, dtype=float), (np.array(values, dtype=float),))


@pytest.mark.parametrize(
    ("name", "question", "probabilities"),
    [
        ("two-roads", {"max_risk": 0.1}, [1, 0]),
        ("two-roads", {"max_risk": 0.1}, [0.375 + 1e-9, 0.625 - 1e-9]),  # a risk of 0.1 + 1.6e-10
        ("two-roads", {"max_risk": 0.1, "deterministic": True}, [0.25, 0.75]),
        ("two-roads", {"relative": 0.1}, [0.5, 0.5]),
        ("two-roads", {}, [0.5, 0.4]),
        ("two-roads", {}, [1.5, -0.5]),
        ("two-roads", {}, [np.nan, 1]),
        ("three-roads", {"max_risk": 0}, [1e-300, 0, 1, 0]),
        ("three-roads", {"budgets": {"fuel": 2.5}}, [0, 0, 1, 0]),
        ("tiny-risk", {"max_risk": 1e-4}, [1, 0]),
        ("free-wait", {"max_risk": 0.5}, [1, 0, 0]),
        ("trap", {}, [1e-30, 1, 1]),
        ("coupled", {"max_risk": 0.2, "everywhere": True}, [1, 0, 1, 0]),
    ],
)
def test_a_bad_policy_is_refused(name, question, probabilities):
    ledger = ledger_for(name, **question)
    assert ledger.offer_policy(np.array(probabilities, dtype=float)) is None
    assert ledger.status == "unknown"


def test_a_risk_too_small_for_a_float_still_breaks_a_bound_of_zero():
    rare = {
        "a": {"go": (1, {"b": 1e-200, "E": 1}), "stop": (2, {"E": 1})},
        "b": {"go": (1, {"U": 1e-200, "E": 1})},
    }
    assert ledger_for(model(rare), max_risk=0).offer_policy(np.array([1.0, 0, 1])) is None
    assert sd.solve(model(rare), max_risk=0).cost == 2


def test_a_safe_policy_is_optimal_only_with_a_bound():
    ledger = ledger_for("two-roads", max_risk=0.1)
    ledger.offer_policy(np.array([0.375, 0.625]))
    assert ledger.status == "feasible"
    ledger.offer_dual(dual(ledger, [1 + 1e-12, 25], s=6))  # 1 + 25·0.2 = 5 + 25·0.04 = 6
    assert (ledger.status, ledger.bound.value) == ("optimal", close(3.5))


@pytest.mark.parametrize(
    ("price", "potential"), [(25, 7.5), (0, 5), (-10, 4), (np.nan, 6), (25, np.inf), (25, np.nan)]
)
def test_a_false_dual_pair_proves_no_more_than_is_true(price, potential):
    ledger = ledger_for("two-roads", max_risk=0.1)
    ledger.offer_policy(np.array([0.0, 1]))
    ledger.offer_dual(dual(ledger, [1, price], s=potential))
    assert ledger.status == "feasible"
    assert ledger.bound.value <= 3.5


def test_a_violation_of_one_part_in_a_trillion_per_step_is_not_waved_through():
    slow = {
        "a": {"out": (5, {"E": 1}), "on": (0, {"b": 1})},
        "b": {"back": (0, {"a": 1 - 1e-15, "E": 1e-15})},
    }
    ledger = ledger_for(model(slow))
    ledger.offer_policy(np.array([1.0, 0, 1]))
    ledger.offer_dual(dual(ledger, [1], a=5, b=5))
    assert ledger.status == "feasible"
    assert sd.solve(model(slow)).cost == 0


def test_a_false_proof_of_infeasibility_is_refused():
    ledger = ledger_for("two-roads", max_risk=0.1)
    ledger.offer_dual(dual(ledger, [0, 1], s=0.2))
    ledger.offer_exact_dual({0: Fraction(1, 5), 1: Fraction(-1)}, [])
    assert ledger.status == "unknown"


def test_a_false_exclusion_is_refused():
    ledger = ledger_for("dead-zone")
    start = int(ledger.question.start[ledger.scope.states].argmax())
    ledger.offer_exact_dual({start: Fraction(6)}, [{start: Fraction(1)}])
    assert ledger.bound.value == 0


def test_a_loop_counts_only_if_it_pays_and_a_safe_policy_reaches_it():
    witness, spin = np.array([0.0, 1]), np.array([1.0, 0])
    for ledger, flow in [
        (ledger_for("money-pump", max_risk=0.05), spin),
        (ledger_for("money-pump"), witness),
    ]:
        ledger.offer_ray(witness, flow)
        assert ledger.status != "unbounded"
    ledger = ledger_for("money-pump")
    ledger.offer_ray(witness, spin)
    assert ledger.status == "unbounded"


def test_a_solvers_bound_falls_to_a_cheaper_checked_policy():
    ledger = ledger_for("three-roads", max_risk=0.2, deterministic=True)
    ledger.offer_policy(np.array([0.0, 0, 1, 0]))
    ledger.offer_solver_bound(9.0)
    ledger.offer_policy(np.array([0.0, 0, 0, 1]))
    assert (ledger.status, ledger.bound.value) == ("feasible", 0)


def lie(monkeypatch, termination):
    def solve(linear, *_):
        values = np.eye(len(linear.cost))[0] if termination is Termination.OPTIMAL else None
        duals = None if values is None else np.ones(linear.matrix.shape[0])
        return Point(termination, values, duals, bound=1e9 if linear.integer.any() else None)

    monkeypatch.setattr(highs, "solve", solve)


@pytest.mark.parametrize("termination", list(Termination))
@pytest.mark.parametrize(
    ("options", "cost"),
    [({"method": "primal"}, 3.5), ({"method": "dual"}, 3.5), ({"deterministic": True}, 5)],
)
def test_a_lying_solver_changes_no_answer(monkeypatch, termination, options, cost):
    lie(monkeypatch, termination)
    answer = sd.solve(case("two-roads"), 0.1, **options)
    assert (answer.status, answer.cost) == ("optimal", close(cost))


@pytest.mark.parametrize("termination", list(Termination))
def test_without_the_repair_a_lying_solver_gets_unknown(monkeypatch, termination):
    lie(monkeypatch, termination)
    answer = solved_by([steps.pyomo_lp], case("two-roads"), "primal", max_risk=0.1)
    assert (answer.status, answer.cost, answer.policy.empty) == ("unknown", None, True)
