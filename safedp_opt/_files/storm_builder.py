"""The script that `storm_source` runs: from SOURCE and CONSTANTS to model.drn and report.json."""

import importlib
import json
import sys
from pathlib import Path
from typing import Any

_OUT_OF_RANGE = "out_of_bounds"


def build(source: str, constants: str) -> dict[str, Any]:
    stormpy = importlib.import_module("stormpy")
    if source.endswith(".jani"):
        program, _ = stormpy.parse_jani_model(source)
    else:
        program = stormpy.parse_prism_program(source, prism_compatibility=True)
    if program.model_type.name not in ("MDP", "DTMC"):
        return {"type": program.model_type.name}
    if constants:
        program, _ = stormpy.instantiate_constants(program, constants)
    if program.has_undefined_constants:
        return {"open": [constant.name for constant in program.constants if not constant.defined]}
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations(False)
    options.set_build_choice_origins(False)
    # Otherwise a variable that leaves its range wraps round unseen. Storm's exploration checks would
    # catch that too, but they also refuse 0.2 + 0.7 + 0.1 as a sum of probabilities.
    options.set_add_out_of_bounds_state(True)
    model = stormpy.build_model(program, options=options)
    labels = set(model.labeling.get_labels())
    if _OUT_OF_RANGE in labels and list(model.labeling.get_states(_OUT_OF_RANGE)):
        return {"error": "an update takes a variable out of its range. Widen the range or add a guard."}
    export = stormpy.io.DirectEncodingExporterOptions()
    export.output_precision = 17
    stormpy.io.export_to_drn(model, "model.drn", options=export)
    return {"labels": sorted(labels - {_OUT_OF_RANGE})}


if __name__ == "__main__":
    try:
        report = build(*sys.argv[1:])
    except Exception as error:  # Storm raises many types, and its message is what the user needs
        report = {"error": str(error) or type(error).__name__}
    Path("report.json").write_text(json.dumps(report), encoding="utf-8")
