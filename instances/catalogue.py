"""The built-in instances by name, each with its parameters and a command to try."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt.instances.clinic import clinic
from safedp_opt.instances.drone import drone
from safedp_opt.instances.garnet import garnet
from safedp_opt.instances.grid import grid
from safedp_opt.instances.maintenance import maintenance
from safedp_opt.instances.queueing import queue
from safedp_opt.instances.robot import robot
from safedp_opt.instances.tank import tank

PREFIX = "instance:"
_HERE = Path(__file__).parent


class Parameter(NamedTuple):
    default: int
    least: int
    most: int


@dataclass(frozen=True)
class Instance:
    name: str
    description: str
    source: Path | Callable[..., dict[str, Any]]
    """A model file, or a function from the parameters to the arguments of `MDP`."""
    question: str
    """The options of a question whose limits cost something."""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    """What a file cannot say itself."""
    optional: Mapping[str, Parameter] = field(default_factory=dict)
    """Parameters that the source gets only if they are given."""
    files: tuple[str, ...] = ()
    """Optional parameters that name a file. The source gets its text."""

    @property
    def command(self) -> str:
        return f"safedp solve {PREFIX}{self.name} {self.question}"


_SEED = Parameter(0, 0, 2**63 - 1)
_ALL = (
    Instance(
        "two-roads",
        "One choice: a fast, risky road or a slow, safer one",
        _HERE / "two-roads.json",
        "--max-risk 0.1",
    ),
    Instance(
        "five-states",
        "The example of the paper Safe Dynamic Programming",
        _HERE / "five-states.json",
        "--max-risk 2/3",
    ),
    Instance(
        "template",
        "A delivery route as a small table to copy: safedp convert instance:template -o mine.csv",
        _HERE / "template.csv",
        "--max-risk 0.02",
        options={"target": "delivered", "forbidden": "accident", "start": "depot"},
    ),
    Instance(
        "tank",
        "Pump a water tank at least electricity cost, against overflow and running dry",
        tank,
        "--max-risk 0.02",
        {"hours": Parameter(24, 1, 2_000), "capacity": Parameter(12, 4, 100)},
    ),
    Instance(
        "drone",
        "Deliver by drone in least time, in wind and on a small battery",
        drone,
        "--max-risk 0.02",
        {"distance": Parameter(12, 1, 1_000), "battery": Parameter(10, 4, 60)},
    ),
    Instance(
        "maintenance",
        "Service or replace a wearing machine at least cost, against a breakdown",
        maintenance,
        "--max-risk 0.05",
        {"weeks": Parameter(52, 1, 2_000), "grades": Parameter(6, 1, 100)},
    ),
    Instance(
        "grid",
        "Corner to corner on a slippery grid with hazards",
        grid,
        "--max-risk 0.05",
        {"width": Parameter(20, 2, 2_000), "seed": _SEED},
    ),
    Instance(
        "garnet",
        "Random transitions among n states, four actions each",
        garnet,
        "--max-risk 0.06",
        {"n": Parameter(200, 1, 2_000_000), "seed": _SEED},
    ),
    Instance(
        "queue",
        "Choose the speed of a server that never stops: waiting against power",
        queue,
        '--minimize "average(cost)" --subject-to "average(power) <= 2"',
        {"size": Parameter(20, 1, 2_000_000), "arrivals": Parameter(40, 1, 99)},
    ),
    Instance(
        "clinic",
        "Thin a patient's blood for the most healthy years, against a stroke and a bleed",
        clinic,
        '--maximize qaly --subject-to "reach(stroke) <= 13%" --subject-to "reach(bleed) <= 11%"',
        {"years": Parameter(10, 1, 100)},
    ),
    Instance(
        "robot",
        "A slippery robot with a deadline, among hazards that it survives; add width=N or map=FILE",
        robot,
        '--horizon 30 --subject-to "reach(target) >= 95%" --subject-to "reach(hazard) <= 10%"',
        {"slip": Parameter(10, 0, 60)},
        optional={"width": Parameter(20, 10, 1_000), "seed": _SEED},
        files=("map",),
    ),
)
INSTANCES = {instance.name: instance for instance in _ALL}


def look_up(source: str) -> tuple[Instance, dict[str, Any]]:
    """The instance and all its parameters, from text such as "instance:grid,width=30"."""
    name, *settings = (part.strip() for part in source.removeprefix(PREFIX).split(","))
    if name not in INSTANCES:
        raise unknown("instance", name, INSTANCES)
    instance = INSTANCES[name]
    numbers = {**instance.parameters, **instance.optional}
    given: dict[str, Any] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if key not in numbers and key not in instance.files:
            raise unknown("parameter", key, [*numbers, *instance.files])
        if key in given:
            raise ModelError(f"{key} is given twice. Keep one.")
        if key in instance.files:
            if not text:
                raise ModelError(f"{key} names no file. Write it like {key}=floor.txt.")
            given[key] = text
            continue
        default, least, most = numbers[key]
        if not re.fullmatch(r"[0-9]{1,30}", text) or not least <= int(text) <= most:
            raise ModelError(
                f"{key} is {quoted(text)}. It must be a whole number from {least} to the limit of {most:,}, "
                f"as in {key}={default}."
            )
        given[key] = int(text)
    return instance, {key: parameter.default for key, parameter in instance.parameters.items()} | given
