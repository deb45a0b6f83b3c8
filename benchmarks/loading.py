"""Time `read` on files of 1 and 10 million transitions, and on PRISM sources beside Storm's own build.

    python benchmarks/loading.py [--millions 1 10] [--only files|sources] [--runs 3]

The files hold `garnet`, whose probabilities all differ and have 17 digits: the slowest kind to parse.
Each file is read in a fresh process, so the time includes any import that the reader needs.

The sources are in qcomp23/ under SAFEDP_PUBLIC_MODELS. Storm parses and builds every label and reward,
but no variables or action names. Start-up is our time on a source of one state, and the ratio leaves it out.
"""

import argparse
import os
import tempfile
from pathlib import Path

from measuring import header, measure, row, side_by_side

import safedp_opt as sd

TRANSITIONS_PER_STATE = 28
SOURCES = [
    ("uav.prism", "B=750,Unf=1,COUNTER=0"),
    ("sen4.prism", ""),
    ("uav.prism", "B=1500,Unf=1,COUNTER=0"),
    ("rov.prism", "B=20,Unf=2"),
]
ONE_STATE = "mdp module m x : bool; [] true -> true; endmodule"


def write(states, path):
    return lambda: sd.write(sd.read(f"instance:garnet,n={states}"), path)


def read(states, path):
    return lambda: sd.read(path, target=states, forbidden=states + 1, start=0).transitions.nnz


def with_cpu_time(call):
    """The result, and the CPU seconds of this process and of those that it starts."""

    def timed():
        began = sum(os.times()[:4])
        return call(), sum(os.times()[:4]) - began

    return timed


def our_load(path, constants):
    values = dict(item.split("=") for item in constants.split(",") if item)
    return with_cpu_time(lambda: len(sd.read(path, constants=values).states))


def storm_build(path, constants):
    import stormpy

    def build():
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        if constants:
            program, _ = stormpy.instantiate_constants(program, constants)
        return stormpy.build_model(program).nr_states

    return with_cpu_time(build)


def time_sources(runs):
    if not (public := os.environ.get("SAFEDP_PUBLIC_MODELS")):
        print("The sources are skipped: SAFEDP_PUBLIC_MODELS is not set.")
        return
    with tempfile.TemporaryDirectory() as folder:
        (tiny := Path(folder, "one.prism")).write_text(ONE_STATE, encoding="utf-8")
        start_up = side_by_side(runs, {"": (our_load, (tiny, ""), None)})[""]
    print(f"Start-up: {start_up.seconds:.2f} s\n")
    header("Source", "States", "Storm seconds", "Our seconds", "Ratio", "Ratio of CPU time")
    for name, constants in SOURCES:
        arguments = (Path(public, "qcomp23", name), constants)
        contenders = {"storm": (storm_build, arguments, None), "ours": (our_load, arguments, None)}
        storm, ours = side_by_side(runs, contenders).values()
        row(
            f"{name} {constants}".strip(),
            f"{ours.result[0]:,}",
            f"{storm.seconds:.2f}",
            f"{ours.seconds:.2f}",
            f"{(ours.seconds - start_up.seconds) / storm.seconds:.2f}",
            f"{(ours.result[1] - start_up.result[1]) / storm.result[1]:.2f}",
        )


def time_files(sizes):
    header("Format", "Transitions", "File MB", "Seconds", "Peak MB")
    for suffix in ("csv", "drn", "umb"):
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--only", choices=["files", "sources"])
    parser.add_argument("--runs", type=int, default=3, help="of each source; the median counts")
    arguments = parser.parse_args()
    if arguments.only != "sources":
        time_files(arguments.millions)
        print()
    if arguments.only != "files":
        time_sources(arguments.runs)


if __name__ == "__main__":
    main()
