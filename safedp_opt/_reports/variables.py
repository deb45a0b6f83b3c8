"""The states' variables in a report's table, as far as the screen has room."""

from collections.abc import Sequence
from dataclasses import replace

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.naming import fitting, telling
from safedp_opt._model.types import Ints
from safedp_opt._reports.page import COLUMNS, LINES, Rows
from safedp_opt._reports.words import name
from safedp_opt._results.variables import headings

_GAP = 2  # between columns


def beside_states(rows: Rows, mdp: Indexed, states: Ints) -> Rows:
    """Put the variables after the column `state`. `states` has that of each row, and rows go from the top."""
    if not mdp.origin.variables or not (texts := telling(mdp, states := states[: LINES + 1])):
        return rows
    own = [rows.row(k) for k in range(len(states))]
    room = COLUMNS + _GAP - sum(map(_width, zip(rows.header, *own, strict=True)))
    titles = {
        variable: name(heading, 20, headings(mdp).values()) for variable, heading in headings(mdp).items()
    }
    shown = fitting(mdp, {variable: _width([titles[variable], *x]) for variable, x in texts.items()}, room)
    place = rows.header.index("state") + 1
    return replace(
        rows,
        header=[*rows.header[:place], *(titles[variable] for variable in shown), *rows.header[place:]],
        row=lambda k: [*own[k][:place], *(texts[variable][k] for variable in shown), *own[k][place:]],
        names=rows.names + len(shown),
        some_columns=f"{len(shown)} of {len(texts)} variables" if len(shown) < len(texts) else "",
    )


def _width(cells: Sequence[str]) -> int:
    return _GAP + max(map(len, cells))
