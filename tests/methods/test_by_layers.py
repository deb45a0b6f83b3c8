"""Pricing layer by layer, on its own, against the product that is written out."""

import math
from dataclasses import replace

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._methods.settings import new_settings
from safedp_opt._methods.tails.by_layers import solve_by_layers
from safedp_opt._model.asking import ask
from safedp_opt._model.grids import Grids
from safedp_opt._model.request import request_of
from safedp_opt._reductions.layers import Layers
from safedp_opt._reductions.posing import counting_of


def grid(is_free):
    """A slippery square whose steps cost 1 to 3, unless they are free."""
    own = sd.read("instance:grid,width=6,seed=3")
    rng = np.random.default_rng(0)
    cost = rng.integers(1, 4, len(own.cost)) * (rng.random(len(own.cost)) >= is_free)
    arrays = {"pair_state": own.pair_state, "target": own.target, "forbidden": own.forbidden, "start": 0}
    return sd.MDP.from_arrays(own.transitions, cost, **arrays, sets={"middle": [14, 15]})


@pytest.mark.parametrize("is_free", [0, 0.3], ids=["without cycles in a layer", "with cycles"])
@pytest.mark.parametrize(
    "question",
    [
        {"maximize": "reach(target, cost <= 15)"},
        {"minimize": "reach(target, cost >= 9)", "may_run_forever": True},
        {"maximize": "reach(target)", "subject_to": ["chance(cost > 20) <= 5%", "reach(middle) >= 0.5"]},
        {"subject_to": ["chance(cost > 18) <= 0.1", "reach(target) >= 0.7"]},
        {"subject_to": ["chance(cost > 1) <= 0.01", "reach(target) >= 0.7"]},
    ],
    ids=str,
)
def test_it_agrees_with_the_whole_product(is_free, question):
    mdp, request = grid(is_free), request_of(**question)
    asked = ask(mdp, request)
    asked = replace(asked, request=replace(request, counters=Grids(asked.mdp, request.tails).exact))
    found, whole = (
        solve_by_layers(Layers(asked, counting_of(asked)), new_settings()),
        sd.solve(mdp, **question),
    )
    assert found.status == whole.status
    expected = math.inf if whole.objective is None else whole.objective * (-1 if request.maximises else 1)
    assert (found.lower, found.upper) == pytest.approx((expected, expected), rel=1e-7)
