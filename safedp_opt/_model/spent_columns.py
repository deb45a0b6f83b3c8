"""The columns of a policy table that hold a total so far.

`spent_NAME` is the total. If its amounts are rounded as they are counted, `rounding_NAME` says how, as in
"up to 0.01".
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safedp_opt._model.counters import EXACT, UP, Counter, unpacked
from safedp_opt._model.types import Ints

SPENT, ROUNDING = "spent_", "rounding_"


def spent_columns(counters: Sequence[Counter], spent: Ints) -> dict[str, Any]:
    counts = unpacked(counters, spent)
    totals = {counter: counter.totals(counts[counter.name]) for counter in counters}
    return {
        SPENT + counter.name: x.astype(np.int64)
        if counter.unit.denominator == 1 and x.max(initial=0) < 2**53
        else x
        for counter, x in totals.items()
    }


def rounding_columns(counters: Sequence[Counter]) -> dict[str, str]:
    return {
        ROUNDING + counter.name: f"{'up' if counter.rounding == UP else 'down'} to {float(counter.unit)!r}"
        for counter in counters
        if counter.rounding != EXACT
    }
