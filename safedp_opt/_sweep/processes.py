"""Jobs on local processes that share the cores, survive a crash and end with the sweep."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection

from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._sweep.executors import WORKER_DIED, Answers, Depot, answer_of, as_finished, error_of
from safedp_opt._sweep.rows import Answer, Job

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_MOST_ON_WINDOWS = 61  # a pool waits on at most 63 handles there, two of them its own


def on_processes(count: int, jobs: Sequence[Job], models: Mapping[str, MDP]) -> Answers:
    waiting = deque(jobs)
    count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
    with closing(Depot(models)) as depot:
        while waiting:
            # One death fails every job of a pool. Only a job that also dies alone is to blame.
            suspects = yield from _until_a_death(min(count, len(waiting)), waiting, depot)
            while suspects:
                for job in (yield from _until_a_death(1, suspects, depot)):
                    yield job, WORKER_DIED


def _until_a_death(
    count: int, waiting: deque[Job], depot: Depot
) -> Generator[tuple[Job, Answer], None, deque[Job]]:
    """Returns the jobs that were running when a worker died; those not begun stay in `waiting`."""
    lost: deque[Job] = deque()
    held: list[Job] = []
    with _pool(count) as pool, closing(as_finished(partial(depot.submit, pool), waiting, count)) as finished:
        for job, future in finished:
            error = error_of(future)
            if isinstance(error, BrokenExecutor):
                lost.append(job)
                held += waiting
                waiting.clear()
            elif error is None and future.result() is None:
                raise ModelError("the sweep's temporary folder was removed while it ran. Start it again.")
            else:
                yield job, answer_of(future)
    waiting += held
    return lost


@contextmanager
def _pool(count: int) -> Iterator[ProcessPoolExecutor]:
    context = multiprocessing.get_context("spawn")  # a fork would copy locks that other threads hold
    workers_end, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, initializer=_start_worker, initargs=(workers_end,))
    with workers_end, our_end, pool:
        try:
            _start_workers(pool, count)
            yield pool
        except BaseException:
            our_end.close()  # or the pool would wait for the solves under way
            raise


def _start_workers(pool: ProcessPoolExecutor, count: int) -> None:
    try:
        with _inherited_by_workers(count):
            greetings = [pool.submit(os.getpid) for _ in range(count)]
        for greeting in greetings:
            greeting.result()
    except BrokenExecutor as error:
        raise ModelError(
            "the worker processes could not start. Each imports the main script, which must be a file "
            'that calls sweep under `if __name__ == "__main__":`.'
        ) from error


@contextmanager
def _inherited_by_workers(count: int) -> Iterator[None]:
    """A share of the cores and deafness to Ctrl-C: both must hold before a worker's first import."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    chosen = any(name in os.environ for name in _THREAD_COUNTS)
    shares = {} if chosen else dict.fromkeys(_THREAD_COUNTS, str(max(1, cores // count)))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if os.name == "posix" else None
    try:
        os.environ.update(shares)
        yield
    finally:
        for name in shares:
            os.environ.pop(name, None)
        if mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start_worker(lifeline: Connection) -> None:
    """The pipe closes when the sweep is interrupted or killed, and no worker should outlive that."""

    def end_with_sweep() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_sweep, daemon=True).start()
