"""Time and memory from a CSV log of 10 million steps to a guarantee.

python benchmarks/logs.py [--millions 10]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import sampling
from measuring import header, measure, row

import safedp_opt as sd

MODELS = ("tank", "grid,width=100")


def write(name, steps, path):
    true, rng = sd.read(f"instance:{name}"), np.random.default_rng(0)
    shares = sampling.operator(true, 0.03)
    length = len(sampling.log(true, shares, 1000, rng)) / 1000
    return lambda: sampling.log(true, shares, int(1.05 * steps / length), rng)[:steps].to_csv(
        path, index=False
    )


def answer(name, path):
    true = sd.read(f"instance:{name}")

    def call():
        best = sd.solve(sd.read(path, target=true.target, forbidden=true.forbidden), 0.1)
        return len(best.mdp.states), str(best.status), best.seconds

    return call


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, default=10)
    steps = int(parser.parse_args().millions * 1e6)
    header("Model", "File, MB", "States", "Status", "Seconds", "Of which solving", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for name in MODELS:
            measure(write, name, steps, path := Path(folder, "log.csv"))
            (states, status, solving), seconds, megabytes = measure(answer, name, path)
            figures = (f"{x:,.0f}" for x in (seconds, solving, megabytes))
            row(f"`{name}`", f"{path.stat().st_size / 1e6:.0f}", f"{states:,}", status, *figures)


if __name__ == "__main__":
    main()
