"""Every example in the manual runs, and prints what the manual shows."""

import contextlib
import io
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from safedp_opt._cli.main import main

from support.command_line import CASES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
TIMES_AND_ROUNDING = re.compile(r"-?\d(\.\d+)?e-1[0-9]\b|\b\d+\.\d+ s\b")
OPTIONAL = ("dask", "distributed", "gymnasium", "matplotlib")
EXTRA = re.compile(r'pip install "\.\[\w+\]"')


def words(text):
    return " ".join(TIMES_AND_ROUNDING.sub("#", text).split())


def shows(shown, printed):
    """A line of three dots stands for any output."""
    parts = re.split(r"^\.\.\.$", shown, flags=re.MULTILINE)
    return re.fullmatch(".*".join(re.escape(words(part)) for part in parts), words(printed))


def run_command(line, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", shlex.split(line))
    status = main()
    out, err = capsys.readouterr()
    if status == 2 and EXTRA.search(err):
        return None
    assert status in (0, 1), f"{line}: {err}"
    return out


def run_python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            exec(code, names)
        except (ModuleNotFoundError, ValueError) as error:
            if getattr(error, "name", None) in OPTIONAL or EXTRA.search(str(error)):
                return None
            raise
    return out.getvalue()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.stem
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))
    monkeypatch.setenv("COLUMNS", "80")
    names, results = {"__name__": "__main__"}, []
    for kind, code, output in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            results.append((code, output, run_python(code, names)))
        for command in re.split(r"^\$ ", code, flags=re.MULTILINE)[1:] if kind == "console" else ():
            line, _, shown = command.replace("\\\n", "").partition("\n")
            results.append((line, shown, run_command(line, monkeypatch, capsys)))
    for source, shown, printed in results:
        assert printed is None or not shown or shows(shown, printed), f"{source}\nprints\n{printed}"
    if any(printed is None for _, _, printed in results):
        pytest.skip("the examples that need an extra were left out")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], name
