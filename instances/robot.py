"""A robot on a slippery floor, drawn as text. Each move takes one step, and may veer to either side.

A hazard does not end the run: the robot drives on, and `reach(hazard)` is the chance of at least one scrape.
The short way leads over a narrow bridge, a longer one over a wide bridge, and the longest goes round.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.labels import Coded
from safedp_opt._model.limits import check_count
from safedp_opt._model.types import sp

_MAP = """\
.............
..#.......#..
.....HHH.....
.............
.#.........#.
.#...HHH...#.
.....HHH.....
S...........G
.....HHH.....
"""
_WALL, _FLOOR, _HAZARD, _START, _GOAL = _MARKS = ("#", ".", "H", "S", "G")
_LEGEND = "# for a wall, . for floor, H for a hazard, S for the start and G for the goal"
_MOVES = {"east": (0, 1), "south": (1, 0), "west": (0, -1), "north": (-1, 0)}
_TURNS = (0, 1, 3)  # quarter turns clockwise
_PILLAR_SHARE = 0.2
_WIDEST_RIVER = 4  # on a longer bridge a scrape is all but certain
_MOST_CELLS = 4_000_000

Plan = NDArray[np.str_]


def robot(
    slip: int, width: int | None = None, seed: int | None = None, map: str | None = None
) -> dict[str, Any]:
    """A move veers in `slip` percent of the steps. `map` is the text of a map; `width` generates one."""
    if map is not None and width is not None:
        raise ModelError("map and width each give the floor. Keep one.")
    if seed is not None and width is None:
        raise ModelError("seed places the walls of a generated floor. Add width=, or leave it out.")
    plan = _parsed(_MAP if map is None else map) if width is None else _generated(width, seed or 0)
    return _model(plan, slip / 100)


def _parsed(text: str) -> Plan:
    """Short lines are filled up with walls."""
    lines = [line.rstrip() for line in text.rstrip().splitlines()]
    width = max(map(len, lines), default=0)
    check_count(len(lines) * width, _MOST_CELLS, "cells of the map")
    for number, line in enumerate(lines, 1):
        if odd := set(line) - set(_MARKS):
            column = min(line.index(mark) for mark in odd)
            raise ModelError(
                f"line {number} of the map has {quoted(line[column])} in column {column + 1}. Use {_LEGEND}."
            )
    for mark in (_START, _GOAL):
        if mark not in text:
            raise ModelError(f"the map has no {mark}. Use {_LEGEND}.")
    return np.array([list(line.ljust(width, _WALL)) for line in lines])


def _generated(width: int, seed: int) -> Plan:
    """A river of hazards between start and goal, with two bridges and a way round its upper end."""
    plan = np.full((width, width), _FLOOR)
    # Pillars stand only on odd rows and columns, so that they close no way.
    pillars = plan[1::2, 1::2]
    pillars[np.random.default_rng(seed).random(pillars.shape) < _PILLAR_SHARE] = _WALL
    left = 2 * width // 5
    right = left + min(width // 5, _WIDEST_RIVER)
    plan[:, left - 1 : right + 1] = _FLOOR
    plan[width // 4 :, left:right] = _HAZARD
    plan[width - 2, left:right] = _FLOOR
    plan[width // 2 : width // 2 + 2, left:right] = _FLOOR
    plan[width - 2, [0, -1]] = _START, _GOAL
    return plan


def _model(plan: Plan, slip: float) -> dict[str, Any]:
    """A wall or the edge of the map leaves the robot where it is."""
    row, column = np.nonzero(plan != _WALL)
    size, marks = len(row), plan[row, column]
    cell = np.arange(size, dtype=np.int32)
    number = np.full(np.add(plan.shape, 2), -1, dtype=np.int32)
    number[row + 1, column + 1] = cell
    ahead = np.column_stack([number[row + 1 + down, column + 1 + right] for down, right in _MOVES.values()])
    neighbours = np.where(ahead < 0, cell[:, None], ahead)
    entries = (
        np.tile((1 - slip, slip / 2, slip / 2), 4 * size),
        neighbours[:, np.add.outer(np.arange(4), _TURNS) % 4].ravel(),
        np.arange(0, 12 * size + 1, 3, dtype=np.int32),
    )
    return {
        "transitions": sp.csr_array(entries, shape=(4 * size, size)),
        "pair_state": np.repeat(cell, 4),
        "actions": Coded(np.tile(np.arange(4, dtype=np.int32), size), tuple(_MOVES)),
        "cost": np.ones(4 * size),
        "states": [f"r{r}c{c}" for r, c in zip(row.tolist(), column.tolist(), strict=True)],
        "target": marks == _GOAL,
        "sets": {"hazard": marks == _HAZARD},
        "start": marks == _START,
        "coordinates": np.column_stack([row, column]),
    }
