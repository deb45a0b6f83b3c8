"""The occupation LP from its arrays, and the corrections of its solution, with no search over prices."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._methods.lp.solution import offer_solution
from safedp_opt._methods.steps import array_lp, decomposition
from safedp_opt._solvers.arrays import solve_small_lp

from support.families import many, plain_lp, question, tandem
from support.shapes import SHAPES, posed
from support.solving import close, model, shares, solved_by

CASES = {
    "totals": (lambda: many(40, 5), 47, False),
    "averages": (lambda: many(40, 5, discount=1), 0.47, True),
    "one average": (lambda: many(40, 1, discount=1), 0.4, True),
    "queues": (lambda: tandem(6), 360, False),
}


def check(name, steps, factor=1):
    build, limit, average = CASES[name]
    best = solved_by(steps, mdp := build(), **question(mdp, factor * limit, average))
    lp = linprog(**plain_lp(mdp, factor * limit, average))
    expected = ("infeasible", None) if lp.status == 2 else ("optimal", close(lp.fun))
    assert (best.status, best.objective) == expected
    return best


def changed_solution(change):
    """A step that offers the LP's solution after `change` has had its flow and its duals."""

    def step(search, warm):
        stated = search.problem.stated_lp
        point = solve_small_lp(stated.lp, search.clock)
        search.record.objective = stated.lp.coefficients[0] @ point.values
        offered = offer_solution(search, stated.on_model(stated.reading(*change(point.values, point.duals))))
        step.is_corrected = offered.is_corrected
        return offered.warm

    return step


@pytest.mark.parametrize("name", CASES)
def test_the_solvers_answer_passes_as_it_is(name):
    best = check(name, [array_lp])
    assert (best.method, best.solver) == ("primal", "highs")
    assert best.policy.state.duplicated().sum() <= len(best.mdp.resources)
    check(name, [step := changed_solution(lambda flow, duals: (flow, duals))])
    assert not step.is_corrected


@pytest.mark.parametrize("name", ["totals", "averages", "queues"])
def test_an_inexact_flow_is_split_into_policies_and_mixed_again(name):
    step = changed_solution(lambda flow, duals: (flow * (1 + 1e-5 * np.sin(np.arange(len(flow)))), duals))
    best = check(name, [step])
    assert step.is_corrected
    assert best.policy.state.duplicated().sum() <= len(best.mdp.resources)


@pytest.mark.parametrize("name", ["totals", "averages"])
def test_inexact_values_are_computed_again_at_the_solvers_prices(name):
    def blurred(flow, duals):
        return flow, duals + 10 * np.sin(np.arange(len(duals))) * (np.arange(len(duals)) < len(duals) - 5)

    check(name, [changed_solution(blurred)])


@pytest.mark.parametrize("name", ["totals", "averages"])
def test_the_search_goes_on_from_a_solution_that_is_nonsense(name):
    rng = np.random.default_rng(0)
    check(
        name,
        [
            changed_solution(lambda flow, duals: (rng.random(len(flow)), -rng.random(len(duals)))),
            decomposition,
        ],
    )


@pytest.mark.parametrize("name", ["totals", "averages", "one average"])
def test_limits_that_conflict(name):
    assert check(name, [array_lp, decomposition], factor=0.25).status == "infeasible"


@pytest.mark.parametrize("average", [False, True], ids=["totals", "averages"])
@pytest.mark.parametrize("short", [0.1, 1e-7])
def test_limits_that_conflict_by_much_or_by_little(average, short):
    """The least common limit comes from an independent LP."""
    mdp = many(30, 4, discount=1 if average else 0.9)
    lp = plain_lp(mdp, 0, average)
    lp |= {
        "c": np.append(0 * lp["c"], 1),
        "A_ub": np.column_stack([lp["A_ub"].toarray(), -np.ones(4)]),
        "A_eq": np.column_stack([lp["A_eq"].toarray(), 0 * lp["b_eq"]]),
    }
    limits = question(mdp, linprog(**lp).fun * (1 - short), average)
    assert solved_by([array_lp, decomposition], mdp, **limits).status == "infeasible"


def roads():
    """A share x of the fast road costs 5 − 4x, and uses 1 + 2x fuel and x tyres."""
    return model({"s": {"fast": (1, {"E": 1}, {"fuel": 3, "tyres": 1}), "slow": (5, {"E": 1}, {"fuel": 1})}})


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize("fuel", [1.5, 2.5])
def test_an_equation_binds_from_either_side(sense, fuel):
    best = solved_by([array_lp], roads(), **{sense: "cost"}, subject_to=[f"fuel == {fuel}", "tyres <= 1"])
    assert (best.status, best.objective) == ("optimal", close(7 - 2 * fuel))


def test_an_empty_range():
    assert solved_by([array_lp], roads(), subject_to=["fuel <= 1.5", "fuel >= 2"]).status == "infeasible"


