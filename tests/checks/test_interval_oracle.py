"""Interval models against exact answers over their corners."""

import random
from fractions import Fraction as F

import pytest

from support.corner_oracle import corners, outcomes
from support.interval_trials import INTERVAL_QUESTIONS, interval_trial


def test_the_oracle_finds_every_corner():
    found = corners({"E": (F(0), F(1, 2)), "U": (F(1, 4), F(1)), "s0": (F(0), F(1, 4))})
    assert sorted(corner["U"] for corner in found) == [F(1, 4), F(1, 2), F(3, 4), 1]


def test_the_oracle_sees_a_run_that_sticks():
    model = {"s0": {"push": (F(1), {"E": (F(0), F(1, 2)), "s0": (F(1, 2), F(1))})}}
    found = sorted((each["stops"], each["cost"]) for each in outcomes(model, {"s0": {"push": 1}}))
    assert found == [(False, float("inf")), (True, 2)]


@pytest.mark.trials
@pytest.mark.parametrize("seed", range(60))
def test_random_questions_agree_with_the_oracle(seed):
    assert (
        interval_trial(random.Random(seed), INTERVAL_QUESTIONS[seed % len(INTERVAL_QUESTIONS)]) != "unknown"
    )


@pytest.mark.parametrize(
    ("seed", "question"),
    [
        (0, "alone"),
        (20, "alone"),
        (1, "forever"),
        (2, "discounted"),
        (3, "horizon"),
        (34, "limited"),
        (44, "limited"),
        (35, "limited horizon"),
        (75, "limited horizon"),
    ],
)
def test_certificates_prove_the_same_status(seed, question, tmp_path):
    status, proven = interval_trial(random.Random(seed), question, certificate=tmp_path / "proof.json")
    assert proven == status
