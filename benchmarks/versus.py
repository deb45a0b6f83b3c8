"""safedp-opt, cold HiGHS and Storm on the same questions, each in its own process under a time limit.

    python benchmarks/versus.py [--limit 15] [MODEL ...]

Storm needs the extra `storm`, and the QVBS models need SAFEDP_PUBLIC_MODELS. The rivals are timed on the
solve alone, with their model already loaded; safedp-opt from bare arrays to the checked answer.
"""

import argparse
import importlib.util
import math
import sys
import tempfile
from pathlib import Path

from measuring import bare_arrays, from_arrays_to_answer, header, load, row, side_by_side

import safedp_opt as sd

BOUNDS = {
    "grid,width=30": 0.1,
    "grid,width=100": 0.1,
    "garnet,n=5000": 0.05,
    "consensus-4-K2": 0.44,
    "resource-gathering-15-15": 0.5,
    "grid,width=316": 0.1,
    "garnet,n=100000": 0.05,
}
AGREEMENT = {"HiGHS": 1e-5, "Storm": 1e-3}  # each at its default tolerances


def highs(path):
    import highspy

    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))

    def call():
        solver.run()
        optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue() if optimal else None

    return call


def storm(path, bound, sound):
    import stormpy

    model = stormpy.build_model_from_drn(str(path))
    query = stormpy.parse_property(
        f'multi(R{{"cost"}}min=? [F "target"|"forbidden"], P<={bound} [!"target" U "forbidden"])'
    )
    environment = stormpy.environments.default(model) if sound else stormpy.Environment()
    return lambda: stormpy.model_checking(model, query, environment=environment).get_value(
        model.initial_states[0]
    )


def race(name, mdp, options):
    """Our run, and the fastest finished run of each rival or None."""
    bound = BOUNDS[name]
    with tempfile.TemporaryDirectory() as folder:
        lp, drn = Path(folder, "model.mps"), Path(folder, "model.drn")
        sd.formulate(mdp, bound).write(lp)
        contenders = {
            ("ours", None): (from_arrays_to_answer, (name, {"max_risk": bound}), None),
            ("HiGHS", None): (highs, (lp,), options.limit),
        }
        if importlib.util.find_spec("stormpy"):
            sd.write(sd.MDP.from_arrays(**bare_arrays(mdp)), drn)
            contenders |= {
                ("Storm", sound): (storm, (drn, bound, sound), options.limit) for sound in (True, False)
            }
        runs = side_by_side(options.runs, contenders)
    fastest = {}
    for (who, _), run in runs.items():
        finished = [run for run in (run, fastest.get(who)) if run and run.result is not None]
        fastest[who] = min(finished, key=lambda run: run.seconds, default=None)
    return fastest.pop("ours"), fastest


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", help=f"any of {' '.join(BOUNDS)}")
    parser.add_argument("--limit", type=float, default=15, help="seconds for each rival's run")
    parser.add_argument("--runs", type=int, default=5, help="take the median of this many")
    options = parser.parse_args()
    header(
        "Model, p", "Optimum", "safedp-opt", "HiGHS, cold", "Storm", "Ratio", "Peak MB: ours, HiGHS, Storm"
    )
    faults = []
    for name in options.models or BOUNDS:
        if (mdp := load(name)) is None:
            print(f"{name} is skipped: SAFEDP_PUBLIC_MODELS is not set", file=sys.stderr)
            continue
        ours, others = race(name, mdp, options)
        cost = ours.result["cost"]
        faults += [f"{name}: our status is {ours.result['status']}"] * (ours.result["status"] != "optimal")
        for rival, run in others.items():
            if run and not math.isclose(run.result, cost, rel_tol=AGREEMENT[rival]):
                faults.append(f"{name}: {rival} gives {run.result}, not {cost}")
        best = min((run.seconds for run in others.values() if run), default=None)
        times = [
            f"{others[k].seconds:.2f}"
            if others.get(k)
            else f"> {options.limit:g}"
            if k in others
            else "not run"
            for k in AGREEMENT
        ]
        ratio = f"{best / ours.seconds:.1f}" if best else f"> {options.limit / ours.seconds:.0f}"
        memory = ", ".join(
            f"{run.megabytes:.0f}" if run else "–" for run in (ours, *map(others.get, AGREEMENT))
        )
        row(f"`{name}`, {BOUNDS[name]}", f"{cost:.8g}", f"{ours.seconds:.3f}", *times, ratio, memory)
    print("\n" + ("\n".join(faults) or "All optima agree."))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
