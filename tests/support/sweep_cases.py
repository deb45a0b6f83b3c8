"""Models and checks that the sweep tests share. Worker processes import this too."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import safedp_opt as sd

CASES = Path(__file__).parents[1] / "cases"


def roads(fast_cost=1.0, start="s"):
    """Fast: risk 0.2. Slow: cost 5, risk 0.04. Between the two risks, the optimum is on the line."""
    transitions = np.array([[0, 0.8, 0.2], [0, 0.96, 0.04]])
    return sd.MDP.from_arrays(
        transitions,
        [fast_cost, 5.0],
        pair_state=[0, 0],
        states=[start, "E", "U"],
        target="E",
        forbidden="U",
        start={start: 1},
    )


def roads_cost(bound, fast_cost=1.0):
    return 5 - (5 - fast_cost) * (bound - 0.04) / 0.16


def ford(wet="ford, deep", fuel=4.0, sets=None):
    """Wading costs 1 + 1 and earns 6 of fun. The bridge costs 5, takes fuel and earns 2."""
    return sd.MDP.from_arrays(
        np.array([[0, 1, 0], [0, 0, 1], [0, 0, 1]]),
        [1.0, 5.0, 1.0],
        pair_state=[0, 0, 1],
        states=["s", wet, "E"],
        target="E",
        start={"s": 1},
        resources={"fuel": [0, fuel, 0], "fun": [6, 2, 0]},
        sets=sets,
    )


class Deadly:
    """A label that ends the process which unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


class Tracer:
    """A label that logs each process which unpickles it."""

    def __init__(self, log):
        self.log = log

    def __reduce__(self):
        return _arrive, (self.log,)


def _arrive(log):
    with log.open("a") as file:
        print(os.getpid(), file=file)
    return Tracer(log)


def assert_same_answers(table, expected):
    pd.testing.assert_frame_equal(
        table.drop(columns="seconds"), expected.drop(columns="seconds"), check_exact=True
    )
