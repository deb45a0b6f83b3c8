"""Jobs on a Dask cluster."""

import pickle
import sys
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import Any

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import require
from safedp_opt._model.mdp import MDP
from safedp_opt._sweep.executors import WORKER_DIED, Answers, answer_of, as_finished, error_of
from safedp_opt._sweep.rows import Job
from safedp_opt._sweep.worker import checksum, run_packed


def is_dask(executor: object) -> bool:
    """Whether this is a Dask client or its executor, found out without importing Dask."""
    if "distributed" not in sys.modules:
        return False
    from distributed import Client
    from distributed.cfexecutor import ClientExecutor

    return isinstance(executor, Client | ClientExecutor)


def connect(address: str) -> Any:
    """A client, to be closed by the caller."""
    distributed = require("distributed", "dask", "--scheduler")
    try:
        # A client made with a malformed address hangs when Python exits.
        distributed.comm.get_address_host_port(address)
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"no Dask scheduler answers at {quoted(address)} ({error}). "
            "Give the address that `dask scheduler` prints."
        ) from error


def on_cluster(dask: Any, jobs: Sequence[Job], models: Mapping[str, MDP]) -> Answers:
    """`dask` is a client or its executor."""
    from distributed import KilledWorker

    executor = dask.get_executor() if hasattr(dask, "get_executor") else dask
    uploaded: dict[str, tuple[str, Any]] = {}

    def submit(job: Job) -> Future[Any]:
        if job.model not in uploaded:
            uploaded[job.model] = _upload(executor._client, models[job.model])
        key, packed = uploaded[job.model]
        # Inside a partial, the user's options are not searched for Dask keys.
        future: Future[Any] = executor.submit(partial(run_packed, job, key), packed, pure=False)
        return future

    suspects: deque[Job] = deque()
    with closing(as_finished(submit, deque(jobs))) as finished:
        for job, future in finished:
            if isinstance(error_of(future), KilledWorker):
                suspects.append(job)
            else:
                yield job, answer_of(future)
    if len(suspects) == 1:
        yield suspects.pop(), WORKER_DIED
    # Dask blames every job that shared a worker with the deadly one, so each gets a turn alone.
    uploaded.clear()  # an upload may have been blamed too
    with closing(as_finished(submit, suspects, at_once=1)) as finished:
        for job, future in finished:
            yield job, WORKER_DIED if isinstance(error_of(future), KilledWorker) else answer_of(future)


def _upload(client: Any, mdp: MDP) -> tuple[str, Any]:
    """As a task's result, which the scheduler can restore: scattered data is lost with its worker."""
    packed = pickle.dumps(mdp)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        return checksum(packed), client.submit(bytes, packed, pure=False)
