"""Many limits, queues and three dimensions: beside a plain LP, and under a time limit.

    python benchmarks/cliffs.py [--limit 10] [--seed 0]

The plain LP is SciPy's `linprog` on HiGHS, by simplex and by interior point. A product is one of the
transition matrix with a vector.
"""

import argparse
import math
import sys
import timeit
from pathlib import Path

import numpy as np
from measuring import header, measure, row, side_by_side
from scipy.optimize import linprog

import safedp_opt as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import families

MODELS = [  # the family and its size, each limit, and whether that is on an average
    ("many", (50, 3), 47, False),
    ("many", (50, 20), 47, False),
    ("many", (100, 200), 50, False),
    ("many", (500, 20), 47, False),
    ("many", (500, 20), 40, False),
    ("many", (500, 60), 47, False),
    ("many", (100, 10), 0.47, True),
    ("many", (500, 20), 0.47, True),
    ("tandem", (30,), 360, False),
    ("many", (10000, 10), 47, False),
    ("tandem", (150,), 360, False),
    ("tandem", (30, 3), 360, False),
    ("cube", (45,), 0.2, False),
    ("tandem", (100,), 0.36, True),
    ("rooms", (20000, 3), 0.42, True),
]
HURRIED = [("cube", (60,), 0.2, False), ("many", (50000, 30), 47, False), ("tandem", (45, 3), 360, False)]
MOST_LP_STATES = 5000


def model(case, seed):
    family, size, _, average = case
    options = {"seed": seed} if family != "tandem" else {}
    return getattr(families, family)(*size, **options, **({"discount": 1} if average else {}))


def ours(case, seed, time_limit=None):
    mdp = model(case, seed)
    sd.solve(families.many(3, 1), method="primal")  # importing Pyomo is no part of a solve
    ones = np.ones(mdp.transitions.shape[1])
    product = np.median(timeit.repeat(lambda: mdp.transitions @ ones, number=1, repeat=50))

    def call():
        best = sd.solve(mdp, **families.question(mdp, *case[2:]), time_limit=time_limit)
        return str(best.status), best.objective, best.method, product

    return call


def plain(case, seed, method):
    lp = families.plain_lp(model(case, seed), *case[2:])
    return lambda: linprog(**lp, method=method).fun


def title(case):
    family, size, limit, average = case
    return f"{family}({', '.join(map(str, size))}), {'averages ' * average}≤ {limit}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--limit", type=float, default=10, help="seconds for each plain LP")
    parser.add_argument("--seed", type=int, default=0)
    options, faults = parser.parse_args(), []
    header("Model, limits", "Status", "Method", "Seconds", "Plain LP", "Products")
    for case in MODELS:
        contenders = {"ours": (ours, (case, options.seed), None)}
        if len(model(case, options.seed).states) <= MOST_LP_STATES:
            contenders |= {
                m: (plain, (case, options.seed, m), options.limit) for m in ("highs-ds", "highs-ipm")
            }
        runs = side_by_side(3, contenders)
        (status, optimum, method, product), seconds = runs["ours"].result, runs.pop("ours").seconds
        rival = min(filter(None, runs.values()), key=lambda run: run.seconds, default=None)
        if (
            rival
            and rival.result != optimum
            and not math.isclose(rival.result or 0, optimum or 0, rel_tol=1e-5)
        ):
            faults.append(f"{title(case)}: the plain LP gives {rival.result}, not {optimum}")
        cells = (f"{rival.seconds:.3f}", "") if rival else ("", f"{seconds / product:,.0f}")
        row(title(case), status, method, f"{seconds:.3f}", *cells)
    print()
    header("Model, limits", "Time limit 1", "4")
    for case in HURRIED:
        runs = [measure(ours, case, options.seed, limit) for limit in (1, 4)]
        row(title(case), *(f"{run.seconds:.1f}, {run.result[0]}" for run in runs))
    print("\n" + ("\n".join(faults) or "All optima agree."))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
