"""Put random questions on hostile models to the product, and judge each answer by the rational oracle.

python tests/differential.py --models 20000 --jobs 2
"""

import argparse
import contextlib
import functools
import random
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import safedp_opt as sd

from support.certifying import LARGE_QUESTIONS, large_trial, recording
from support.general_trials import GENERAL_QUESTIONS, general_trial
from support.handover_trials import HANDOVER_QUESTIONS, handover_trial
from support.interval_trials import INTERVAL_QUESTIONS, interval_trial
from support.judging import QUESTIONS, trial
from support.tails_trials import TAILS_QUESTIONS, tails_trial

SHARES = {"solve": 7, "relative": 2, "pure": 4, "safest": 2, "values": 2, "edited": 3, "average": 2}
FAMILIES = {
    "plain": (QUESTIONS, trial),
    "general": (GENERAL_QUESTIONS, general_trial),
    "tails": (TAILS_QUESTIONS, tails_trial),
    "intervals": (INTERVAL_QUESTIONS, interval_trial),
    "handover": (HANDOVER_QUESTIONS, handover_trial),  # most trees are only feasible
    "large": (LARGE_QUESTIONS, large_trial),  # judged by certificates alone
}
NONCONVEX = ("nonconvex", "limited", "limited horizon", "limited discounted")
PADDED_EVERY = 8  # rounds of the questions
STATUSES = ("optimal", "feasible", "infeasible", "unbounded", "unknown", "wrong")


@functools.cache
def installed_solvers():
    table = sd.solvers()
    return tuple(table.solver[table.installed])


def case(family, seed):
    """The question, and whether its model is padded."""
    mix = [question for question in FAMILIES[family][0] for _ in range(SHARES.get(question, 1))]
    return mix[seed % len(mix)], family not in ("large", "intervals", "handover") and seed // len(
        mix
    ) % PADDED_EVERY == 0


def run(family, certifies, seed):
    """The status, what went wrong, and the outcome of each certificate."""
    question, padded = case(family, seed)
    with recording() if certifies else contextlib.nullcontext([]) as outcomes:
        try:
            status = FAMILIES[family][1](random.Random(seed), question, installed_solvers(), pad=padded)
        except Exception:  # a crash counts as a wrong answer
            return "wrong", traceback.format_exc(limit=-2), []
    return status, "", outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--padded", action="store_true", help="only the padded models among them")
    parser.add_argument("--family", choices=FAMILIES, default="plain", help="general: measures and memory")
    parser.add_argument("--certificates", action="store_true", help="also certify each answer of solve")
    options = parser.parse_args()
    seeds = [
        seed
        for seed in range(options.first, options.first + options.models)
        if case(options.family, seed)[1] or not options.padded
    ]
    counts, certificates, certifies = Counter(), Counter(), options.certificates or options.family == "large"
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        answers = pool.map(functools.partial(run, options.family, certifies), seeds, chunksize=20)
        for seed, (status, detail, outcomes) in zip(seeds, answers, strict=True):
            question, padded = case(options.family, seed)
            counts[question, padded, status] += 1
            is_open = status == "unknown" or (status == "feasible" and question not in NONCONVEX)
            if status == "wrong" or (is_open and options.family != "handover"):
                print(f"seed {seed}, {question}: {status}\n{detail}".strip(), file=sys.stderr, flush=True)
            for is_linear, outcome in outcomes:
                certificates[is_linear, outcome if outcome in ("proven", "weaker") else "none"] += 1
                if is_linear and outcome != "proven":
                    print(f"seed {seed}, {question}, {status}: {outcome}", file=sys.stderr, flush=True)
    print(f"solvers: {', '.join(installed_solvers())}\n")
    print("| Question |", " | ".join(STATUSES), "|\n|---|" + "--:|" * len(STATUSES))
    for question in FAMILIES[options.family][0]:
        cells = (f"{counts[question, False, s]} + {counts[question, True, s]}" for s in STATUSES)
        print(f"| {question} |", " | ".join(cells), "|")
    print("\nEach cell: tiny models + padded models.")
    for is_linear in (True, False) if certifies else ():
        shares = ", ".join(f"{certificates[is_linear, s]} {s}" for s in ("proven", "weaker", "none"))
        print(f"Certificates of {'linear' if is_linear else 'other'} questions: {shares}.")
    return any(status == "wrong" for *_, status in +counts)


if __name__ == "__main__":
    sys.exit(main())
