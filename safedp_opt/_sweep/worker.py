"""What runs on a worker: one job, on a model that is unpacked once."""

import hashlib
import pickle
import threading
from pathlib import Path

from safedp_opt._api.solve import solve
from safedp_opt._model.mdp import MDP, with_margin
from safedp_opt._results.solution import Solution
from safedp_opt._sweep.rows import Answer, Job, failure

# The back end's lock prevents deadlock, but a thread waits for it with its clock running, and so would
# spend its time limit on other jobs. Here it waits before its clock starts.
_ONE_JOB_AT_A_TIME = threading.RLock()
_MODELS_KEPT = 2  # jobs arrive model by model
_unpacked: dict[str, MDP] = {}


def checksum(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()


def run_job(job: Job, mdp: MDP) -> Answer:
    with _ONE_JOB_AT_A_TIME:
        try:
            best = solve(
                with_margin(mdp, **job.margin),
                job.max_risk,
                subject_to=job.requirements,
                method=job.method,
                time_limit=job.time_limit,
                **job.options,
            )
            return _answer(job, best)  # some figures are worked out only now
        except Exception as error:  # as text, since a solver's own exception may not pickle
            return failure(error)


def _answer(job: Job, best: Solution) -> Answer:
    return Answer(
        status=str(best.status),
        message=best.message,
        cost=best.cost,
        risk=best.risk,
        lower_bound=best.lower_bound,
        price=best.price,
        least_risk=best.least_risk,
        seconds=best.seconds,
        notes=" ".join(best._notes),
        method_used=best.method,
        solver_used=best.solver or "",
        limit_price=None if job.lead is None else best._constraints[job.lead].price,
        objective=best.objective,
        bound=best.bound,
    )


def run_packed(job: Job, key: str, packed: bytes | Path) -> Answer | None:
    """Run a job on the pickled model with the checksum `key`. None if its file is out of reach."""
    with _ONE_JOB_AT_A_TIME:
        if key not in _unpacked:
            content = packed if isinstance(packed, bytes) else _fetched(packed, key)
            if content is None:
                return None
            if len(_unpacked) == _MODELS_KEPT:
                del _unpacked[next(iter(_unpacked))]
            _unpacked[key] = pickle.loads(content)
        return run_job(job, _unpacked[key])


def _fetched(path: Path, key: str) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    # On another machine the path may be someone else's file, and unpickling runs code.
    return content if checksum(content) == key else None
