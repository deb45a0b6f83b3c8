"""The oracle and the judge of questions on tails, and a few dozen of the product's answers before them."""

import math
import random
from fractions import Fraction
from unittest.mock import patch

import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._methods.tails import solving

from support.general_play import COST, Limit, Question
from support.tails_judging import judge_distribution, judge_policy
from support.tails_models import action_of, tails_mdp
from support.tails_oracle import optimum
from support.tails_play import Bound, Outcome
from support.tails_trials import TAILS_QUESTIONS, by_layers, tails_trial

HALF = Fraction(1, 2)
LATE = ("chance", Bound("cost", ">", 5))


def step(*outcomes):
    """An action whose outcomes, each a state and a cost, are equally likely."""
    share = Fraction(1, len(outcomes))
    return action_of([Outcome(i, share, {"cost": Fraction(x), "fuel": 1, "wear": 0}) for i, x in outcomes])


# The first leg costs 1 or 4. The second costs 3 by train, and 1 or 7 by car.
TRIP = {
    "target": ["E"],
    "forbidden": ["U"],
    "start": {"home": 1},
    "sets": {},
    "terminal_cost": {},
    "states": {
        "home": {"go": step(("town", 1), ("town", 4))},
        "town": {"train": step(("E", 3)), "car": step(("E", 1), ("U", 7))},
    },
}


def rules(early, late, **columns):
    rows = [("home", 0, "go", 1), ("town", 1, early, 1), ("town", 4, late, 1)]
    return pd.DataFrame(rows, columns=["state", "spent_cost", "action", "probability"]).assign(**columns)


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        (Question(LATE), Fraction(1, 4)),
        (Question(("chance", Bound("cost", ">=", 5))), HALF),
        (Question(LATE, horizon=1), 0),
        (Question(("within", ("target", (Bound("cost", "<=", 5),))), -1), Fraction(3, 4)),
        (Question(("cvar", ("cost", HALF))), 7),
        (Question(("cvar", ("cost", 1))), Fraction(11, 2)),
        (Question(COST, 1, (Limit(LATE, "<=", Fraction(3, 8)),)), Fraction(23, 4)),
        (Question(LATE, 1, (Limit(("cvar", ("cost", HALF)), "<=", Fraction(15, 2)),)), Fraction(3, 8)),
        (Question(COST, 1, (Limit(LATE, "<=", Fraction(1, 5)),)), math.inf),
    ],
)
def test_the_oracle_finds_optima_that_are_known_in_closed_form(question, expected):
    assert optimum(TRIP, question) == expected


def test_the_judge_plays_a_policy_that_counts():
    question = Question(COST, 1, (Limit(LATE, "<=", Fraction(1, 4)),))
    play = judge_policy(TRIP, question, rules("train", "car"))
    assert play.figure(("cvar", ("cost", HALF))).value == 8
    judge_distribution(play, "cost", pd.DataFrame({"total": [4, 5, 11], "probability": [0.5, 0.25, 0.25]}))
    with pytest.raises(AssertionError, match=r"P\(cost = "):
        judge_distribution(play, "cost", pd.DataFrame({"total": [4, 8], "probability": [0.5, 0.5]}))
    with pytest.raises(AssertionError, match="not <="):
        judge_policy(TRIP, question, rules("car", "train"))
    with pytest.raises(AssertionError, match="no distribution"):
        judge_policy(TRIP, question, rules("train", "car", rounding_cost="up to 2"))


def test_the_trials_can_force_pricing_by_layers():
    with by_layers(), patch.object(solving, "solve_by_layers", wraps=solving.solve_by_layers) as route:
        assert sd.solve(tails_mdp(TRIP), minimize="chance(cost > 5)").objective == pytest.approx(0.25)
    assert route.called


@pytest.mark.trials
@pytest.mark.parametrize("seed", range(24))
def test_random_questions_agree_with_the_oracle(seed):
    question = list(TAILS_QUESTIONS)[seed % len(TAILS_QUESTIONS)]
    tails_trial(random.Random(seed), question)
