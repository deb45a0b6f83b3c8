"""The paper's example in full, and the counterexamples to what it prints."""

import numpy as np
import pytest

import safedp_opt as sd

from support.model_files import refusal
from support.solving import METHODS, case, close, shares

FIVE = sd.read("instance:five-states")


@pytest.mark.parametrize(("at_a", "p_ad"), [("u1", 0.4), ("u2", 0.9)])
@pytest.mark.parametrize(("at_b", "p_bc"), [("u1", 0.7), ("u2", 0.2)])
def test_green_operator_safety_and_value(at_a, p_ad, at_b, p_bc):
    result = sd.evaluate(FIVE, {"a": at_a, "b": at_b, "c": "u1"})
    green = np.array([[1, 0, 0], [1, 1, p_bc], [1, 0, 1]])
    assert result.green_table().loc[list("abc"), list("abc")].to_numpy() == pytest.approx(green)
    assert result.green() @ np.array([1, 2, 3]) == pytest.approx([1, 3 + 3 * p_bc, 4])
    assert np.array([0, 1, 0]) @ result.green() == pytest.approx(green[1])
    assert list(result.states.value) == pytest.approx([1, 3 + 3 * p_bc, 4])
    assert list(result.states.risk) == pytest.approx([p_ad] * 3)
    assert result.least_relative == close(p_ad / (1 - p_ad))
    assert result.residual < 1e-15


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bound", [{"max_risk": "2/3"}, {"relative": 2}])
def test_minimising_policy(method, bound):
    best = sd.solve(FIVE, method=method, **bound)
    assert shares(best.policy)["b", "u2"] == 1
    assert shares(best.policy)["a", "u1"] >= 7 / 15 - 1e-12  # 0.4π + 0.9(1 − π) ≤ 2/3
    assert list(best.states.value) == pytest.approx([1, 3.6, 4])


def test_iterates():
    expected = np.array([[1, 2, 3], [1, 3.4, 4], [1, 3.6, 4], [1, 3.6, 4]])
    assert sd.bellman_iterates(FIVE, 4).to_numpy() == pytest.approx(expected)
    iterates = sd.evaluate(FIVE, {"a": "u1", "b": "u2", "c": "u1"}).iterates(4)
    assert list(iterates.value) == pytest.approx(expected.ravel())
    assert list(iterates.query("state == 'b'").risk) == pytest.approx([0, 0.32, 0.4, 0.4])


def test_p_and_q_convert():
    assert (sd.risk_from_relative(2), sd.relative_from_risk("2/3")) == (close(2 / 3), close(2))


def test_iteration_from_zero_mistakes_waiting_for_the_optimum():
    assert sd.bellman_iterates(case("free-wait"), 50).iloc[-1, 0] == 0
    assert sd.solve(case("free-wait"), method="vi").cost == close(2)


def test_the_printed_lp_is_only_an_upper_bound():
    row = sd.compare(case("statewise"), 0.2).rows.set_index("formulation").loc["statewise"]
    assert (row.kind, row.status, row.objective, row.cost) == (
        "upper bound",
        "feasible",
        close(6.25),
        close(6.25),
    )
    assert sd.formulate(case("statewise"), 0.2, method="statewise").solve().status == "feasible"


def test_the_restricted_bellman_equation_is_only_a_lower_bound():
    rows = sd.compare(case("coupled"), 0.2, deterministic=True, everywhere=True).rows
    restricted = rows.query("formulation == 'restricted-bellman'")
    assert list(restricted.objective) == pytest.approx([41 / 19] * 2)  # by iteration and by LP
    assert list(restricted.risk) == pytest.approx([(4 / 19 + 0.4 / 19) / 2] * 2)
    assert set(restricted.kind) == {"lower bound"}
    assert set(restricted.status) == {"unknown"}
    assert rows.cost[0] == close(505 / 98)


def test_the_safe_pure_policies_are_those_with_nonnegative_cone_weights():
    mdp = case("coupled")
    members = list(sd.safe_policies(mdp, 0.2).policy)
    assert members == [{"a": "x", "b": "y"}, {"a": "y", "b": "x"}, {"a": "y", "b": "y"}]
    for policy in [*members, {"a": "x", "b": "x"}]:
        assert (sd.evaluate(mdp, policy).cone_weights(0.2) >= 0).all() == (policy in members)
    weights = sd.evaluate(mdp, {"a": "x", "b": "x"}).cone_weights(0.2).to_numpy()
    laplacian = np.array([[1, -0.1], [-0.5, 1]])
    assert laplacian @ weights == pytest.approx(0.2 * laplacian.sum(axis=1) - [0, 0.2])


def test_too_many_policies_to_list():
    assert "at most 4096" in refusal(sd.safe_policies, sd.read("instance:grid,width=5"), 0.1)


def test_locality_has_a_cost():
    result = sd.compare(case("coupled"), relative=0.25)
    assert result.agree
    assert result.locality_cost == close(3.332 - 41 / 19)
