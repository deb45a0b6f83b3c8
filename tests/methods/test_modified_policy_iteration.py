"""Modified policy iteration alone, against dense linear algebra and value iteration."""

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._checks.scope import Scope
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.modified_policy_iteration import ModifiedPolicyIteration
from safedp_opt._pricers.total import iteration_for
from safedp_opt._reductions import presolve

from support.solving import close, model, stated

GRID = sd.read("instance:grid,width=12")


def started(mdp, **bounds):
    problem = presolve.apply(Scope(stated(mdp, **bounds)))
    parts = (problem.process, problem.amounts, problem.start, Clock(), problem.criterion.layers)
    iteration, rows = ModifiedPolicyIteration(*parts), len(problem.amounts)
    zero = Column(problem.stopping_policy, np.zeros((rows, problem.process.size)), np.zeros(rows))
    return problem, iteration, iteration.evaluate(problem.stopping_policy, zero)


@pytest.mark.parametrize(
    ("mdp", "bounds", "multipliers"),
    [(GRID, {"max_risk": 0.1}, [1, 30.0]), (GRID.replace(discount=0.9), {}, [1.0])],
    ids=["a priced risk", "a discount"],
)
def test_sweeps_alone_give_the_optimum_and_its_visits(mdp, bounds, multipliers):
    problem, iteration, first = started(mdp, **bounds)
    best, process = iteration.optimum(np.array(multipliers), first), problem.process
    green = np.linalg.inv(process.select(best.policy).laplacian.toarray())
    values = problem.amounts[:, best.policy] @ green.T

    assert best.green is None  # nothing was factorised
    assert best.values == pytest.approx(values, rel=1e-8, abs=1e-11)
    assert (multipliers @ problem.amounts - process.laplacian @ (multipliers @ values)).min() > -1e-9
    assert iteration.visits(best) == pytest.approx(problem.start @ green, rel=1e-9, abs=1e-14)


def test_policy_iteration_takes_over_where_sweeps_are_too_slow():
    """Two states pass the run to and fro, and one in a million rounds ends it."""
    slow = {"dear": (3, {"a": 1 - 1e-6, "E": 1e-6}), "cheap": (1, {"a": 1 - 1e-6, "E": 1e-6})}
    _, iteration, first = started(model({"a": {"on": (1, {"b": 1})}, "b": slow}))
    assert iteration.optimum(np.ones(1), first).cost == close(2e6)


def test_a_free_loop_is_left_to_policy_iteration():
    free = {
        "a": {"on": (0, {"b": 1}), "end": (5, {"E": 1})},
        "b": {"back": (0, {"a": 1}), "end": (2, {"E": 1})},
    }
    _, iteration, first = started(model(free))
    assert iteration.optimum(np.ones(1), first).cost == close(2)


@pytest.mark.parametrize(
    ("instance", "is_swept"), [("grid,width=280", True), ("grid,width=100", False), ("garnet,n=50000", False)]
)
def test_only_large_planes_are_swept(instance, is_swept):
    problem = presolve.apply(Scope(stated(sd.read(f"instance:{instance}"), max_risk=0.1)))
    assert isinstance(iteration_for(problem, Clock()), ModifiedPolicyIteration) == is_swept


def test_a_swept_model_is_solved_to_a_vertex_with_no_fallback():
    best = sd.solve(sd.read("instance:grid,width=280"), 0.1)
    assert (best.status, best.risk, best._notes) == ("optimal", close(0.1, 1e-11), ())
    assert best.policy.state[best.policy.probability < 1].nunique() == 1
