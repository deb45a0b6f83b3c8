"""Like components are merged for the search, and the answer is checked on the whole model."""

import itertools
from types import SimpleNamespace

import pytest
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._api.explain import solution_of
from safedp_opt._methods.driver import solve_reduced
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.request import request_of
from safedp_opt._reductions import lump
from safedp_opt._reductions.posing import pose

from support import families
from support.solving import close


def workshop(failures, discount=1.0):
    """Machines that break by these chances. One of the broken ones may be repaired, quickly or slowly."""

    def actions(broken):
        def outcomes(repaired, success):
            chances = [1 - success * (k == repaired) if x else failures[k] for k, x in enumerate(broken)]
            for later in itertools.product((0, 1), repeat=len(broken)):
                p = 1.0
                for chance, x in zip(chances, later, strict=True):
                    p *= chance if x else 1 - chance
                yield later, p

        plans = [(None, 0, 0, 0)]
        plans += [(k, *how) for k, x in enumerate(broken) if x for how in ((0.5, 1, 0), (0.75, 1, 1))]
        return {
            (k, success): {
                "cost": sum(broken),
                "next": list(outcomes(k, success)),
                "resources": {"hours": hours, "parts": parts},
            }
            for k, success, hours, parts in plans
        }

    return sd.MDP.from_function((0,) * len(failures), actions, discount=discount)


def solved_through(reduction, mdp, **request):
    """No solve of the whole model hides a fault of the reduction."""
    search = Search.of(pose(mdp, request_of(**request)), new_settings())
    solve_reduced(search, reduction)
    return solution_of(mdp, search)


@pytest.mark.parametrize(("discount", "limits"), [(1, [0.4, 0.1]), (0.9, [3, 1])])
def test_the_optimum_is_that_of_the_whole_lp(discount, limits):
    mdp = workshop([0.125] * 4, discount)
    measure = "average" if discount == 1 else "total"
    subject_to = [f"{measure}({name}) <= {x}" for name, x in zip(mdp.resources, limits, strict=True)]
    best = solved_through(lump, mdp, minimize=f"{measure}(cost)", subject_to=subject_to)
    assert (best.status, best.objective) == (
        "optimal",
        close(linprog(**families.plain_lp(mdp, limits, discount == 1)).fun),
    )


def test_infeasibility_goes_back_too():
    limits = ["average(cost) <= 1", "average(hours) <= 0.1"]
    best = solved_through(lump, workshop([0.125] * 4), minimize="average(parts)", subject_to=limits)
    assert best.status == "infeasible"


def test_a_wrong_reduction_proves_nothing():
    """It solves a workshop whose machines break less often."""
    asked = {"minimize": "average(cost)", "subject_to": "average(hours) <= 0.4"}
    other = SimpleNamespace(
        question=pose(workshop([0.0625] * 3), request_of(**asked)),
        invert_policy=lambda policy: policy,
        invert_dual=lambda dual: dual,
    )
    best = solved_through(SimpleNamespace(apply=lambda _: other), workshop([0.125] * 3), **asked)
    assert best.status in ("feasible", "unknown")


@pytest.mark.parametrize(
    ("failures", "blocks"),
    [
        ([0.125] * 5, 6),
        ([0.125] * 4 + [0.25], 5 * 2),
        ([0.125] * 4 + [0.125 + 2**-40], 5 * 2),
        ([0.1, 0.2, 0.3], None),
    ],
)
def test_a_block_for_each_count_of_like_machines(failures, blocks):
    lumped = lump.apply(pose(workshop(failures, 0.9), request_of()))
    assert (lumped and len(lumped.question.start)) == blocks
