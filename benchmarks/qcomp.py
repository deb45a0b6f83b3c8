"""The multi-objective queries of QComp 2023, beside Storm. Each run has a process of its own.

    SAFEDP_PUBLIC_MODELS=FOLDER python benchmarks/qcomp.py [--most-states N] [--limit 40] [NAME ...]

It needs the extra `storm`, and FOLDER/qcomp23/index.json with the models beside it. Building the model and
parsing the query count for neither tool.
"""

import argparse
import json
import math
import os
import sys
from pathlib import Path
from statistics import geometric_mean

from measuring import header, measure, row

import safedp_opt as sd

OUR_SECONDS = 300
QUICK = 0.3  # seconds, of which Storm spends a good part on starting
PRECISION = 1e-7  # Storm's is absolute, and ours relative


def ours(path, constants, text):
    mdp = sd.read(path, constants=dict(pair.split("=") for pair in constants.split(",") if pair))

    def call():
        best = sd.solve(mdp, property=text)  # its `seconds` leave the parsing out
        return str(best.status), best.objective, best.seconds

    return call


def storm(path, constants, text):
    import stormpy

    program = stormpy.parse_prism_program(str(path))
    query = stormpy.parse_property(text, program)
    program, queries = stormpy.instantiate_constants(program, constants, [query])
    model, environment = stormpy.build_model(program, queries), stormpy.environments.sound()
    environment.modelchecker().multi().precision = stormpy.Rational(f"1/{round(1 / PRECISION)}")

    def call():
        result = stormpy.model_checking(model, queries[0], environment=environment)
        return None if result.is_qualitative() else result.get_value(model.initial_states[0])

    return call


def is_right(query, form, status, objective):
    if form == "property":
        return status == ("feasible" if query["achievable"] else "infeasible")
    if (optimum := query["optimum"]) in (None, "infeasible"):
        return status == (optimum or "optimal")
    return status == "optimal" and math.isclose(objective, optimum, rel_tol=PRECISION, abs_tol=PRECISION)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="parts of the queries' names")
    parser.add_argument("--most-states", type=float, default=math.inf)
    parser.add_argument("--limit", type=float, default=40, help="seconds for each of Storm's runs")
    options = parser.parse_args()
    folder = Path(os.environ.get("SAFEDP_PUBLIC_MODELS", "."), "qcomp23")
    if not (folder / "index.json").exists():
        return print("Skipped: SAFEDP_PUBLIC_MODELS does not name a folder with qcomp23/index.json.")
    header("Query", "States", "Verdict: seconds", "Optimum", "Seconds", "Storm", "Peak MB")
    faults, ratios, cut_short = [], [], []
    for query in sorted(json.loads((folder / "index.json").read_text()), key=lambda query: query["states"]):
        if query["states"] > options.most_states or not any(
            n in query["name"] for n in options.names or [""]
        ):
            continue
        model, runs = (folder / query["file"], query["constants"]), {}
        for form in ("property", "numerical"):
            run = runs[form] = measure(ours, *model, query[form], limit=OUR_SECONDS)
            if run is None or not is_right(query, form, *run.result[:2]):
                faults.append(f"{query['name']}, {form}: {run.result[:2] if run else 'no answer in time'}")
        if None in runs.values():
            continue
        rival, (status, optimum, seconds) = (
            measure(storm, *model, query["numerical"], limit=options.limit),
            runs["numerical"].result,
        )
        ratios += [rival.seconds / seconds] if rival and rival.seconds > QUICK else []
        cut_short += [] if rival else [options.limit / seconds]
        row(
            query["name"],
            f"{query['states']:,}",
            f"{runs['property'].result[2]:.2f}",
            status if optimum is None else f"{optimum:.8g}",
            f"{seconds:.2f}",
            f"{rival.seconds:.2f}" if rival else f"> {options.limit:g}",
            f"{max(run.megabytes for run in runs.values()):,.0f}",
        )
    for counted, how in ((ratios, "and finish"), (ratios + cut_short, "with the unfinished at the limit")):
        if counted:
            print(
                f"\nOn the {len(counted)} that take Storm over {QUICK} s, {how}, it takes "
                f"{geometric_mean(counted):.2f} times as long (geometric mean; least {min(counted):.2f})."
            )
    print("\n".join(faults) or "Every verdict and optimum is the published or the reference one.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
