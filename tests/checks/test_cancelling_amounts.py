"""Large amounts of both signs beside a small limit: what is left of their rounding decides no status."""

from fractions import Fraction

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._checks.ledger import Ledger

from support.families import line
from support.solving import stated


def cancelling(states, size, total, seed):
    """Whole cents of about that size, whose decimals add up to exactly the total."""
    rng = np.random.default_rng(seed)
    cents = rng.integers(100 * size, 900 * size, states - 1) * rng.permutation(np.resize([1, -1], states - 1))
    amounts = [Fraction(int(amount), 100) for amount in cents]
    return line([*amounts, total - sum(amounts)])


@pytest.mark.parametrize("horizon", [False, True])
@pytest.mark.parametrize(("states", "size", "limit"), [(30, 1, 1e-16), (80, 1, 1e-16), (200, 1000, 1e-13)])
def test_a_total_of_zero_is_not_over_a_tiny_limit(states, size, limit, horizon):
    options = {"budgets": {"r": limit}, "horizon": states if horizon else None, "deterministic": True}
    statuses = {str(sd.solve(cancelling(states, size, 0, seed), **options).status) for seed in range(6)}
    assert statuses <= {"optimal", "unknown"} if horizon else statuses == {"optimal"}


@pytest.mark.parametrize("states", [80, 300])
@pytest.mark.parametrize(("asked", "status"), [("== 1", "optimal"), (">= 1.0005", "infeasible")])
def test_a_total_of_one_is_told_from_its_neighbours_beside_amounts_of_1e10(states, asked, status):
    for seed in range(8):
        assert sd.solve(cancelling(states, 10**10, 1, seed), subject_to=[f"r {asked}"]).status == status


@pytest.mark.parametrize("sign", [1, -1])
def test_a_loan_repaid_in_many_instalments_is_not_in_arrears(sign):
    steps = 100_000
    question = stated(line(sign * np.append(-steps * 0.1, np.full(steps, 0.1))), budgets={"r": 0})
    ledger = Ledger(question, 1e-7)
    ledger.offer_policy(np.ones(steps + 1))
    assert ledger.status == "optimal"


def test_a_decimal_of_15_digits_is_not_mistaken_for_a_fraction():
    """The first amount is also within a last digit of 352302690 + 18/49."""
    mdp = line([352302690.367347, 589262492.31, -941565181.4])
    assert sd.solve(mdp, subject_to="r == 1.277347").status == "optimal"


def test_a_fraction_is_not_mistaken_for_a_decimal_of_15_digits():
    """The second amount is also the float of 23148.8301369863."""
    mdp = line(np.array([3458524, 8449323, -11907847]) / 365)
    assert sd.solve(mdp, subject_to="r == 0").status == "optimal"
