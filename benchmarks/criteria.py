"""Long-run averages and horizons, from a built model to the checked answer and its policy table.

python benchmarks/criteria.py
"""

from measuring import header, load, median_of, row

import safedp_opt as sd

DELAY = {"minimize": "average(cost)", "subject_to": "average(power) <= 2"}
DEADLINE = {"horizon": 300, "subject_to": "reach(hazard) <= 0.1"}
SOLVES = [("queue,size=100000", DELAY), ("robot,width=100", DEADLINE)]


def answer_and_policy(name, question):
    mdp = load(name)

    def call():
        best = sd.solve(mdp, **question)
        return str(best.status), f"{best.objective:.8g}", f"{len(best.policy):,}"

    return call


def main():
    header("Model", "Question", "Status", "Optimum", "Policy rows", "Seconds", "Peak MB")
    for name, question in SOLVES:
        run = median_of(3, answer_and_policy, name, question)
        asked = ", ".join(f"{key}={value}" for key, value in question.items())
        row(f"`{name}`", f"`{asked}`", *run.result, f"{run.seconds:.1f}", f"{run.megabytes:,.0f}")


if __name__ == "__main__":
    main()
