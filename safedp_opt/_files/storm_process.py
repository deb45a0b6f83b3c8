"""Running a script that uses Storm.

It gets a process of its own, because Storm logs to standard output, ignores Ctrl-C, and may abort.
"""

import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import require
from safedp_opt._model.origin import Source

_RUNNER = Path(__file__).with_name("storm_runner.py")
_LONGEST_MESSAGE = 500


def require_storm(purpose: str) -> None:
    """Say how to install stormpy if it is missing, without the time that its import takes."""
    if "stormpy" in sys.modules or importlib.util.find_spec("stormpy") is None:
        require("stormpy", "storm", purpose)


@contextmanager
def run_storm(
    script: Path,
    source: Source | None,
    request: Any = None,
    *,
    doing: str = "building the model",
    remedy: str = "Check the source, and try smaller constants.",
) -> Iterator[tuple[dict[str, Any], Path]]:
    """Call the script's `main(job)` in a temporary folder; yield the dict that it returns, and the folder.

    The job has "request", and the source's "path", "language" and "constants": None, None and "" without one.
    An exception in the script gives {"error": its message}. Any "error" is put on one line, and cites the
    user's file. `doing` and `remedy` word the refusal if Storm aborts.
    """
    job = {"path": None, "language": None, "constants": "", "request": request}
    with ExitStack() as stack:
        try:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if source:
                job.update(path=_copy_name(source), language=source.language, constants=source.constants)
                (folder / _copy_name(source)).write_text(source.text, encoding="utf-8")
            (folder / "job.json").write_text(json.dumps(job), encoding="utf-8")
            status = _run(script, folder)
            if status or not (folder / "report.json").exists():
                raise ModelError(f"Storm stopped with status {status} while {doing}. {remedy}")
            report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
        except OSError as error:
            raise ModelError(
                f"Storm could not run: {error.strerror}. Check the space for temporary files."
            ) from error
        if "error" in report:
            report["error"] = _for_the_user(report["error"], source)
        yield report, folder


def _copy_name(source: Source) -> str:
    return f"safedp-source.{source.language}"


def _run(script: Path, folder: Path) -> int:
    command = [sys.executable, "-P", str(_RUNNER), str(script.resolve())]
    nowhere = subprocess.DEVNULL
    run = subprocess.run(command, cwd=folder, stdin=nowhere, stdout=nowhere, stderr=nowhere, check=False)
    return run.returncode


def _for_the_user(message: str, source: Source | None) -> str:
    """Storm is given the copy by its bare name, so no folder can appear."""
    if source:
        message = message.replace(_copy_name(source), source.name)
    return " ".join(message.split())[:_LONGEST_MESSAGE]
