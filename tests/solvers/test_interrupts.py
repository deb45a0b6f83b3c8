"""Ctrl-C in a solve that would otherwise never end."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hard_models import EVERY_SOLVER

CHILD = """
import signal, sys
sys.path[:0] = sys.argv[2:]
from hard_models import market_split
from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import check_solver, solve_linear

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
solver, model = Solver(sys.argv[1]), market_split()
check_solver(solver)
print("ready", flush=True)
for work in (lambda: solve_linear(model, solver, Clock()), lambda: signal.raise_signal(signal.SIGINT)):
    try:
        work()
    except KeyboardInterrupt:
        print("KeyboardInterrupt")
"""


def seconds_worked(session):
    """The processor time of a child and its own children, which does not depend on the machine's load."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.getsid(int(path.name)) == session:
                ticks += sum(map(int, (path / "stat").read_text().rpartition(")")[2].split()[11:13]))
    return ticks / os.sysconf("SC_CLK_TCK")


@pytest.mark.skipif(sys.platform != "linux", reason="reads processor times from /proc")
@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_ctrl_c_raises_and_leaves_nothing_behind(solver, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", CHILD, solver, *Path(__file__).parents[:2]],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            solving = seconds_worked(child.pid) + 0.4
            while child.poll() is None and seconds_worked(child.pid) < solving:
                time.sleep(0.02)
            child.send_signal(signal.SIGINT)
            output, errors = child.communicate(timeout=60)
            assert (child.returncode, output.count("KeyboardInterrupt"), errors) == (0, 2, "")
            assert (seconds_worked(child.pid), list(tmp_path.iterdir())) == (0, [])
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
