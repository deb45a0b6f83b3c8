"""What a few rules cost against the full policy, and how long trees and shields take.

python benchmarks/handover.py
"""

import time

import safedp_opt as sd

QUEUE = {"minimize": "average(cost)", "subject_to": "average(power) <= 2"}
ROBOT = {"horizon": 30, "subject_to": ["reach(target) >= 80%", "reach(hazard) <= 25%"]}
QUESTIONS = {
    "queue": QUEUE,
    "maintenance": {"max_risk": 0.05},
    "drone": {"max_risk": 0.02},
    "tank": {"max_risk": 0.02},
    "robot": ROBOT,
    "grid": {"max_risk": 0.05},
    "grid,width=100": {"max_risk": 0.05},
}
RULES = (2, 4, 10)


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def extra_cost(best, rules):
    simple, seconds = timed(best.simplify, rules)
    extra = "none found" if simple.objective is None else f"{simple.objective / best.objective - 1:.2%}"
    return f"{extra}, {seconds:.1f} s"


def main():
    sd.solve(sd.read("instance:queue"), **QUEUE).simplify(2)  # to import scikit-learn
    print("| Model | States |", " | ".join(f"{rules} rules" for rules in RULES), "|")
    print("|---|--:|" + "--:|" * len(RULES))
    for name, question in QUESTIONS.items():
        best = sd.solve(sd.read(f"instance:{name}"), **question)
        cells = " | ".join(extra_cost(best, rules) for rules in RULES)
        print(f"| `{name}` | {len(best.mdp.states):,} | {cells} |", flush=True)
    for width in (100, 316):
        seconds = timed(sd.shield, sd.read(f"instance:grid,width={width}"), 0.05)[1]
        print(f"A shield for grid,width={width}: {seconds:.1f} s")


if __name__ == "__main__":
    main()
