"""Handing an answer over in the forms that were asked for."""

from __future__ import annotations

import contextlib
import functools
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safedp_opt._cli import terminal
from safedp_opt._cli.options import OutputOptions
from safedp_opt._cli.progress import progress
from safedp_opt._model.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

    from safedp_opt._cli.folder import Folder
    from safedp_opt._plots.canvas import Panel
    from safedp_opt._reports.page import Page

Tables = Iterator[tuple[str, "pd.DataFrame | None"]]


@dataclass(frozen=True)
class Answer:
    """Each form is made only if it is wanted: on a large model, each takes time."""

    page: Callable[[], Page]
    json: Callable[[], dict[str, Any]]
    notes: Sequence[str] = ()
    tables: Callable[[], Iterable[tuple[str, pd.DataFrame | None]]] = tuple
    panels: Callable[[], Sequence[Panel]] = tuple
    table_notes: Callable[[], Sequence[str]] = tuple
    """On the tables that are left out."""

    def with_note(self, note: str, **entries: object) -> Answer:
        """The answer with one more note, and with further `entries` in its JSON."""

        def json() -> dict[str, Any]:
            return (own := self.json()) | entries | {"notes": [*own["notes"], note]}

        return replace(self, json=json, notes=(*self.notes, note))


@contextlib.contextmanager
def delivery(
    output: OutputOptions,
    *inputs: str | None,
    tables: Iterable[str] = (),
    files: Iterable[tuple[str, str | Path | None]] = (),
) -> Iterator[Callable[[Answer], None]]:
    """Check the places to write to before any work is done, and yield the function that delivers.

    Args:
        inputs: The arguments that may name files to read.
        tables: The tables that the answer is expected to have. Any other is checked when it is written.
        files: What the command itself writes, each with its option; None if that was not given.
    """
    from safedp_opt._cli.destinations import Output, check_outputs
    from safedp_opt._cli.folder import Folder, created

    if output.plot is not None:
        from safedp_opt._plots.canvas import check_format

        check_format(output.plot)
    named = [Output(option, path) for option, path in (*files, ("--plot", output.plot)) if path is not None]

    def check(in_folder: Iterable[Output]) -> None:
        check_outputs([*named, *in_folder], inputs)

    if output.out is None:
        check(())
        yield functools.partial(_deliver, output, None)
        return
    with created(output.out) as path:
        Folder(path, check).check_room(tables)
        # The directory is examined again, since its files may be edited while the command runs.
        yield lambda answer: _deliver(output, Folder(path, check), answer)


def _deliver(output: OutputOptions, folder: Folder | None, answer: Answer) -> None:
    """Files come first, so that a closed pipe cannot lose them; a full disk still leaves the report."""
    with progress("writing"):
        extra = () if folder is None else tuple(answer.table_notes())
    notes = (*answer.notes, *extra)

    @functools.cache
    def content() -> dict[str, Any]:
        own = answer.json()
        return own | {"notes": [*own["notes"], *extra]} if extra else own

    try:
        with progress("writing"):
            if folder is not None:
                folder.write(content(), answer.tables())
            if output.plot is not None:
                from safedp_opt._plots.canvas import save

                save(answer.panels(), output.plot)
    except ModelError:
        with contextlib.suppress(OSError):
            show(Answer(answer.page, content, notes), output.json)
        terminal.abandon(sys.stdout)
        raise
    show(Answer(answer.page, content, notes), output.json)


def show(answer: Answer, as_json: bool) -> None:
    if as_json:
        terminal.complain(*(note for note in answer.notes if note.startswith("Warning")))
        terminal.write(json.dumps(answer.json(), allow_nan=False) + "\n")
    else:
        page = answer.page()
        page.notes(answer.notes)
        terminal.write_page(page)
