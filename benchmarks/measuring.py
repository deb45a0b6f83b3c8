"""Shared by the benchmarks: the models, and one measurement in a process of its own."""

import importlib
import math
import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path
from typing import NamedTuple

import safedp_opt as sd

LOADING_SECONDS = 600
SLOW_SECONDS = 7
START_UP = ("pyamg", "highspy")  # imported on first use, and no part of a solve


class Measured(NamedTuple):
    result: object
    seconds: float
    megabytes: float


def load(name):
    """A built-in instance such as grid,width=30, or a QVBS model; None if those are not at hand."""
    if "=" in name:
        return sd.read(f"instance:{name}")
    folder = os.environ.get("SAFEDP_PUBLIC_MODELS")
    roles = {"target": "target", "forbidden": "forbidden", "cost": "steps"}
    return sd.read(Path(folder, "qvbs", f"{name}.drn.gz"), **roles) if folder else None


def bare_arrays(mdp):
    return {
        key: getattr(mdp, key)
        for key in ("transitions", "cost", "pair_state", "target", "forbidden", "start")
    }


def from_arrays_to_answer(name, question):
    """Prepare a timed call that builds the model from bare arrays and solves it."""
    arrays = bare_arrays(load(name))

    def call():
        best = sd.solve(sd.MDP.from_arrays(**arrays), **question)
        return {"status": str(best.status), "cost": best.cost, "gap": best.gap}

    return call


def _child(pipe, prepare, arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Storm logs to standard output
    for module in START_UP:
        importlib.import_module(module)
    call = prepare(*arguments)
    pipe.send("ready")
    began = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - began
    pipe.send(Measured(result, seconds, _peak_megabytes()))


def _peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's memory before the exec
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def measure(prepare, *arguments, limit=None):
    """Time the call that `prepare(*arguments)` returns, in a new process. None past `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, prepare, arguments))
    process.start()
    theirs.close()
    try:
        if not ours.poll(LOADING_SECONDS):
            raise TimeoutError(f"{prepare.__name__} did not get ready")
        ours.recv()
        if not ours.poll(limit):
            return None
        measured = ours.recv()
        process.join(10)
        return measured
    finally:
        process.kill()
        process.join()


def side_by_side(runs, contenders):
    """The median run of each of {name: (prepare, arguments, limit)}; None if it did not finish.

    They take turns, so that a slow spell of the machine falls on all. A slow first run stands alone.
    """
    found = {name: [] for name in contenders}
    for _ in range(runs):
        for name, (prepare, arguments, limit) in contenders.items():
            if not found[name] or (found[name][0] and found[name][0].seconds < SLOW_SECONDS):
                found[name].append(measure(prepare, *arguments, limit=limit))
    ranked = {
        name: sorted(done, key=lambda run: run.seconds if run else math.inf) for name, done in found.items()
    }
    return {name: done[len(done) // 2] for name, done in ranked.items()}


def median_of(runs, prepare, *arguments):
    return side_by_side(runs, {"": (prepare, arguments, None)})[""]


def header(*columns):
    print(f"| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}", flush=True)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
