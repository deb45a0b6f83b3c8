"""Time `read` on CSV and DRN files of 1 and 10 million transitions.

    python benchmarks/loading.py [--millions 1 10]

The model is `garnet`, whose probabilities all differ and have 17 digits: the slowest kind to parse.
Each file is read in a fresh process, so the time includes any import that the reader needs.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import header, measure, row

import safedp_opt as sd

TRANSITIONS_PER_STATE = 28


def write(states, path):
    return lambda: sd.write(sd.read(f"instance:garnet,n={states}"), path)


def read(states, path):
    return lambda: sd.read(path, target=states, forbidden=states + 1, start=0).transitions.nnz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10])
    sizes = parser.parse_args().millions
    header("Format", "Transitions", "File MB", "Seconds", "Peak MB")
    for suffix in ("csv", "drn"):
        for millions in sizes:
            states = round(millions * 1e6 / TRANSITIONS_PER_STATE)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"garnet.{suffix}")
                measure(write, states, path)
                count, seconds, memory = measure(read, states, path)
                row(
                    suffix.upper(),
                    f"{count:,}",
                    f"{path.stat().st_size / 1e6:.0f}",
                    f"{seconds:.1f}",
                    f"{memory:,.0f}",
                )


if __name__ == "__main__":
    main()
