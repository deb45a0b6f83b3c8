"""Jobs on any `concurrent.futures` executor, which does the scheduling."""

import math
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeAlias

from safedp_opt._model.mdp import MDP
from safedp_opt._sweep.rows import ERROR, Answer, Job, failure
from safedp_opt._sweep.worker import checksum, run_job, run_packed

Answers: TypeAlias = Generator[tuple[Job, Answer], None, None]
"""Each job with its answer, as soon as there is one. Closing it cancels the rest."""

WORKER_DIED = Answer(
    ERROR, "the worker died during this job, perhaps for lack of memory. Run fewer jobs at once."
)


class Depot:
    """Models pickled once into a private folder, from which each worker fetches them once."""

    def __init__(self, models: Mapping[str, MDP]) -> None:
        self._models = models
        self._folder = tempfile.TemporaryDirectory(prefix="safedp-sweep-", ignore_cleanup_errors=True)
        self._files: dict[str, Path] = {}

    def submit(self, executor: Executor, job: Job, enclose: bool = False) -> Future[Answer | None]:
        """With `enclose`, the model goes along with the job, for a worker that cannot see the folder."""
        if job.model not in self._files:
            packed = pickle.dumps(self._models[job.model])
            file = Path(self._folder.name, checksum(packed))
            if not file.exists():  # a worker may be reading it, for an equal model
                file.write_bytes(packed)
            self._files[job.model] = file
        file = self._files[job.model]
        return executor.submit(run_packed, job, file.name, file.read_bytes() if enclose else file)

    def close(self) -> None:
        self._folder.cleanup()


def serially(jobs: Sequence[Job], models: Mapping[str, MDP]) -> Answers:
    return ((job, run_job(job, models[job.model])) for job in jobs)


def on_executor(executor: Executor, jobs: Sequence[Job], models: Mapping[str, MDP]) -> Answers:
    waiting = deque(jobs)
    missed: set[Job] = set()

    def submit(job: Job) -> Future[Any]:
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(run_job, job, models[job.model])
        return depot.submit(executor, job, enclose=job in missed)

    with closing(Depot(models)) as depot, closing(as_finished(submit, waiting)) as finished:
        for job, future in finished:
            if error_of(future) is None and future.result() is None:
                missed.add(job)
                waiting.appendleft(job)
            else:
                yield job, answer_of(future)


def as_finished(
    submit: Callable[[Job], Future[Any]], waiting: deque[Job], at_once: float = math.inf
) -> Generator[tuple[Job, Future[Any]], None, None]:
    """Like `as_completed`, but it yields while it still submits, and the caller may change `waiting`."""
    running: dict[Future[Any], Job] = {}
    done: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        while waiting or running:
            if waiting and len(running) < at_once and done.empty():
                job = waiting.popleft()
                try:
                    future = submit(job)
                except Exception as error:  # the executor is broken, or the model does not pickle
                    future = Future()
                    future.set_exception(error)
                running[future] = job
                future.add_done_callback(done.put)
            else:
                future = done.get()
                yield running.pop(future), future
    finally:
        for future in running:
            future.cancel()


def error_of(future: Future[Any]) -> BaseException | None:
    return RuntimeError("the executor cancelled this job.") if future.cancelled() else future.exception()


def answer_of(future: Future[Any]) -> Answer:
    error = error_of(future)
    return future.result() if error is None else failure(error)
