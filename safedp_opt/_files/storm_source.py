"""PRISM-language and JANI sources, which Storm builds and hands over as UMB."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._files import jani_names, jani_source, labelled, prism_source
from safedp_opt._files.jani_rewards import Rewards, split_rewards
from safedp_opt._files.labelled import LabelledModel
from safedp_opt._files.options import Options
from safedp_opt._files.storm_process import require_storm, run_storm
from safedp_opt._files.text import read_text, with_plain_newlines
from safedp_opt._files.umb_archive import Archive
from safedp_opt._files.umb_format import Parts, total, without_rewards
from safedp_opt._model.errors import ModelError, located, quoted
from safedp_opt._model.expressions import from_storm, states_where, value_by_state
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
        "jani" if _is_jani(path) else "prism",
        with_plain_newlines(text),
        _constants(options.constants or {}),
        name=path.name,
    )
    if source.language == "prism":
        model = _from_prism(source)
    else:
        model, rewards = _from_jani(source)
        options = replace(options, cost=rewards.cost(options.cost))
    model = replace(model, notes=(*notes, *model.notes), labels=dict(sorted(model.labels.items())))
    return labelled.build(model, options)


def declared_constants(path: Path) -> set[str]:
    """The names of a source's constants; none for any other file."""
    if not (set(SUFFIXES) & {suffix.lower() for suffix in path.suffixes[-2:]} and path.is_file()):
        return set()
    with located(path):
        text, _ = read_text(path)
    return jani_names.constant_names(text) if _is_jani(path) else prism_source.constant_names(text)


def _is_jani(path: Path) -> bool:
    return ".jani" in path.name.lower()[-8:]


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


def _from_prism(source: Source) -> LabelledModel:
    program = prism_source.rewrite(source.text, source.constants)
    model, parts, report = _built(replace(source, text=program.text, constants=program.unused_constants))
    names = dict(zip(parts, labelled.reward_names(parts), strict=True))
    source = replace(source, definitions=program.definitions)
    order = tuple(names[key] for key in report["declared"])
    model = replace(model, origin=Origin(model.origin.variables, source, reward_order=order))
    for key, items in zip(report["declared"], program.state_rewards, strict=True):
        parts[key] = _with_deadlock_rewards(model, parts[key], items)
    return replace(
        model,
        actions=_run_together(model.actions, set()),
        rewards={name: total(parts[key], model) for key, name in names.items()},
    )


def _from_jani(source: Source) -> tuple[LabelledModel, Rewards]:
    model, parts, report = _built(replace(source, text=jani_source.rewrite(source.text, source.constants)))
    document = jani_names.load(source.text)
    variables, definitions = jani_names.variables_and_definitions(
        document, source.constants, model.origin.variables
    )
    origin = Origin(variables, replace(source, definitions=definitions))
    for name in parts:  # a reward is named by its expression
        parts[name] = _with_deadlock_rewards(
            replace(model, origin=origin), parts[name], [("true", from_storm(name))]
        )
    rewards = split_rewards(model, parts, document, report["named"])
    model = replace(
        model,
        actions=_run_together(model.actions, {action["name"] for action in document.get("actions", ())}),
        rewards=rewards.amounts,
        notes=(*model.notes, *rewards.notes),
        origin=Origin(
            variables,
            replace(source, definitions=definitions, reward_parts=rewards.parts),
            means=tuple(rewards.means),
        ),
    )
    return model, rewards


def _with_deadlock_rewards(model: LabelledModel, parts: Parts, items: list[tuple[str, str]]) -> Parts:
    """Storm drops a deadlock's state reward, which PRISM pays at every step.

    `items` are the guard and the amount of each state reward.
    """
    deadlocks = np.asarray(model.labels.get("deadlock", ()), dtype=np.intp)
    if not deadlocks.size or "states" not in parts:
        return parts
    variables = {name: values[deadlocks] for name, values in model.origin.variables.items()}
    origin, earned = replace(model.origin, variables=variables), np.zeros(len(deadlocks))
    with located("the reward of a deadlock"):
        for guard, amount in items:
            holds = states_where(guard, origin, {}, len(deadlocks))
            earned[holds] += value_by_state(amount, origin, len(deadlocks))[holds]
    by_state = parts["states"].copy()
    by_state[deadlocks] = earned
    return {**parts, "states": by_state}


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
