"""Put random questions on hostile models to the product, and judge each answer by the rational oracle.

python tests/differential.py --models 20000 --jobs 2
"""

import argparse
import functools
import random
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from judging import QUESTIONS, trial

import safedp_opt as sd

MIX = [*["solve"] * 9, *["relative"] * 2, *["pure"] * 4, "nonconvex", *["safest"] * 2, "values", "front"]
STATUSES = ("optimal", "feasible", "infeasible", "unbounded", "unknown", "wrong")


@functools.cache
def installed_solvers():
    table = sd.solvers()
    return tuple(table.solver[table.installed])


def run(seed):
    question = MIX[seed % len(MIX)]
    try:
        return seed, question, trial(random.Random(seed), question, installed_solvers()), ""
    except Exception:  # a crash counts as a wrong answer
        return seed, question, "wrong", traceback.format_exc(limit=-2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    counts = Counter()
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for seed, question, status, detail in pool.map(
            run, range(options.first, options.first + options.models), chunksize=20
        ):
            counts[question, status] += 1
            if status in ("wrong", "unknown") or (status == "feasible" and question != "nonconvex"):
                print(f"seed {seed}, {question}: {status}\n{detail}".strip(), file=sys.stderr, flush=True)
    print(f"solvers: {', '.join(installed_solvers())}\n")
    print("| Question |", " | ".join(STATUSES), "|\n|---|" + "--:|" * len(STATUSES))
    for question in QUESTIONS:
        print(f"| {question} |", " | ".join(str(counts[question, status]) for status in STATUSES), "|")
    return any(status == "wrong" for _, status in +counts)


if __name__ == "__main__":
    sys.exit(main())
