"""PRISM-language and JANI sources, which Storm builds and hands over as UMB."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from safedp_opt._files import labelled, umb_format
from safedp_opt._files.options import Options
from safedp_opt._files.storm_process import run_storm
from safedp_opt._files.text import read_text, with_plain_newlines
from safedp_opt._files.umb_archive import Archive
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import require
from safedp_opt._model.labels import Coded
from safedp_opt._model.mdp import MDP
from safedp_opt._model.origin import Origin, Source

SUFFIXES = (".prism", ".nm", ".pm", ".sm", ".jani")
_BUILDER = Path(__file__).with_name("storm_builder.py")
_OUT_OF_RANGE = "_OutOfBoundsBit"
"""Storm's own variable. Its label for the same state, out_of_bounds, may be the user's."""
_LEAVES_RANGE = (
    "Storm cannot build the model: an update takes a variable out of its range. "
    "Widen the range or add a guard."
)


def read(path: Path, options: Options) -> MDP:
    require("stormpy", "storm", "reading a PRISM or JANI source")
    text, notes = read_text(path)
    source = Source(
        "jani" if ".jani" in path.name.lower()[-8:] else "prism",
        with_plain_newlines(text),
        _constants(options.constants or {}),
    )
    return labelled.build(replace(_model(source), notes=notes), options)


def _model(source: Source) -> labelled.LabelledModel:
    with run_storm(_BUILDER, source) as (report, folder):
        _check(report)
        archive = Archive.read(folder / "model.umb")
    model, parts = umb_format.without_rewards(archive)
    variables = dict(model.origin.variables)
    if _OUT_OF_RANGE in variables and variables.pop(_OUT_OF_RANGE).any():
        raise ModelError(_LEAVES_RANGE)
    names = dict(zip(report["built"], labelled.reward_names(report["built"]), strict=True))
    rewards = {name: umb_format.total(parts[built], len(model.pair_state)) for built, name in names.items()}
    source = replace(source, definitions=report["definitions"])
    codes, actions = model.actions
    if source.language == "prism":  # a DTMC's step may join several commands
        actions = [name.replace(",", "") if isinstance(name, str) else name for name in actions]
    return replace(
        model,
        actions=Coded(codes, actions),
        labels=dict(sorted(model.labels.items())),
        rewards=rewards,
        origin=Origin(variables, source),
    )


def _constants(constants: Mapping[str, object]) -> str:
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


def _check(report: Mapping[str, Any]) -> None:
    if "type" in report:
        raise labelled.unsupported(f"a model of type {report['type']}")
    if "open" in report:
        example = " ".join(f"--const {name}=..." for name in report["open"])
        raise ModelError(f"the model is parametric until its constants have values. Give them: {example}")
    if "'out_of_bounds' is reserved" in report.get("error", ""):  # Storm minds only once it needs the label
        raise ModelError(_LEAVES_RANGE)
    if "error" in report:
        raise ModelError(f"Storm cannot build the model: {report['error']}")
