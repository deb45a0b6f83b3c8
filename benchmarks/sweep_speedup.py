"""Time one sweep serially and on local processes.

    python benchmarks/sweep_speedup.py [--jobs 2] [--width 100] [--bounds 40]

Both times include saving each row, and the parallel one includes starting the workers.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import safedp_opt as sd


def timed(models: dict[str, sd.MDP], bounds: list[float], jobs: int) -> tuple[pd.DataFrame, float]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        table = sd.sweep(models, bounds, jobs=jobs, file=Path(folder, "sweep.csv"))
        return table, time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--width", type=int, default=100, help="of each of the two grids")
    parser.add_argument("--bounds", type=int, default=40, help="for each grid")
    options = parser.parse_args()
    names = [f"instance:grid,width={options.width},seed={seed}" for seed in (0, 1)]
    models = {name: sd.read(name) for name in names}
    bounds = np.linspace(0.05, 0.3, options.bounds).tolist()
    sd.sweep("instance:two-roads", 0.1)  # keeps the first imports out of the serial time

    serial, serial_seconds = timed(models, bounds, 1)
    parallel, parallel_seconds = timed(models, bounds, options.jobs)
    pd.testing.assert_frame_equal(parallel[["status", "cost"]], serial[["status", "cost"]], rtol=1e-7)

    statuses = ", ".join(f"{count} {status}" for status, count in serial.status.value_counts().items())
    print(f"{len(serial)} solves ({statuses}) on grids of width {options.width}; {os.cpu_count()} cores\n")
    print("| Jobs | Seconds | Speed-up |\n|--:|--:|--:|")
    for jobs, seconds in ((1, serial_seconds), (options.jobs, parallel_seconds)):
        print(f"| {jobs} | {seconds:.1f} | {serial_seconds / seconds:.2f} |")


if __name__ == "__main__":
    main()
