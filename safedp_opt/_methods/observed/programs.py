"""Solve capped LPs: on HiGHS, by decomposition, or as Pyomo models on the solver that the user chose."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from safedp_opt._markov.capped import GIVE_UP, CappedLP
from safedp_opt._methods.observed.capping import Capping
from safedp_opt._methods.observed.decomposition import Decomposition
from safedp_opt._methods.settings import Settings
from safedp_opt._model.types import Floats, sp
from safedp_opt._solvers.highs import Sequel
from safedp_opt._solvers.linear import Linear
from safedp_opt._solvers.settings import Termination

FlowOf = Callable[[CappedLP], Floats | None]
"""The optimal occupation measure; None if the LP is infeasible, or the solver fails."""


def solver_for(capping: Capping, settings: Settings) -> FlowOf:
    if settings.method == "primal" or settings.named_solver is not None:
        return partial(_by_pyomo, settings.with_pyomo())
    if capping.memory.horizon is not None and capping.memory.step is not None and capping.states.size:
        return Decomposition(capping.process, capping.memory.step[capping.states], settings.clock).flow_of
    return partial(_by_arrays, Sequel(settings.clock), settings)


def _by_pyomo(settings: Settings, lp: CappedLP) -> Floats | None:
    from safedp_opt._solvers.solve import solve_linear
    from safedp_opt.formulations import capped

    settings.clock.check()
    model = capped.build(lp)
    if solve_linear(model, settings.solver, settings.clock.silent()).termination is not Termination.OPTIMAL:
        settings.clock.check()
        return None
    return np.array([max(x.value or 0.0, 0.0) for x in model.x.values()])


def _by_arrays(highs: Sequel, settings: Settings, lp: CappedLP) -> Floats | None:
    settings.clock.check()
    point = highs.solve(_as_arrays(lp))
    if point.termination is not Termination.OPTIMAL or point.values is None:
        settings.clock.check()
        return None
    return np.maximum(point.values[:-1], 0) / lp.runs


def _as_arrays(lp: CappedLP) -> Linear:
    """The variables are N·x and then N·t. A cap on a single pair is a bound, and not a row."""
    acts = np.flatnonzero(lp.source != GIVE_UP)
    copies = sp.csr_array((np.ones(len(acts)), (lp.source[acts], acts)), (len(lp.cap), len(lp.source)))
    shared = np.flatnonzero(np.diff(copies.indptr) > 1)
    blocks: Any = [
        [lp.process.laplacian.T, None],
        [sp.csr_array(lp.failure), sp.csr_array(-lp.allowed[:, np.newaxis])],
        [copies[shared], None],
    ]
    start, limits = lp.runs * lp.start, len(lp.allowed)
    rows = (
        np.append(start, np.full(limits + len(shared), -np.inf)),
        np.concatenate([start, -lp.runs * lp.failure_at_start, lp.cap[shared]]),
    )
    most = np.where(lp.source == GIVE_UP, np.inf, lp.cap[lp.source])
    bounds = np.zeros(len(most) + 1), np.append(most, np.inf if lp.level is None else lp.runs * lp.level)
    cost = np.append(lp.cost, float(lp.level is None))
    return Linear.continuous(sp.block_array(blocks, format="csr"), cost, rows, bounds)
