"""The table of a sweep: its order, its options and its failures, on each kind of executor."""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._sweep import processes, worker

from support.sweep_cases import CASES, Deadly, Tracer, assert_same_answers, roads, roads_cost

BOUNDS = [0.05, 0.08, 0.1, 0.12, 0.15, 0.2]


def test_rows_follow_the_order_given_and_hold_the_optimum():
    table = sd.sweep({"b": roads(), "a": roads(3)}, ["10%", 0.01, 0.1], method=["dual", "auto"])
    assert list(zip(table.model, table.max_risk, table.method, strict=True)) == [
        (model, bound, method) for model in "ba" for bound in (0.1, 0.01) for method in ("dual", "auto")
    ]
    solved, refused = table[table.max_risk == 0.1], table[table.max_risk == 0.01]
    assert set(solved.status) == {"optimal"}
    assert list(solved.cost) == pytest.approx([3.5, 3.5, 4.25, 4.25])
    assert list(solved.price) == pytest.approx([25, 25, 12.5, 12.5])
    assert list(solved.method_used) == ["dual", "lagrangian"] * 2
    assert set(refused.status) == {"infeasible"}
    assert refused.cost.isna().all()
    assert list(refused.least_risk) == pytest.approx([0.04] * 4)


def test_models_may_be_paths_and_keys_come_back_as_given():
    path = CASES / "two-roads.json"
    assert list(sd.sweep([path], np.array([0.1])).model) == [str(path)]
    table = sd.sweep({(1, 2): path, 7: roads()})
    assert list(table.model) == [(1, 2), 7]
    assert list(table.cost) == [1, 1]
    assert table.max_risk.isna().all()


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({"max_risk": 0.2}, 2),  # half fast, half mid
        ({"max_risk": 0.2, "deterministic": True}, 3),
        ({"budgets": {"fuel": 3}}, 2.5),  # a quarter fast
        ({"relative": 0}, 9),
    ],
)
def test_options_reach_the_solves(options, cost):
    assert list(sd.sweep(CASES / "three-roads.json", **options).cost) == pytest.approx([cost])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": {}}, "no model"),
        ({"models": [roads()]}, "needs a name"),
        ({"models": {"a": 3}}, "MDP or a path"),
        ({"models": {1: roads(), "1": roads()}}, "twice"),
        ({"models": {"a\0": roads()}}, "Rename"),
        ({"max_risk": [0.1, 2]}, "from 0 to 1"),
        ({"max_risk": []}, "empty"),
        ({"method": ["primal", "duel"]}, "Did you mean 'dual'"),
        ({"method": ["auto", "dual"], "deterministic": True}, "duality"),
        ({"max_risk": None, "everywhere": True}, "Add --max-risk"),
        ({"safe_from": "nowhere"}, "unknown safe-from state"),
        ({"budgets": {"fuel": 1}}, "unknown resource"),
        ({"budgets": ["fuel"]}, "dict"),
        ({"relative": -1}, "0 or more"),
        ({"solver": [3]}, "Give its name"),
        ({"solver_options": {"presolv": "off"}}, "no option"),
        ({"gap": 2}, "gap"),
        ({"time_limit": 0}, "positive"),
        ({"jobs": 0}, "whole number"),
        ({"jobs": 2, "executor": Executor()}, "only one"),
        ({"executor": "dask"}, "concurrent.futures"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words, tmp_path):
    with pytest.raises(sd.ModelError, match=words):
        sd.sweep(**{"models": {"a": roads()}, "max_risk": 0.1, "file": tmp_path / "s.csv", **options})
    assert not list(tmp_path.iterdir())


def test_a_failure_is_a_row_and_the_rest_go_on():
    models = {"bad": CASES / "bad-key.json", "no fuel": roads(), "good": CASES / "three-roads.json"}
    table = sd.sweep(models, budgets={"fuel": 3}, solver=["no-such-solver", "highs"])
    assert list(table.status) == ["error"] * 5 + ["optimal"]
    assert "bad-key.json" in table.message[0]
    assert "unknown resource 'fuel'" in table.message[2]
    assert "not installed" in table.message[4]


def test_a_job_waits_for_other_threads_before_its_clock_starts(monkeypatch):
    inside, crowd = [], []

    def solve(*arguments, **options):
        inside.append(None)
        solution = sd.solve(*arguments, **options)
        crowd.append(len(inside))
        inside.pop()
        return solution

    monkeypatch.setattr(worker, "solve", solve)
    with ThreadPoolExecutor(4) as threads:
        sd.sweep(roads(), BOUNDS, method="primal", executor=threads)
    assert crowd == [1] * len(BOUNDS)


def test_threads_give_the_serial_table():
    pytest.importorskip("pyscipopt")
    study = {"max_risk": BOUNDS, "method": ["primal", "dual"], "solver": ["highs", "scip"]}
    with ThreadPoolExecutor(4) as threads:
        table = sd.sweep("instance:grid,width=5", **study, executor=threads)
    assert "optimal" in set(table.status)
    assert_same_answers(table, sd.sweep("instance:grid,width=5", **study))


@pytest.mark.parametrize("own_executor", [False, True])
def test_processes_get_a_model_once_each(own_executor, tmp_path):
    log = tmp_path / "arrivals"
    models = {"traced": roads(start=Tracer(log))}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        table = sd.sweep(models, BOUNDS, **({"executor": pool} if own_executor else {"jobs": 2}))
    assert_same_answers(table, sd.sweep(models, BOUNDS))
    arrivals = log.read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2
    assert str(os.getpid()) not in arrivals


class Remote(Executor):
    """Runs each job at once, like a worker that cannot see this machine's files."""

    models_received = 0

    def submit(self, function, job, key, packed):
        self.models_received += isinstance(packed, bytes)
        future = Future()
        future.set_result(function(job, key, packed if isinstance(packed, bytes) else packed / "absent"))
        return future


def test_a_worker_without_the_folder_is_sent_the_model():
    remote = Remote()
    table = sd.sweep({"a": roads(1.25)}, BOUNDS, executor=remote)
    assert list(table.cost) == pytest.approx([roads_cost(bound, 1.25) for bound in BOUNDS])
    assert remote.models_received == 1


def test_a_worker_unpickles_only_the_file_that_was_meant(tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(Tracer(tmp_path / "arrivals")))
    assert worker.run_packed(None, worker.checksum(b"another"), tmp_path / "model") is None
    assert not (tmp_path / "arrivals").exists()


def test_only_the_job_that_kills_its_worker_fails():
    models = {"deadly": roads(start=Deadly()), "a": roads(), "local": roads(start=lambda: 0), "b": roads(3)}
    table = sd.sweep(models, 0.1, jobs=2)
    assert list(table.status) == ["error", "optimal", "error", "optimal"]
    assert "worker died" in table.message[0]
    assert "local object" in table.message[2]  # it cannot be pickled


def test_workers_share_the_cores(monkeypatch):
    for name in processes._THREAD_COUNTS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(7), raising=False)
    with processes._pool(2) as pool:
        assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "3"
    assert "OPENBLAS_NUM_THREADS" not in os.environ


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "study.py"
    script.write_text("import safedp_opt as sd\nsd.sweep('instance:two-roads', 0.1, jobs=2)\n")
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert "ModelError: the worker processes could not start" in ended.stderr


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch, capsys):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    sd.sweep(roads(), BOUNDS)
    assert "6/6" in screen.getvalue() if terminal else not screen.getvalue()
    assert not capsys.readouterr().out
