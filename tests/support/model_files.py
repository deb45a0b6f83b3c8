"""Shared by the tests of readers and writers."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._files import policies
from safedp_opt._model.mdp import indexed

CASES = Path(__file__).parents[1] / "cases"
STORED = Path(__file__).parents[1] / "stored"
ROLES = {"target": "home", "forbidden": "crash", "start": "town"}
ROADS = {
    ("town", "fast"): (1, {"crash": 0.2, "home": 0.8}),
    ("town", "slow"): (5, {"crash": 0.04, "home": 0.96}),
}


def public_models():
    folder = os.environ.get("SAFEDP_PUBLIC_MODELS")
    if not folder:
        pytest.skip("SAFEDP_PUBLIC_MODELS is not set")
    return Path(folder)


def saved(folder, name, contents):
    path = folder / name
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return path


def dynamics(mdp):
    """{(state, action): (cost, {successor: probability})}"""
    matrix, listing = mdp.transitions, {}
    for pair, action in enumerate(mdp.actions):
        row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
        outcomes = {
            mdp.states[j]: p for j, p in zip(matrix.indices[row], matrix.data[row].tolist(), strict=True)
        }
        listing[mdp.states[mdp.pair_state[pair]], action] = (float(mdp.cost[pair]), outcomes)
    return listing


def read_policy(mdp, source):
    return policies.read_policy(indexed(mdp), source)


def refusal(function, *args, **options):
    with pytest.raises(sd.ModelError) as caught:
        function(*args, **options)
    return str(caught.value)


def lp_optimum(mdp, max_risk=1.0, safest=False):
    """Cost, risk and visits by SciPy's LP solver, apart from the product's own methods."""
    going = np.array([state not in {*mdp.target, *mdp.forbidden} for state in mdp.states])
    risk = mdp.transitions @ np.array([state in mdp.forbidden for state in mdp.states], dtype=float)
    leaving = np.equal.outer(np.arange(len(mdp.states)), mdp.pair_state)
    start = np.array([mdp.start.get(state, 0) for state in mdp.states])
    flow = (leaving - mdp.discount * mdp.transitions.T.toarray())[going]
    best = linprog(
        risk if safest else mdp.cost,
        A_ub=[risk],
        b_ub=[max_risk],
        A_eq=flow,
        b_eq=start[going],
        method="highs-ipm",
    )
    assert best.success, best.message
    return mdp.cost @ best.x, risk @ best.x, best.x