@pytest.mark.parametrize("kind", ["total", "average"])
def test_a_conflict_that_is_tiny_beside_the_costs(kind):
    """Fuel needs the dear road three times in four, and tyres allow it once."""
    after, tiny = {"E" if kind == "total" else "s": 1}, 2**-20
    choices = {
        "cheap": (1, after, {"fuel": 1 + 4 * tiny, "tyres": 1}),
        "dear": (5, after, {"fuel": 1, "tyres": 1 + 4 * tiny}),
    }
    asked = [f"{kind}({name}) <= {1 + tiny}" for name in ("fuel", "tyres")]
    best = solved_by([array_lp], model({"s": choices}), minimize=f"{kind}(cost)", subject_to=asked)
    assert best.status == "infeasible"


def test_a_price_of_millions():
    """The dear road saves a millionth of the fuel, at a price of four million. Half of that is asked for."""
    choices = {"cheap": (1, {"E": 1}, {"fuel": 1, "tyres": 1}), "dear": (5, {"E": 1}, {"fuel": 1 - 2**-20})}
    best = solved_by([array_lp], model({"s": choices}), budgets={"fuel": 1 - 2**-21, "tyres": 1})
    assert (best.status, best.objective) == ("optimal", close(3))


@pytest.mark.parametrize("kind", ["total", "average"])
def test_the_price_of_a_limit_of_zero_is_the_least_that_holds(kind):
    """The first trace of tyres goes to the best ratio: 4 saved for 1, and not 4.5 for 3."""
    after = {"E" if kind == "total" else "s": 1}
    choices = {
        "slow": (5, after, {"fuel": 1}),
        "fast": (1, after, {"fuel": 1, "tyres": 1}),
        "wild": (0.5, after, {"fuel": 1, "tyres": 3}),
    }
    asked = {"minimize": f"{kind}(cost)", "subject_to": [f"{kind}(tyres) <= 0", f"{kind}(fuel) <= 2"]}
    best = sd.solve(model({"s": choices}), **asked)
    assert (best.status, best.objective) == ("optimal", close(5))
    assert best.constraints.price.tolist() == [close(4), 0]


def test_the_long_queues_that_the_solver_leaves_out_still_count_towards_the_limit():
    best = solved_by([array_lp], mdp := tandem(300, 1, discount=1), **question(mdp, 0.4, True))
    assert (best.status, best.objective) == ("optimal", close(linprog(**plain_lp(mdp, 0.4, True)).fun, 1e-4))
    assert 0.4 - 1e-9 < best.constraints.value.item() <= 0.4 + 1e-12


@pytest.mark.parametrize("average", [False, True], ids=["totals", "averages"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_has_the_optimum_of_an_independent_lp(shape, average):
    build, asked, lp = posed(shape, 64, average, 4, 0.6, np.random.default_rng(1))
    best, tight = sd.solve(build(), **asked), {"primal_feasibility_tolerance": 1e-10}
    assert (best.status, best.objective) == ("optimal", close(linprog(**lp, options=tight).fun, 1e-6))


def test_two_ends_of_a_queue_that_the_solver_sees_as_unconnected():
    """The optimum keeps it nearly empty for a part of the time, and lets it fill for the rest."""
    best = solved_by([array_lp], mdp := tandem(200, 1, discount=1), **question(mdp, 0.2, True))
    assert best.status == "optimal"
    assert best.objective == close(linprog(**plain_lp(mdp, 0.2, True)).fun, 1e-5)


ROOMS = {
    "hall": {"left": (9, {"cheap": 1}), "right": (9, {"quiet": 1})},
    "cheap": {"stay": (1, {"cheap": 1}, {"noise": 4}), "back": (9, {"hall": 1})},
    "quiet": {"stay": (3, {"quiet": 1}), "back": (9, {"hall": 1})},
}


@pytest.mark.parametrize("method", ["auto", "lagrangian"])
@pytest.mark.parametrize("can_return", [True, False])
def test_the_way_to_two_closed_classes(method, can_return):
    """A quarter of the runs may be noisy."""
    rooms = {s: {a: x for a, x in acts.items() if can_return or a != "back"} for s, acts in ROOMS.items()}
    best = sd.solve(model(rooms), minimize="average(cost)", subject_to="average(noise) <= 1", method=method)
    assert (best.status, best.objective) == ("optimal", close(1 / 4 + 3 * 3 / 4))
    assert shares(best.policy) == pytest.approx(
        {("hall", "left"): 1 / 4, ("hall", "right"): 3 / 4, ("cheap", "stay"): 1, ("quiet", "stay"): 1}
    )


def test_an_infeasible_answer_can_be_stored_before_its_reason_is_read():
    best = sd.solve(many(20, 2), subject_to=["r0 <= 1", "r1 <= 90"], progress=lambda *_: None)
    assert best.status == "infeasible"
    assert pickle.loads(pickle.dumps(best)).message == best.message
    assert best.message.startswith("No policy meets r0 <= 1. The nearest limit")


@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_the_rarest_states_of_a_queue_act_as_by_policy_iteration(power):
    mdp = sd.read("instance:queue")
    asked = {"minimize": "average(cost)", "subject_to": f"average(power) <= {power}"}
    best, other = sd.solve(mdp, **asked), sd.solve(mdp, **asked, method="lagrangian")
    assert best.method == "primal"
    assert shares(best.policy) == pytest.approx(shares(other.policy))
