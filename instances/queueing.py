"""A server that never stops, and chooses its speed in each step: short waits against little power.

The state is the number of jobs, and each costs 1 a step. In a step the first job may be finished, and then
one may arrive. A job that finds no room is lost. Power grows faster than speed.
"""

from typing import Any

import numpy as np

from safedp_opt._model.labels import Coded
from safedp_opt._model.types import sp

_SPEEDS = {"off": (0.0, 0.0), "slow": (0.35, 1.0), "normal": (0.6, 3.0), "fast": (0.85, 6.0)}
"""The chance to finish a job in a step, and the power drawn."""


def queue(size: int, arrivals: int) -> dict[str, Any]:
    """There is room for `size` jobs, and one arrives in `arrivals` percent of the steps."""
    jobs, speed = np.divmod(np.arange(len(_SPEEDS) * (size + 1), dtype=np.int32), len(_SPEEDS))
    useful = (jobs > 0) | (speed == 0)  # with no job the server is off
    jobs, speed = jobs[useful], speed[useful]
    service, power = np.array(list(_SPEEDS.values()))[speed].T
    arrival = arrivals / 100
    down, up = service * (1 - arrival), (1 - service) * arrival
    level = service * arrival + (1 - service) * (1 - arrival)
    entries = (
        np.column_stack([down, level, up]).ravel(),
        np.clip(np.add.outer(jobs, (-1, 0, 1)), 0, size).ravel(),
        np.arange(0, 3 * len(jobs) + 1, 3),
    )
    return {
        "transitions": sp.csr_array(entries, shape=(len(jobs), size + 1)),
        "pair_state": jobs,
        "actions": Coded(speed, tuple(_SPEEDS)),
        "cost": jobs.astype(float),
        "resources": {"power": power, "lost": np.where(jobs == size, up, 0.0)},
        "sets": {"full": size},
        "start": 0,
    }
