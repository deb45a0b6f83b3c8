"""Sweeps on a real local Dask cluster with threaded workers."""

import json
import os
import signal
import sys

import pytest

import safedp_opt as sd
from safedp_opt._cli.main import main
from safedp_opt._sweep.cluster import connect
from safedp_opt._sweep.journal import Journal

from support.sweep_cases import Deadly, Tracer, assert_same_answers, roads

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

MODELS = ["instance:grid,width=6", "instance:tank,hours=6"]
STUDY = {"max_risk": [0, 0.02, 0.05, 0.1, 0.2, 0.3], "method": ["auto", "primal", "dual"]}


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=3,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def serial():
    table = sd.sweep(MODELS, **STUDY)
    assert set(table.status) <= {"optimal", "infeasible"}
    return table


def test_a_cluster_gives_the_serial_table(client, serial):
    assert_same_answers(sd.sweep(MODELS, **STUDY, executor=client), serial)


def test_a_model_reaches_each_worker_once(client, tmp_path):
    log = tmp_path / "arrivals"
    table = sd.sweep(roads(start=Tracer(log)), STUDY["max_risk"][2:], executor=client.get_executor())
    assert set(table.status) == {"optimal"}
    arrivals = log.read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2


def test_the_command_runs_on_the_scheduler_given(client, monkeypatch, capsys):
    monkeypatch.setattr("safedp_opt._sweep.worker.solve", None)  # so that a solve in this process fails
    command = f"safedp sweep instance:two-roads --max-risk 0.1 --json --scheduler {client.scheduler.address}"
    monkeypatch.setattr(sys, "argv", command.split())
    assert main() == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["cost"] == pytest.approx(3.5)


@pytest.mark.parametrize("address", ["", "no-port", "bad://x:1"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(sd.ModelError, match="no Dask scheduler"):
        connect(address)


def test_a_worker_stopped_midway_changes_nothing(client, serial, tmp_path, monkeypatch):
    pids, stopped, append = client.run(os.getpid), [], Journal.append

    def stop_a_worker_with_a_model(journal, row):
        append(journal, row)
        if not stopped:
            holders = next(at for key, at in client.who_has().items() if key.startswith("bytes") and at)
            stopped.append(pids[holders[0]])
            os.kill(stopped[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    monkeypatch.setattr(Journal, "append", stop_a_worker_with_a_model)
    table = sd.sweep(MODELS, **STUDY, executor=client, file=tmp_path / "study.csv")
    assert stopped
    assert_same_answers(table, serial)


def test_only_the_job_that_kills_its_workers_fails(client):
    table = sd.sweep({"deadly": roads(start=Deadly()), "a": roads(), "b": roads(3)}, 0.1, executor=client)
    assert list(table.status) == ["error", "optimal", "optimal"]
    assert "worker died" in table.message[0]
