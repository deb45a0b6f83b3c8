"""The oracle and the judge of general questions, tested without the product."""

import json
import math
import random
from fractions import Fraction
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from support import general_trials
from support.general_judging import judge_claim, judge_front, judge_rules
from support.general_models import padded
from support.general_oracle import attainable, best_pure, optimum
from support.general_play import COST, RISK, Limit, Question, pure_figures

CASES = Path(__file__).parents[1] / "cases"


def load(name):
    model = json.loads((CASES / f"{name}.json").read_text("utf-8"), parse_float=Fraction, parse_int=Fraction)
    return model | {"start": {model["start"]: 1}}


def measure(text):
    return RISK if text == "risk" else tuple(text.split(":")) if ":" in text else ("total", text)


def ask(objective, *limits, **options):
    """As in ask("max average:pay", "reach:wet <= 0.5")."""
    direction, name = objective.split()
    limits = tuple(Limit(measure(m), sense, Fraction(x)) for m, sense, x in map(str.split, limits))
    return Question(measure(name), 1 if direction == "min" else -1, limits, **options)


def rules(columns, *rows):
    return pd.DataFrame(rows, columns=["state", "action", "probability", *columns.split()])


@pytest.mark.parametrize(
    ("name", "question", "expected"),
    [
        ("settle", ask("max average:pay", "average:rest >= 0.5"), 0.5),
        ("shuttle", ask("max average:a", "average:b >= 0.3"), 0.7),
        ("two-fates", ask("max average:income", "reach:ruin <= 0.1"), 1.833333333),
        ("ford", ask("min cost", "reach:wet <= 0.6"), 6),
        ("ford", ask("min cost", "reach:wet <= 0.5"), 6.9),
        ("ford", ask("min cost", "reach:wet <= 0.4"), math.inf),
        ("ford", ask("min cost", "reach:bank <= 0.9"), math.inf),
        ("deadline", ask("min cost", "reach:target >= 0.9", horizon=3), 3.648),
        ("deadline", ask("max reach:target", horizon=2), 0.96),
        ("salvage", ask("min cost", horizon=6), 12.661194),
        ("salvage", ask("min cost", "risk <= 0.05", horizon=6), 12.795504),
        ("park", ask("min cost", "risk <= 0.1", forever=True), 1.75),
        ("park", ask("max cost", "reach:forbidden <= 0.5"), math.inf),
        ("fading", ask("min cost", "reach:forbidden <= 0.15"), 4.50401252),
        ("fading", ask("min cost", "reach:forbidden <= 0.1", horizon=10), 4.999430751),
        ("mill", ask("max prize", "reach:forbidden <= 0.1"), 2),
        ("mill", ask("max prize", "reach:forbidden <= 0.11"), math.inf),
    ],
)
def test_the_oracle_gives_the_published_values(name, question, expected):
    model = load(name)
    low, high = optimum(model, question)
    assert [float(low), float(high)] == pytest.approx([expected] * 2, rel=1e-8)
    assert low < high if question.fades(model) else low == high


@pytest.mark.parametrize("case", ["measures", "horizon", "forever", "average"])
def test_padding_changes_no_answer_and_no_pure_policy_beats_it(case):
    for seed in range(15):
        rng = random.Random(seed)
        model, question = getattr(general_trials, f"{case}_case")(rng, extreme=True)
        best, pure = attainable(model, question), best_pure(pure_figures(model, question, 50), question)
        assert question.sign * best <= question.sign * pure
        if len(model["states"]) < 3:
            assert attainable(padded(rng, model, question, 4), question) == best


FORD = [("bank", "wade", 1, []), ("water", "climb", 1, ["wet"]), ("deep", "climb", 1, ["wet"])]
ISLAND = [("island", "wade", 1, ["wet"]), ("island", "ferry", 1, [])]


def test_the_judge_plays_memory():
    play = judge_rules(load("ford"), ask("min cost", "reach:wet <= 0.5"), rules("seen", *FORD, *ISLAND), True)
    assert play.figure(COST).value == Fraction("6.9")
    table = rules(
        "phase next_phase",
        ("home", "stay", 0.5, "transient", "settled"),
        ("home", "leave", 0.5, "transient", "settled"),
        ("home", "stay", 1, "settled", "settled"),
        ("work", "stay", 1, "settled", "settled"),
    )
    play = judge_rules(load("settle"), ask("max average:pay", "average:rest == 0.5"), table)
    assert play.figure(("average", "pay")).value == Fraction(1, 2)


@pytest.mark.parametrize(
    ("name", "question", "table", "complaint"),
    [
        ("ford", ask("min reach:wet"), rules("seen", *FORD[1:], *ISLAND), "no distribution"),
        ("ford", ask("min cost", "reach:wet <= 0.4"), rules("seen", *FORD, *ISLAND), "not <="),
        ("park", ask("min cost"), rules("", ("s", "park", 1), ("bay", "wait", 1)), "never stop"),
        ("park", ask("min cost", forever=True), rules("", ("s", "circle", 1)), "never ends"),
        ("deadline", ask("min cost"), rules("step", ("s", "dear", 1, 0), ("s", "dear", 1, 1)), "no choice"),
        ("deadline", ask("min cost", "reach:E >= 1", horizon=40), rules("", ("s", "dear", 1)), "not >="),
    ],
)
def test_the_judge_refuses_a_bad_policy(name, question, table, complaint):
    with pytest.raises(AssertionError, match=complaint):
        judge_rules(load(name), question, table)


@pytest.mark.parametrize(
    "claim",
    [("infeasible", None, None), ("unbounded", None, None), ("optimal", 1.9, 2), ("feasible", 1, 1.9)],
)
def test_the_judge_refuses_a_false_claim(claim):
    model, question = load("mill"), ask("max prize", "reach:forbidden <= 0.1")
    judge_claim(model, question, "optimal", 2, 2, partial(attainable, model))
    with pytest.raises(AssertionError):
        judge_claim(model, question, *claim, partial(attainable, model))


@pytest.mark.parametrize("missing", range(3))
def test_the_judge_misses_no_corner_of_a_front(missing):
    def judged(points):
        front = SimpleNamespace(points=pd.DataFrame(points, columns=["limit", "objective"]), error=0)
        return judge_front(load("three-roads"), ask("min cost"), measure("fuel"), front)

    corners = [(1, 8), (2, 3), (6, 1)]
    assert judged(corners) == "optimal"
    with pytest.raises(AssertionError, match="misses"):
        judged(corners[:missing] + corners[missing + 1 :])
