"""How time and memory grow from 10,000 to 1,000,000 states.

python benchmarks/scaling.py [--states 10000 100000 1000000]
"""

import argparse
import math
import sys
from pathlib import Path

from measuring import from_arrays_to_answer, header, median_of, row

import safedp_opt as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.families import torus


def torus_without_limits(width):
    mdp = torus(width)

    def call():
        best = sd.solve(mdp)
        return {"status": str(best.status), "cost": best.cost}

    return call


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--states", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    sizes = parser.parse_args().states
    header("Model, p", "Status", "Optimum", "Seconds", "Peak MB")
    bounds = [(f"garnet,n={n}", 0.05) for n in sizes] + [(f"grid,width={math.isqrt(n)}", 0.1) for n in sizes]
    solves = {f"`{name}`, {p}": (from_arrays_to_answer, name, {"max_risk": p}) for name, p in bounds}
    solves |= {f"`torus({math.isqrt(n)})`": (torus_without_limits, math.isqrt(n)) for n in sizes}
    for title, solve in solves.items():
        run = median_of(3, *solve)
        row(
            title,
            run.result["status"],
            f"{run.result['cost']:.8g}",
            f"{run.seconds:.2f}",
            f"{run.megabytes:,.0f}",
        )


if __name__ == "__main__":
    main()
