"""Reward-bounded properties beside Storm, and tails on a grid. Each run has a process of its own.

    SAFEDP_PUBLIC_MODELS=FOLDER python benchmarks/tails.py [--limit 300]

The properties need the extra `storm`, and the models in FOLDER/bounded. Building the model counts for neither
tool. Our time includes the policy's table, which Storm does not give.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from measuring import bare_arrays, header, load, measure, row

import safedp_opt as sd

PROPERTIES = [  # with the values that the Quantitative Verification Benchmark Set publishes
    ("eajs.3", "energy_capacity=150", 'Pmax=? [F{"utilityLocal"}>=7 emptyBattery]', 0.007519407845206736),
    ("firewire.false", "delay=3,deadline=800", 'Pmin=? [F{"time"}<=800 "done"]', 0.975494384765625),
    ("firewire.false", "delay=36,deadline=800", 'Pmin=? [F{"time"}<=800 "done"]', 0.939453125),
]
QUESTIONS = [  # on a grid of 900 states, whose steps cost 1, or else a random amount from 1 to 5
    ("1", {"max_risk": 0.1, "subject_to": "chance(cost > 70) <= 2%"}),
    ("1", {"max_risk": 0.1, "minimize": "cvar(cost, 5%)"}),
    ("whole", {"max_risk": 0.1, "subject_to": "chance(cost > 155) <= 5%"}),
    ("whole", {"max_risk": 0.1, "minimize": "cvar(cost, 5%)"}),
    ("real", {"maximize": "reach(target, cost <= 170)"}),
]


def on_grid(kind, question):
    arrays, rng = bare_arrays(load("grid,width=30")), np.random.default_rng(0)
    pairs = len(arrays["cost"])
    costs = {"1": np.ones(pairs), "whole": rng.integers(1, 6, pairs), "real": rng.uniform(1, 5, pairs)}
    mdp = sd.MDP.from_arrays(**arrays | {"cost": costs[kind]})

    def call():
        best = sd.solve(mdp, **question)
        return str(best.status), best.gap

    return call


def ours(path, constants, text):
    mdp = sd.read(path, constants=dict(pair.split("=") for pair in constants.split(",")))

    def call():
        best = sd.solve(mdp, property=text)
        return str(best.status), best.objective, len(mdp.states), len(best.policy)

    return call


def storm(path, constants, text):
    import stormpy

    program = stormpy.parse_prism_program(str(path))
    program, queries = stormpy.instantiate_constants(
        program, constants, [stormpy.parse_property(text, program)]
    )
    model = stormpy.build_model(program, queries)

    def call():
        return stormpy.model_checking(model, queries[0], only_initial_states=True).get_value(
            model.initial_states[0]
        )

    return call


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--limit", type=float, default=300, help="seconds for each run")
    limit = parser.parse_args().limit
    header("Costs", "Question", "Status", "Gap", "Seconds", "Peak MB")
    for kind, question in QUESTIONS:
        (status, gap), seconds, megabytes = measure(on_grid, kind, question)
        row(kind, question, status, f"{gap:.1g}", f"{seconds:.1f}", f"{megabytes:,.0f}")
    if folder := os.environ.get("SAFEDP_PUBLIC_MODELS"):
        header("Model", "States", "Rules", "Seconds", "Peak MB", "Storm seconds", "Storm MB")
        for name, constants, text, published in PROPERTIES:
            arguments = Path(folder, "bounded", f"{name}.prism"), constants, text
            own, other = (measure(tool, *arguments, limit=limit) for tool in (ours, storm))
            status, value, states, rules = own.result
            assert status == "optimal" and abs(value - published) <= 1e-9 * published, own
            assert other is None or abs(other.result - published) <= 1e-4 * published, other
            theirs = (f"{other.seconds:.1f}", f"{other.megabytes:,.0f}") if other else (f"> {limit:g}", "")
            row(
                f"{name}, {constants}",
                f"{states:,}",
                f"{rules:,}",
                f"{own.seconds:.1f}",
                f"{own.megabytes:,.0f}",
                *theirs,
            )


if __name__ == "__main__":
    main()
