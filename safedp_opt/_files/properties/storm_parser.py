"""The script that `parsing` runs: Storm reads properties, and prints them with every bracket in its place."""

import importlib
from pathlib import Path
from typing import Any


def main(job: dict[str, Any]) -> dict[str, Any]:
    """Without a request, those of a JANI source."""
    stormpy, request = importlib.import_module("stormpy"), job["request"]
    if request is None:
        properties = stormpy.parse_jani_model(job["path"])[1]
    else:
        # Open constants stand in for the model's names, so that Storm checks their types and keeps them.
        names = "".join(f"const {kind} {name};\n" for name, kind in request["names"].items())
        Path("names.prism").write_text(f"mdp\n{names}module names__ none__ : bool; endmodule\n", "utf-8")
        properties = stormpy.parse_properties(request["text"], stormpy.parse_prism_program("names.prism"))
    return {"properties": [[p.get_name(), str(p), str(p.get_raw_formula())] for p in properties]}
