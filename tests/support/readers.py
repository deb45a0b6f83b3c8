"""The optimum of an exported file, as other programs read it with their default settings."""

import re
import subprocess

import highspy

from support.solving import solver_named

READERS = solver_named("highs", "glpk", "cbc")


def optimum_of(path, reader="highs"):
    """None if the reader finds no optimum."""
    if reader == "highs":
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("mip_rel_gap", 0)
        highs.readModel(str(path))
        highs.run()
        return (
            highs.getObjectiveValue() if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None
        )
    report = path.with_suffix(".out")
    if reader == "glpk":
        command = ["glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", report]
        pattern = r"Status: +(?:INTEGER )?OPTIMAL\nObjective: .* = (\S+)"
    else:
        command, pattern = ["cbc", path, "solve", "solution", report], r"Optimal - objective value +(\S+)"
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    found = re.search(pattern, report.read_text())
    return found and float(found[1])
