"""The script that builds a source: it leaves model.umb in its folder. See `storm_process`."""

import importlib
import itertools
import re
from pathlib import Path
from typing import Any

stormpy: Any = importlib.import_module("stormpy")

_REWARDS = re.compile(r'"[^"\n]*+"|\b(rewards)\b\s*+(?:"([^"\n]*+)")?')
_INTERVAL = re.compile(r"\]\s*+:")
_REWARD_NAME = re.compile(r'\{"(.*?)"\}')


def main(job: dict[str, Any]) -> dict[str, Any]:
    is_prism = job["language"] == "prism"
    program, properties = (_prism(Path(job["path"])), []) if is_prism else _jani(job["path"])
    if program.model_type.name not in ("MDP", "DTMC"):
        return {"type": program.model_type.name}
    if job["constants"]:
        program, _ = stormpy.instantiate_constants(program, job["constants"])
    if program.has_undefined_constants:
        return {"open": [constant.name for constant in program.constants if not constant.defined]}
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_choice_origins(False)
    # Otherwise a variable that leaves its range wraps round unseen. Storm's exploration checks would
    # catch that too, but they also refuse 0.2 + 0.7 + 0.1 as a sum of probabilities.
    options.set_add_out_of_bounds_state(True)
    has_intervals = is_prism and _INTERVAL.search(Path(job["path"]).read_text(encoding="utf-8"))
    build = stormpy.build_model[stormpy.Interval] if has_intervals else stormpy.build_model
    model = build(program, options=options)
    export = stormpy.io.UmbExportOptions()
    export.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    stormpy.io.export_to_umb(model, "model.umb", options=export)
    return {
        "built": list(model.reward_models),
        "declared": [reward.name for reward in program.reward_models] if is_prism else [],
        "named": {item.get_name(): _REWARD_NAME.findall(str(item.get_raw_formula())) for item in properties},
    }


def _jani(path: str) -> Any:
    try:
        return stormpy.parse_jani_model(path)
    except RuntimeError:  # a property that Storm refuses is no reason to refuse the model
        return stormpy.parse_jani_model(path, property_filter=[])


def _parsed(path: Path) -> Any:
    """Simplifying would drop the variables that no enabled command assigns."""
    return stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)


def _prism(path: Path) -> Any:
    """Storm keeps reward models by name, so several unnamed ones need names before it builds them."""
    program = _parsed(path)
    names = [reward.name for reward in program.reward_models]
    if names.count("") + names.count("default") < 2:  # its UMB export calls an unnamed one "default"
        return program
    if taken := {f"rew{k}" for k, name in enumerate(names) if not name} & set(names):
        raise ValueError(f"{min(taken)!r} is also the name that an unnamed reward model gets. Rename it.")
    positions = itertools.count()

    def named(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        position = next(positions)
        return match[0] if match[2] else f'rewards "rew{position}" ' + "\n" * match[0].count("\n")

    path.write_text(_REWARDS.sub(named, path.read_text(encoding="utf-8")), encoding="utf-8")
    return _parsed(path)
