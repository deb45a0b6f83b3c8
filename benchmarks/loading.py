"""Time `read` on CSV and DRN files of 1 and 10 million transitions.

    python benchmarks/loading.py [--millions 1 10]

The model is `garnet`, whose probabilities all differ and have 17 digits: the slowest kind to parse.
Each file is read in a fresh process, so the time includes any import that the reader needs.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import safedp_opt as sd

TRANSITIONS_PER_STATE = 28


def write(states: int, path: Path) -> None:
    sd.write(sd.read(f"instance:garnet,n={states}"), path)


def read(states: int, path: Path) -> tuple[int, float, float]:
    """Transitions, seconds, and peak memory in MB."""
    began = time.perf_counter()
    mdp = sd.read(path, target=states, forbidden=states + 1, start=0)
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    return mdp.transitions.nnz, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_fresh_process(function: Callable[[int, Path], Any], states: int, path: Path) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, states, path).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10])
    sizes = parser.parse_args().millions
    print("| Format | Transitions | File (MB) | Seconds | Peak memory (MB) |\n|---|--:|--:|--:|--:|")
    for suffix in ("csv", "drn"):
        for millions in sizes:
            states = round(millions * 1e6 / TRANSITIONS_PER_STATE)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"garnet.{suffix}")
                in_fresh_process(write, states, path)
                count, seconds, memory = in_fresh_process(read, states, path)
                cells = (suffix.upper(), f"{count:,}", f"{path.stat().st_size / 1e6:.0f}", f"{seconds:.1f}")
                print(f"| {' | '.join(cells)} | {memory:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
