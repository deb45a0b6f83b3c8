"""Small and middling models of many shapes, beside a plain LP. We aim for 1.5 times its time, plus 50 ms.

    python benchmarks/versus_lp.py [--seed 0] [--states 20 200 1000]

The plain LP is SciPy's `linprog` on HiGHS: the faster of its simplex and interior-point methods. Each limit
lies between what the cheapest policy uses and what the thriftiest does, or below both. Times are CPU seconds.
"""

import argparse
import gc
import itertools
import math
import sys
import time
from pathlib import Path

import numpy as np
from measuring import header, row
from scipy.optimize import linprog

import safedp_opt as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import families
from support.shapes import SHAPES, posed

QUESTIONS = [(1, 0.5), (3, 0.5), (12, 0.7), (2, -0.2)]  # limits, and how far from thrifty to cheap they lie
LP_SECONDS = 4


def quickest(prepare, call):
    """The least time of up to three runs, and the result."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        argument, began = prepare(), time.process_time()
        result = call(argument)
        times.append(time.process_time() - began)
    return min(times), result


def race(build, question, lp):
    """Our time over what is allowed, and what is amiss. None if the LP does not finish."""
    rivals = [
        quickest(
            lambda method=method: method,
            lambda m: linprog(**lp, method=m, options={"time_limit": LP_SECONDS}),
        )
        for method in ("highs-ds", "highs-ipm")
    ]
    if not (finished := [(seconds, run.fun) for seconds, run in rivals if run.status in (0, 2)]):
        return None
    (theirs, optimum), (ours, best) = min(finished), quickest(build, lambda mdp: sd.solve(mdp, **question))
    agrees = (
        best.status == "infeasible"
        if optimum is None
        else best.status == "optimal" and math.isclose(best.objective, optimum, rel_tol=1e-3)
    )
    return ours / (
        1.5 * theirs + 0.05
    ), "" if agrees else f"{best.status}, {best.objective} against {optimum}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--states", type=int, nargs="+", default=[20, 200, 1000])
    options, remarks, faults = parser.parse_args(), [], []
    rng = np.random.default_rng(options.seed)
    sd.solve(mdp := families.many(700, 2), **families.question(mdp, 47))  # imports are no part of a solve
    gc.freeze()
    header("Shape", "Totals: within the aim", "Worst", "Averages: within the aim", "Worst")
    for shape in SHAPES:
        cells = []
        for average in (False, True):
            ratios = []
            for states, (count, share) in itertools.product(options.states, QUESTIONS):
                if raced := race(*posed(shape, states, average, count, share, rng)):
                    name = f"{shape}, {states} states, {count} {'averages' if average else 'totals'}"
                    ratios.append(raced[0])
                    remarks += [f"{name}: {raced[0]:.1f} times the aim"] * (raced[0] > 1)
                    faults += [f"{name}: {raced[1]}"] * bool(raced[1])
            cells += [f"{sum(ratio <= 1 for ratio in ratios)} of {len(ratios)}", f"{max(ratios):.1f}"]
        row(shape, *cells)
    print("", *remarks, *(faults or ["All optima agree."]), sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
