"""Reading the columns of a policy table that hold a total so far."""

import re

import numpy as np

from safedp_opt._model.builders.table import Table
from safedp_opt._model.counters import DOWN, UP, Counter, levels, packed
from safedp_opt._model.errors import ModelError, located, quoted
from safedp_opt._model.increments import increments
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import MOST_UNITS
from safedp_opt._model.meant import as_meant, is_whole, snapped
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.spent_columns import ROUNDING, SPENT
from safedp_opt._model.types import Ints

_SIDES = {"up": UP, "down": DOWN}


def spent_headings(mdp: Indexed, table: Table) -> dict[str, int]:
    """The position of each total's column, by the name of its amounts. A state's variable is none."""
    return {
        heading[len(SPENT) :]: k
        for k, heading in enumerate(table.header)
        if heading.casefold().startswith(SPENT)
        and (heading not in mdp.origin.variables or f"var_{heading}" in table.header)
    }


def read_spent(mdp: Indexed, table: Table) -> tuple[tuple[Counter, ...], Ints]:
    """The counters, each of which stops at its column's largest value, and the counts of each row."""
    counters, counts = list[Counter](), []
    for name, column in spent_headings(mdp, table).items():
        with located(f"column {quoted(table.header[column])}"):
            counter, totals = _counter(mdp, table, name), snapped(table.numbers(column))
            units = totals / float(counter.unit)
            if (bad := np.flatnonzero((units < 0) | ~is_whole(units))).size:
                raise ModelError(
                    f"{table.row(int(bad[0]))}: no run has the total {totals[bad[0]]:.15g}. Each is a "
                    f"multiple of {float(counter.unit):.15g}, from 0 on."
                )
            counts.append(np.rint(units))
            counters.append(counter._replace(top=int(counts[-1].max(initial=0))))
            if levels(counters) > MOST_UNITS:
                raise ModelError(
                    f"the amounts lie on no common grid. Say how the policy rounds them, in a column "
                    f"{quoted(ROUNDING + name)} with an entry such as 'up to 0.01'."
                )
    return tuple(counters), packed(counters, counts)


def _counter(mdp: Indexed, table: Table, name: str) -> Counter:
    exact, headings = increments(mdp, name).exact_counter(name), [h.casefold() for h in table.header]
    if (heading := (ROUNDING + name).casefold()) not in headings:
        return exact
    cells = table.filled_names(headings.index(heading)).names
    if len(cells) != 1 or not (found := re.fullmatch(r"(up|down) to (.*)", str(cells[0]).strip())):
        raise ModelError(f"{quoted(ROUNDING + name)} must be the same in each row, such as 'up to 0.01'.")
    if (unit := parse_number(found[2], "the unit of the rounding")) <= 0:
        raise ModelError(f"the unit of the rounding is {unit:g}. It must be positive.")
    return Counter(name, as_meant(unit), _SIDES[found[1]])
