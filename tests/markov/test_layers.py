"""The order of the sweeps."""

import numpy as np
from scipy import sparse

import safedp_opt as sd
from safedp_opt._checks.scope import Scope
from safedp_opt._dp.bellman import Bellman
from safedp_opt._reductions import presolve

from support.solving import stated


def test_one_sweep_solves_a_deep_acyclic_model():
    """A leap over three levels is dear, so the best way does not follow the distance to the target."""
    depth, width = 100, 60
    states = np.arange(size := depth * width)
    onward = np.minimum(states[:, None] + [3 * width, width], size).ravel()
    rows = sparse.csr_array((np.ones(2 * size), (np.arange(2 * size), onward)))
    mdp = sd.MDP(transitions=rows, pair_state=states.repeat(2), cost=np.tile([9.0, 1], size), target=size)
    problem = presolve.apply(Scope(stated(mdp)))
    value = Bellman(problem.process, problem.criterion.layers).sweep(problem.cost, np.full(size, 1e6), 1)
    assert np.array_equal(value, depth - problem.states // width)
