"""A discounted cost under a bound on the plain risk, beside textbook backward induction in NumPy.

python benchmarks/discounts.py
"""

import sys
from pathlib import Path

from measuring import header, row, side_by_side

import safedp_opt as sd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.induction import plain_induction

LIMIT = 20
SOLVES = [
    ("grid,width=15", 0.99, 0.1),
    ("grid,width=30", 0.99, 0.1),
    ("garnet,n=900", 0.99, 0.05),
    ("grid,width=30", 0.999, 0.1),
    ("garnet,n=900", 0.999, 0.05),
    ("grid,width=100", 0.99, 0.1),
]


def ours(name, discount, bound):
    mdp = sd.read(f"instance:{name}", discount=discount)

    def call():
        best = sd.solve(mdp, bound)
        assert best.status == "optimal"
        return best.cost

    return call


def textbook(name, discount, bound):
    mdp = sd.read(f"instance:{name}", discount=discount)
    return lambda: plain_induction(mdp, bound)


def main():
    header("Model", "Discount", "p", "Optimum", "safedp-opt", "Peak MB", "Plain induction")
    for solve in SOLVES:
        runs = side_by_side(3, {"ours": (ours, solve, None), "plain": (textbook, solve, LIMIT)})
        own, plain = runs["ours"], runs["plain"]
        assert plain is None or abs(plain.result - own.result) <= 1e-6 * own.result
        rival = f"{plain.seconds:.1f}" if plain else f"> {LIMIT}"
        figures = (f"{own.result:.8g}", f"{own.seconds:.2f}", f"{own.megabytes:,.0f}", rival)
        row(f"`{solve[0]}`", *solve[1:], *figures)


if __name__ == "__main__":
    main()
