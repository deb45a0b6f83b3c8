"""The other routes and questions: warm LPs, pure policies, relative safety, and `values`.

python benchmarks/questions.py
"""

from measuring import from_arrays_to_answer, header, load, measure, median_of, row

import safedp_opt as sd

PURE = {"deterministic": True, "time_limit": 10}
SOLVES = [
    ("grid,width=100", {"max_risk": 0.1, "method": "primal"}),
    ("grid,width=100", {"max_risk": 0.1, "method": "dual"}),
    ("grid,width=100", {"max_risk": 0.1, "method": "vi"}),
    ("garnet,n=5000", {"max_risk": 0.05, "method": "primal"}),
    ("grid,width=30", {"max_risk": 0.1, **PURE}),
    ("grid,width=100", {"max_risk": 0.1, **PURE}),
    ("garnet,n=1000", {"max_risk": 0.05, **PURE}),
    ("garnet,n=100000", {"relative": 0.15}),
]


def all_at_once(name, bound):
    mdp = load(name)
    return lambda: sd.values(mdp, bound).states.value.fillna(0).sum()


def one_by_one(name, bound):
    mdp = load(name)
    return lambda: sum(sd.solve(mdp.replace(start=state), bound).cost or 0 for state in mdp.transient)


def main():
    header("Model", "Question", "Status", "Gap", "Seconds")
    for name, question in SOLVES:
        run = median_of(3, from_arrays_to_answer, name, question)
        asked = ", ".join(f"{key}={value}" for key, value in question.items())
        row(f"`{name}`", f"`{asked}`", run.result["status"], f"{run.result['gap']:.1e}", f"{run.seconds:.2f}")
    together, apart = (
        median_of(3, all_at_once, "grid,width=30", 0.1),
        measure(one_by_one, "grid,width=30", 0.1),
    )
    print(
        f"\n`values` on `grid,width=30` at 0.1: {together.seconds:.2f} s, against {apart.seconds:.1f} s "
        f"for a solve per state, {apart.seconds / together.seconds:.1f} times as long. "
        f"The sums of the values differ by a relative {abs(together.result / apart.result - 1):.0e}."
    )


if __name__ == "__main__":
    main()
