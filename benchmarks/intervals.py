"""Grids whose probabilities may be off by a tenth, beside Storm. Each run has a process of its own.

    python benchmarks/intervals.py [--limit 300]

Storm's column needs the extra `storm`. Building the model counts for neither tool.
"""

import argparse
import importlib.util
import tempfile
from pathlib import Path

import numpy as np
from measuring import header, load, measure, row

import safedp_opt as sd

MARGIN = 0.1
QUESTIONS = [  # the width, our question, and the same for Storm if it has one
    (316, {"property": 'Pmaxmin=? [F "target"]'}, 'Pmax=? [F "target"]'),
    (100, {"max_risk": 0.05}, None),
    (100, {"max_risk": 0.05, "best_case": True}, None),
]


def ours(width, question):
    mdp = load(f"grid,width={width}").replace(relative_margin=MARGIN)

    def call():
        best = sd.solve(mdp, **question)
        return str(best.status), best.objective, best.gap

    return call


def as_drn(mdp):
    rows, (start,) = mdp.transitions, mdp.start
    lower, upper = rows.data * (1 - MARGIN), np.minimum(rows.data * (1 + MARGIN), 1)
    moves = [
        f"\t\t{j} : [{a!r}, {b!r}]"
        for j, a, b in zip(rows.indices, lower.tolist(), upper.tolist(), strict=True)
    ]
    first, target, lines = (
        np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1)),
        set(mdp.target),
        [],
    )
    for i, state in enumerate(mdp.states):
        lines.append(f"state {i}{' init' * (state == start)}{' target' * (state in target)}")
        for k in range(first[i], first[i + 1]):
            lines += [
                f"\taction {k - first[i]}",
                *moves[rows.indptr[k] : rows.indptr[k + 1]],
            ]
        if first[i] == first[i + 1]:
            lines += ["\taction 0", f"\t\t{i} : [1, 1]"]
    choices = sum(line.startswith("\taction") for line in lines)
    head = "@type: MDP\n@value_type: double-interval\n@parameters\n\n@reward_models\n\n"
    return f"{head}@nr_states\n{len(mdp.states)}\n@nr_choices\n{choices}\n@model\n" + "\n".join(lines) + "\n"


def storm(width, text):
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "grid.drn")).write_text(as_drn(load(f"grid,width={width}")))
        model = stormpy.build_model_from_drn[stormpy.Interval](str(path))
    query, robust = stormpy.parse_property(text), stormpy.UncertaintyResolutionMode.ROBUST

    def call():
        found = stormpy.model_checking(
            model, query, only_initial_states=True, uncertainty_resolution_mode=robust
        )
        return found.get_value(model.initial_states[0])

    return call


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--limit", type=float, default=300, help="seconds for each run")
    limit = parser.parse_args().limit
    header(
        "Width", "Question", "Status", "Value", "Gap", "Seconds", "Peak MB", "Storm's value", "Storm seconds"
    )
    for width, question, text in QUESTIONS:
        (status, value, gap), seconds, megabytes = measure(ours, width, question)
        other = (
            measure(storm, width, text, limit=limit) if text and importlib.util.find_spec("stormpy") else None
        )
        theirs = (f"{other.result:.9g}", f"{other.seconds:.1f}") if other else ("", "")
        row(
            width,
            question,
            status,
            f"{value:.9g}",
            f"{gap:.2g}",
            f"{seconds:.1f}",
            f"{megabytes:,.0f}",
            *theirs,
        )


if __name__ == "__main__":
    main()
