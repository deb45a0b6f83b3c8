"""Pure policies within several limits, before any MILP: how near the LP's bound, and how soon.

The seconds are CPU time, and include the LP. The models are those of the tests, so it needs pytest.

python benchmarks/rounding.py
"""

import sys
import time
from pathlib import Path

from measuring import header, row

sys.path.extend(str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/methods"))
from test_rounding import garnet, grid, pure, robot, rounded

MODELS = [
    (robot, {"width": 9}),
    (robot, {"width": 9, "tightness": 0.98}),
    (robot, {"width": 17}),
    (grid, {"width": 25, "budgets": 3}),
    (grid, {"width": 100, "budgets": 2}),
    (garnet, {"size": 150, "budgets": 4, "tightness": 0.98}),
    (garnet, {"size": 500, "budgets": 2, "stop": 0.4}),
    (garnet, {"size": 300, "budgets": 9}),
    (garnet, {"size": 10_000, "budgets": 3}),
]


def main():
    header("Model", "States", "Limits", "Gap to the LP bound", "Seconds")
    for family, arguments in MODELS:
        question = pure(*family(seed=100, **arguments))
        began = time.process_time()
        ledger, gap = rounded(question)
        seconds = time.process_time() - began
        name = ",".join([family.__name__, *(f"{key}={value}" for key, value in arguments.items())])
        found = f"{gap:.3%}" if ledger.best else "no policy"
        row(f"`{name}`", len(ledger.scope.states), len(question.constraints), found, f"{seconds:.2f}")


if __name__ == "__main__":
    main()
