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

import safedp_opt as sd

from support.judging import QUESTIONS, trial

SHARES = {"solve": 7, "relative": 2, "pure": 4, "safest": 2, "values": 2, "edited": 3}
MIX = [question for question in QUESTIONS for _ in range(SHARES.get(question, 1))]
PADDED_EVERY = 8  # no divisor of len(MIX), so that every question meets the padding
STATUSES = ("optimal", "feasible", "infeasible", "unbounded", "unknown", "wrong")


@functools.cache
def installed_solvers():
    table = sd.solvers()
    return tuple(table.solver[table.installed])


def is_padded(seed):
    return seed % PADDED_EVERY == 0


def run(seed):
    question = MIX[seed % len(MIX)]
    try:
        return (
            seed,
            question,
            trial(random.Random(seed), question, installed_solvers(), pad=is_padded(seed)),
            "",
        )
    except Exception:  # a crash counts as a wrong answer
        return seed, question, "wrong", traceback.format_exc(limit=-2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--padded", action="store_true", help="only the padded models among them")
    options = parser.parse_args()
    seeds = [
        seed
        for seed in range(options.first, options.first + options.models)
        if is_padded(seed) or not options.padded
    ]
    counts = Counter()
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for seed, question, status, detail in pool.map(run, seeds, chunksize=20):
            counts[question, is_padded(seed), status] += 1
            if status in ("wrong", "unknown") or (status == "feasible" and question != "nonconvex"):
                print(f"seed {seed}, {question}: {status}\n{detail}".strip(), file=sys.stderr, flush=True)
    print(f"solvers: {', '.join(installed_solvers())}\n")
    print("| Question |", " | ".join(STATUSES), "|\n|---|" + "--:|" * len(STATUSES))
    for question in QUESTIONS:
        cells = (f"{counts[question, False, s]} + {counts[question, True, s]}" for s in STATUSES)
        print(f"| {question} |", " | ".join(cells), "|")
    print("\nEach cell: tiny models + padded models.")
    return any(status == "wrong" for *_, status in +counts)


if __name__ == "__main__":
    sys.exit(main())
