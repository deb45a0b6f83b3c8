"""CVaR, by branch and bound over the threshold t of Rockafellar and Uryasev.

    CVaR_α(X) = min over t of  t + E[(X − t)⁺] / α

The minimum lies at a value that X can take. For each t the measure is an expected total, and so the question
is an LP. The expectation falls as t rises. So within a *cell* a ≤ t ≤ b, the measure is at least
a + E[(X − b)⁺] / α, and one LP bounds the whole cell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from safedp_opt._checks.gap import closes
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.tails.bracket import Bracket
from safedp_opt._model.types import Floats


class _Cell(NamedTuple):
    lower: float
    optimum: float
    """The objective of a policy that is proven optimal for the cell's LP; −∞ if there is none."""
    low: int
    high: int
    """Both are positions among the thresholds, and both belong to the cell."""


def over_thresholds(
    solve: Callable[[float, float], Bracket],
    thresholds: Floats,
    first: int,
    beyond: float | None,
    settings: Settings,
) -> Bracket:
    """`solve(a, b)` answers the question for a cell. The threshold at `first` is tried first.

    If the CVaR is the objective, `beyond` is the least threshold that is not listed, which bounds all those.
    """
    best: Bracket | None = None
    leaves: dict[int, tuple[float, float]] = {}

    def leaf(place: int) -> tuple[float, float]:
        nonlocal best
        if place not in leaves:
            found = solve(float(thresholds[place]), float(thresholds[place]))
            leaves[place] = found.lower, found.upper if found.is_closed else -math.inf
            best = found if best is None or found.upper < best.upper else best
        return leaves[place]

    def bounded(low: int, high: int) -> _Cell:
        if low == high:
            return _Cell(*leaf(high), low, high)
        if beyond is not None:  # in the objective, a is only a constant
            return _Cell(leaf(high)[0] - float(thresholds[high] - thresholds[low]), -math.inf, low, high)
        found = solve(float(thresholds[low]), float(thresholds[high]))
        return _Cell(found.lower, found.upper if found.is_closed else -math.inf, low, high)

    def is_beaten(cell: _Cell) -> bool:
        upper = math.inf if best is None else best.upper
        return max(cell.lower, cell.optimum) >= upper or bool(closes(upper, cell.lower, settings.gap))

    leaf(first)
    cells = [_Cell(-math.inf, -math.inf, 0, len(thresholds) - 1)]
    if settings.clock.remaining or len(thresholds) == 1:
        cells = [bounded(0, len(thresholds) - 1)]
    while settings.clock.remaining and (wide := [c for c in cells if c.low < c.high and not is_beaten(c)]):
        least = min(cell.lower for cell in wide)
        near = [cell for cell in wide if cell.lower == least or closes(cell.lower, least, settings.gap)]
        cells.remove(cell := min(near, key=lambda cell: cell.high - cell.low))
        middle = (cell.low + cell.high) // 2
        parts = bounded(cell.low, middle), bounded(middle + 1, cell.high)
        cells += [part._replace(lower=max(part.lower, cell.lower)) for part in parts]

    assert best is not None
    if beyond is not None and any(cell.lower < math.inf for cell in cells):
        cells.append(_Cell(beyond, -math.inf, 0, 0))
    if not settings.clock.remaining:
        best.search.ledger.remark("the time limit was reached")
    return Bracket(best.search, min(cell.lower for cell in cells), all(map(is_beaten, cells)))
