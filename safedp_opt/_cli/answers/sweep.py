"""The report, JSON and picture of a sweep."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from safedp_opt._cli.delivery import Answer
from safedp_opt._cli.page import Page, Rows
from safedp_opt._plots.canvas import Panel
from safedp_opt._plots.words import counted, name, number
from safedp_opt._sweep.rows import COLUMNS, ERROR, Row
from safedp_opt._sweep.study import Study

FORMAT = 1
_MOST_MESSAGES = 3
_ROOM_FOR_NAMES = 38  # what the status and the numbers leave of a line


def sweep_answer(study: Study, file: str | None) -> Answer:
    def content() -> dict[str, Any]:
        rows = [dict(zip(COLUMNS, row, strict=False)) for row in study.rows]
        return {"format": FORMAT, "rows": rows, "resumed": study.resumed, "notes": notes}

    def panels() -> Sequence[Panel]:
        from safedp_opt._plots.sweep import sweep_panels

        return sweep_panels(study.rows)

    notes = _notes(study)
    return Answer(lambda: _page(study, file), content, notes, panels=panels)


def _page(study: Study, file: str | None) -> Page:
    rows = study.rows
    statuses = Counter(row.status for row in rows).most_common()
    page = Page(counted(len(rows), "row"), ", ".join(f"{count:,} {status}" for status, count in statuses))
    if file is not None:
        page.fact("saved in", file)
    if study.resumed:
        page.fact("resumed", counted(study.resumed, "row"))
    varying = [axis for axis in ("method", "solver") if len({getattr(row, axis) for row in rows}) > 1]
    taken = sum(2 + max(len(axis), *(len(getattr(row, axis)) for row in rows)) for axis in varying)
    width = max(16, _ROOM_FOR_NAMES - taken)

    def cells(k: int) -> list[str]:
        row = rows[k]
        figures = (number(row.max_risk, 6), number(row.cost, 7), number(row.risk, 6))
        return [name(row.model, width), *(name(getattr(row, axis)) for axis in varying), row.status, *figures]

    header = ["model", *varying, "status", "max risk", "cost", "risk"]
    # Without a file, a row that is not shown would be lost.
    fewest = len(rows) if file is None else 3
    page.table(Rows(header, len(rows), cells, names=2 + len(varying), spread=True, fewest=fewest))
    return page


def _notes(study: Study) -> list[str]:
    failed = Counter(row.message for row in study.rows if row.status == ERROR)
    notes = [f"Warning: {counted(count, 'job')} failed: {message}" for message, count in failed.items()]
    if len(notes) > _MOST_MESSAGES:
        notes[_MOST_MESSAGES:] = ["Warning: other jobs failed too. See the message column of the table."]
    if warned := _warned(study.rows):
        notes.append(f"Warning: {warned}")
    if study.set_aside:
        notes.append(
            f"{counted(study.set_aside, 'saved row')} for other models or settings "
            f"moved to {study.earlier_file}."
        )
    return notes


def _warned(rows: Sequence[Row]) -> str:
    """Solves' own warnings would otherwise be seen only in the file."""
    models = list(dict.fromkeys(row.model for row in rows if "Warning: " in row.notes))
    if not models:
        return ""
    first = next(row.notes for row in rows if "Warning: " in row.notes).partition("Warning: ")[2]
    others = f" and {counted(len(models) - 1, 'other model')}" if models[1:] else ""
    return f"in {name(models[0], 60)}{others}, {first}"
