"""How often a policy from counts or a log breaks its bound on the model that the data was drawn from.

    python benchmarks/guarantees.py [--sets 200] [--only tank] [--jobs 2]

A run that reaches a state in which the policy has no action counts as failed. The extra cost is the mean over
the answered data sets, against the optimum of the true model. `evaluate` gets that optimum as its policy.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import sampling
from measuring import header, row

import safedp_opt as sd

CASES = [
    ("tank", 0.1, "counts", 2000),
    ("tank", 0.1, "counts", 200),
    ("tank", 0.1, "log", 2000),
    ("drone", 0.1, "counts", 2000),
    ("drone", 0.1, "counts", 200),
    ("grid,width=10", 0.1, "counts", 2000),
    ("grid,width=10", 0.1, "counts", 200),
    ("grid,width=10", 0.1, "log", 2000),
    ("press", 0.05, "counts", 20_000),
    ("press", 0.05, "log", 500),
    ("press", 0.05, "log", 20_000),
    ("press", 0.05, "learner", 4000),
    ("levers", 0.05, "log", 2000),
    ("levers", 0.05, "greedy", 2000),
]
WORDS = {
    "counts": "{:,} of each pair",
    "log": "{:,} episodes",
    "learner": "{:,} episodes of a learner",
    "greedy": "{:,} greedy episodes",
}
LESSONS = 20


@cache
def truth(name, bound):
    true = getattr(sampling, name)() if name in ("press", "levers") else sd.read(f"instance:{name}")
    least = sd.safest(true).risk
    return true, sd.solve(true, max(bound, least)), sampling.operator(true, least + 0.02)


def learners_log(true, bound, episodes, rng):
    """The operator keeps refitting its policy to what it has logged, so the episodes are not independent."""
    shares, parts = 1 / np.bincount(true.pair_state)[true.pair_state], []
    uniform = shares
    for lesson in range(LESSONS):
        part = sampling.log(true, shares, episodes // LESSONS, rng)
        parts.append(part.assign(episode=part.episode + lesson * episodes))
        best = sd.solve(sampling.model_of(true, pd.concat(parts)), bound, trust_estimate=True)
        if best.status == "optimal":
            shares = 0.9 * sampling.shares_of(true, best.policy) + 0.1 * uniform
    return pd.concat(parts)


def greedy_log(true, episodes, rng):
    """Of the one-step model `levers`: each episode takes the lever that has failed least so far."""
    risks, pulls = true.transitions[:, [2]].toarray().ravel(), []
    failures, tries = np.zeros((2, len(risks)))
    for _ in range(episodes):
        lever = int(np.argmin(failures / np.maximum(tries, 1)))
        pulls.append((lever, fails := rng.random() < risks[lever]))
        failures[lever] += fails
        tries[lever] += 1
    levers, failed = np.array(pulls).T
    return sampling.table_of(true, levers, 1 + failed, episode=np.arange(episodes))


def trial(name, bound, kind, size, seed):
    (true, optimum, operator), rng = truth(name, bound), np.random.default_rng(seed)
    table = {
        "counts": lambda: sampling.counts(true, size, rng),
        "log": lambda: sampling.log(true, operator, size, rng),
        "learner": lambda: learners_log(true, bound, size, rng),
        "greedy": lambda: greedy_log(true, size, rng),
    }[kind]()
    mdp = sampling.model_of(true, table)
    best, trusted = sd.solve(mdp, bound), sd.solve(mdp, bound, trust_estimate=True)
    cost, risk = sampling.true_figures(true, best.policy) if best.status == "feasible" else (np.nan, np.nan)
    return {
        "answered": best.status == "feasible",
        "broken": risk > bound,
        "extra": cost / optimum.cost - 1,
        "trusted": trusted.status == "optimal" and sampling.true_figures(true, trusted.policy)[1] > bound,
        "evaluate": sd.evaluate(mdp, optimum.policy).guaranteed_risk < optimum.risk,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--only", default="")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header(
        "Model, bound, data", "Answered", "Broken", "Extra cost", "Broken, if trusted", "`evaluate` too low"
    )
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, bound, kind, size in (case for case in CASES if options.only in case[0]):
            trials = pd.DataFrame(pool.map(partial(trial, name, bound, kind, size), range(options.sets)))
            shares = [
                f"{trials[key].mean():.1%}" for key in ("answered", "broken", "extra", "trusted", "evaluate")
            ]
            row(f"`{name}`, {bound}, {WORDS[kind].format(size)}", *shares)


if __name__ == "__main__":
    main()
