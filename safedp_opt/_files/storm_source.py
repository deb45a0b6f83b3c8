"""PRISM-language and JANI sources, which Storm builds.

It runs in a process of its own, because it logs to standard output, ignores Ctrl-C, and may abort.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from safedp_opt._files import drn_format, labelled
from safedp_opt._files.options import Options
from safedp_opt._files.text import read_text, with_plain_newlines
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import require
from safedp_opt._model.mdp import MDP

SUFFIXES = (".prism", ".nm", ".pm", ".sm", ".jani")
_BUILDER = Path(__file__).with_name("storm_builder.py")


def read(path: Path, options: Options) -> MDP:
    require("stormpy", "storm", "reading a PRISM or JANI source")
    text, notes = read_text(path)
    definitions = _definitions(options.constants or {})
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            source = folder / ("model.jani" if ".jani" in path.name.lower()[-8:] else "model.prism")
            source.write_text(with_plain_newlines(text), encoding="utf-8")
            declared = _build(source, definitions)
            model = drn_format.parse(folder / "model.drn")
    except OSError as error:
        raise ModelError(f"Storm could not run: {error}. Check the space for temporary files.") from error
    labels = {**{label: [] for label in declared}, **model.labels}  # DRN omits a label that holds nowhere
    return labelled.build(replace(model, labels=labels, notes=notes), options)


def _definitions(constants: Mapping[str, object]) -> str:
    if not isinstance(constants, Mapping):
        raise ModelError('constants must be a dict, such as {"N": 4}.')
    texts = {name: str(value).strip().lower() for name, value in constants.items()}
    for name, text in texts.items():
        if not str(name).isidentifier() or not re.fullmatch(
            r"true|false|[-+./0-9]+(e[-+]?[0-9]{1,3})?", text
        ):
            raise ModelError(
                f"the constant {quoted(name)} is {quoted(constants[name])}. Write it like 4, 0.1 or true."
            )
    return ",".join(f"{name}={text}" for name, text in texts.items())


def _build(source: Path, definitions: str) -> list[str]:
    """Leave model.drn beside the source, and return the declared labels."""
    command = [sys.executable, "-P", str(_BUILDER), source.name, definitions]
    run = subprocess.run(
        command, cwd=source.parent, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    report_file = source.with_name("report.json")
    if run.returncode or not report_file.exists():
        raise ModelError(
            f"Storm stopped with status {run.returncode} while building the model. "
            "Check the source, and try smaller constants."
        )
    report = json.loads(report_file.read_text(encoding="utf-8"))
    if "type" in report:
        raise labelled.unsupported(f"a model of type {report['type']}")
    if "open" in report:
        example = " ".join(f"--const {name}=..." for name in report["open"])
        raise ModelError(f"the model is parametric until its constants have values. Give them: {example}")
    if "error" in report:
        raise ModelError(f"Storm cannot build the model: {' '.join(report['error'].split())[:500]}")
    return list(report["labels"])
