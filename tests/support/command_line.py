"""Running `safedp` as a user does, in this process or in one of its own."""

import contextlib
import functools
import io
import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import typer

from safedp_opt._cli.main import main

CASES = Path(__file__).parents[1] / "cases"
AWKWARD_NAMES = [
    *("=1+1", "NA", "007", "7", "[red]", "[/bold]", ":smile:", "$x$", r"$\nonsense$", "a,b", 'say "hi"'),
    *("x=1", "-2+3", "@SUM(A1)", " padded ", "two\nlines", "\x1b[31mred", "Zürich", "東京", "policy"),
]
_built_once = functools.cache(typer.main.get_command)  # building the commands takes longer than most solves


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self) -> Any:
        def refuse(constant: str) -> None:
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    @property
    def words(self) -> str:
        """The report without its layout."""
        return " ".join(self.out.split())


def safedp(line: str, *more: object, encoding: str = "utf-8") -> Ran:
    """Run a command among the cases. `more` holds arguments that need no quoting, such as paths."""
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2))
    with (
        mock.patch.object(sys, "argv", ["safedp", *shlex.split(line), *map(str, more)]),
        mock.patch.object(typer.main, "get_command", _built_once),
        contextlib.chdir(CASES),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main()
    return Ran(status, *(stream.buffer.getvalue().decode(encoding) for stream in (out, err)))


def process(line: str, *more: object, before: str = "pass", **options: Any) -> subprocess.Popen[str]:
    """Start a command in its own interpreter, after the statements in `before`."""
    script = f"import sys\n{before}\nfrom safedp_opt._cli.main import main\nsys.exit(main())"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    arguments = [sys.executable, "-c", script, *shlex.split(line), *map(str, more)]
    return subprocess.Popen(arguments, cwd=CASES, text=True, **streams | options)


def chain_model(folder: Path, names: list[str]) -> Path:
    """A chain of the named states. Each step is free with a risk of 0.1, or safe at a cost of 1."""
    states = {
        name: {
            f"{name} fast": {"cost": 0, "next": {"lost": 0.1, following: 0.9}},
            name: {"cost": 1, "next": {following: 1}},
        }
        for name, following in zip(names, [*names[1:], "home"], strict=True)
    }
    path = folder / "chain.json"
    path.write_text(
        json.dumps({"target": ["home"], "forbidden": ["lost"], "start": names[0], "states": states})
    )
    return path
