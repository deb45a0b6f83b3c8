"""Check an installed safedp-opt from outside the checkout: it is whole, under one name, and it works."""

import json
import math
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path

checkout = Path(sys.argv[1])
installed = {path.as_posix() for path in files("safedp-opt")}
for folder in ("safedp_opt", "formulations", "instances"):
    for path in (checkout / folder).rglob("*"):
        if path.suffix in (".py", ".json", ".csv", ".typed"):
            name = path.relative_to(checkout).as_posix()
            assert name in installed or f"safedp_opt/{name}" in installed, f"{name} is not installed"
assert {name.split("/")[0] for name in installed if "dist-info" not in name} <= {"safedp_opt", ".."}

for method in ("auto", "primal", "dual"):
    command = [Path(sys.executable).with_name("safedp"), "solve", "instance:five-states", "--max-risk", "2/3"]
    answer = json.loads(subprocess.check_output([*command, "--method", method, "--json"]))
    assert answer["status"] == "optimal" and math.isclose(answer["cost"], 3.6), answer
print("The installed package is whole and solves the paper's example.")
