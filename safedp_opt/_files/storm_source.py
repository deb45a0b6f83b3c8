"""PRISM-language and JANI sources, which Storm builds and hands over as UMB."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from safedp_opt._files import jani_names, labelled
from safedp_opt._files.jani_rewards import Rewards, split_rewards
from safedp_opt._files.labelled import LabelledModel
from safedp_opt._files.options import Options
from safedp_opt._files.storm_process import require_storm, run_storm
from safedp_opt._files.text import read_text, with_plain_newlines
from safedp_opt._files.umb_archive import Archive
from safedp_opt._files.umb_format import Parts, total, without_rewards
from safedp_opt._model.errors import ModelError, quoted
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
    require_storm("reading a PRISM or JANI source")
    text, notes = read_text(path)
    source = Source(
        "jani" if ".jani" in path.name.lower()[-8:] else "prism",
        with_plain_newlines(text),
        _constants(options.constants or {}),
        name=path.name,
    )
    model, parts, report = _built(source)
    model = replace(model, notes=(*notes, *model.notes), labels=dict(sorted(model.labels.items())))
    if source.language == "prism":
        return labelled.build(_from_prism(model, parts, report, source), options)
    document = jani_names.load(source.text)
    rewards = split_rewards(model, parts, document, report["named"])
    model = _from_jani(model, rewards, document, source)
    return labelled.build(model, replace(options, cost=rewards.cost(options.cost)))


def _built(source: Source) -> tuple[LabelledModel, dict[str, Parts], dict[str, Any]]:
    """The model, the parts of its rewards in Storm's order, and the builder's report."""
    with run_storm(_BUILDER, source) as (report, folder):
        _check(report)
        archive = Archive.read(folder / "model.umb")
    model, parts = without_rewards(archive)
    variables = dict(model.origin.variables)
    if _OUT_OF_RANGE in variables and variables.pop(_OUT_OF_RANGE).any():
        raise ModelError(_LEAVES_RANGE)
    return replace(model, origin=Origin(variables)), {name: parts[name] for name in report["built"]}, report


def _from_prism(
    model: LabelledModel, parts: Mapping[str, Parts], report: Mapping[str, Any], source: Source
) -> LabelledModel:
    names = dict(zip(parts, labelled.reward_names(parts), strict=True))
    order = tuple(names[name] for name in report["declared"])
    source = replace(source, definitions=report["definitions"], reward_order=order)
    return replace(
        model,
        actions=_run_together(model.actions, set()),
        rewards={name: total(parts[key], len(model.pair_state)) for key, name in names.items()},
        origin=replace(model.origin, source=source),
    )


def _from_jani(
    model: LabelledModel, rewards: Rewards, document: Mapping[str, Any], source: Source
) -> LabelledModel:
    variables, definitions = jani_names.variables_and_definitions(
        document, source.constants, model.origin.variables
    )
    return replace(
        model,
        actions=_run_together(model.actions, {action["name"] for action in document.get("actions", ())}),
        rewards=rewards.amounts,
        notes=(*model.notes, *rewards.notes),
        origin=Origin(variables, replace(source, definitions=definitions, reward_parts=rewards.parts)),
    )


def _run_together(actions: Coded, declared: set[str]) -> Coded:
    """A DTMC's step may join the actions a and b. UMB calls it a,b and DRN ab, which is our name."""
    names = [
        name.replace(",", "") if isinstance(name, str) and name not in declared else name
        for name in actions.names
    ]
    return Coded(actions.codes, names)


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
