"""`--out DIR`: the tables of one answer, never mixed with those of another."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from safedp_opt._files.atomic import atomic_path
from safedp_opt._files.spreadsheet_safe import write_cells
from safedp_opt._files.text import user_path
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd

ANSWER = "answer.json"
_TABLE = re.compile(
    r"(policy|states|action-values|budgets|points|corner-[0-9]+|rows|convergence|hits|occupation|"
    r"constraints|cone-weights|simulation|iterates|green|policies|choices)\.csv"
)
_LIST_OF_TABLES = re.compile(rb'\{\s*"tables":\s*(\[[^]]*\])')


class _TrialOver(Exception):
    pass


def check_writable(path: str | Path) -> None:
    """Go through the first steps of writing a file, and leave nothing behind."""
    with contextlib.suppress(_TrialOver), atomic_path(path):
        raise _TrialOver


@contextlib.contextmanager
def prepared(name: str, inputs: Iterable[str]) -> Iterator[Path]:
    """Yield the directory, ready for writing. One that was made for nothing is removed again."""
    if not name:
        raise ModelError("--out is empty. Name a directory.")
    folder = user_path(name)
    made: list[Path] = []
    try:
        try:
            made = [path for path in (folder, *folder.parents) if not path.exists()]
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise ModelError(f"cannot write to {name}: {cause}. Give --out another directory.") from error
        check_writable(folder / ANSWER)
        for path in folder.iterdir():
            if path.name == ANSWER or _TABLE.fullmatch(path.name):
                _check_replaceable(path, inputs)
        yield folder
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _check_replaceable(path: Path, inputs: Iterable[str]) -> None:
    check_writable(path)
    for source in inputs:
        with contextlib.suppress(OSError):
            if path.samefile(user_path(source)):
                raise ModelError(f"--out could replace {source}, which is an input. Name another directory.")


def write_folder(
    folder: Path, answer: Mapping[str, Any], tables: Iterable[tuple[str, pd.DataFrame | None]]
) -> None:
    """Write everything aside, then remove the earlier answer, then move in, with answer.json last.

    A table that is None does not exist for this answer, so no file may stand under its name.
    """
    obsolete, written = _earlier_tables(folder), []
    with contextlib.ExitStack() as pending:
        answer_path = pending.enter_context(atomic_path(folder / ANSWER))
        for stem, frame in tables:
            obsolete.append(name := f"{stem}.csv")
            if frame is not None:
                write_cells(frame, pending.enter_context(atomic_path(folder / name)))
                written.append(name)
        with _blamed(folder / ANSWER):
            answer_path.write_text(json.dumps({"tables": written, **answer}, allow_nan=False) + "\n", "ascii")
            for name in (ANSWER, *obsolete):
                (folder / name).unlink(missing_ok=True)


@contextlib.contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Without this, the last table opened would be named in the message."""
    try:
        yield
    except OSError as error:
        raise ModelError(
            f"cannot write {path}: {error.strerror}. Check the free space and the permissions."
        ) from error


def _earlier_tables(folder: Path) -> list[str]:
    """An answer lists its tables first, so that a huge one need not be parsed."""
    with contextlib.suppress(OSError, ValueError), (folder / ANSWER).open("rb") as file:
        if listing := _LIST_OF_TABLES.match(file.read(2**22)):
            return [name for name in map(str, json.loads(listing[1])) if _TABLE.fullmatch(name)]
    return []
