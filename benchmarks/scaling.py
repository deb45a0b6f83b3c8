"""How time and memory grow from 10,000 to 1,000,000 states.

python benchmarks/scaling.py [--states 10000 100000 1000000]
"""

import argparse
import math

from measuring import from_arrays_to_answer, header, median_of, row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--states", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    sizes = parser.parse_args().states
    header("Model, p", "Status", "Optimum", "Seconds", "Peak MB")
    for name, bound in [
        *((f"garnet,n={n}", 0.05) for n in sizes),
        *((f"grid,width={math.isqrt(n)}", 0.1) for n in sizes),
    ]:
        run = median_of(3, from_arrays_to_answer, name, {"max_risk": bound})
        row(
            f"`{name}`, {bound}",
            run.result["status"],
            f"{run.result['cost']:.8g}",
            f"{run.seconds:.2f}",
            f"{run.megabytes:,.0f}",
        )


if __name__ == "__main__":
    main()
