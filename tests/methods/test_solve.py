"""`solve` and `safest` beyond tiny models: loops, budgets, warm starts, limits and messages."""

import pickle
import time

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._checks.scope import Scope

from support.model_files import lp_optimum, refusal
from support.solving import METHODS, case, close, model, posed_on, randomising, shares, with_resources

GRID = sd.read("instance:grid,width=30")


@pytest.mark.parametrize("method", METHODS)
def test_grid_optimum_randomises_in_one_state(method):
    best = sd.solve(GRID, 0.1, method=method)
    assert (best.status, best.cost, best.risk) == ("optimal", close(58.59651689), close(0.1, 1e-12))
    assert randomising(best) == 1


def test_garnet_optimum_by_iterative_solves():
    best = sd.solve(sd.read("instance:garnet,n=5000"), 0.05)
    assert (best.status, best.cost, randomising(best)) == ("optimal", close(120.7647380), 1)


@pytest.mark.parametrize("name", ["tank", "drone", "maintenance", "garnet,n=700"])
def test_agrees_with_another_lp_solver(name):
    mdp = sd.read(f"instance:{name}")
    assert sd.solve(mdp, 0.06).cost == close(lp_optimum(mdp, 0.06)[0], 1e-6)
    assert sd.safest(mdp).risk == pytest.approx(lp_optimum(mdp, safest=True)[1], rel=1e-6, abs=1e-7)


def test_decomposition_with_budgets_matches_the_cold_lp():
    grid = sd.read("instance:grid,width=15")
    fuel, wear = np.random.default_rng(1).random((2, len(grid.cost)))
    question = {"max_risk": 0.1, "budgets": {"fuel": 11, "wear": 11}}
    mdp = with_resources(grid, fuel=fuel, wear=wear)
    best, lp = sd.solve(mdp, **question), sd.solve(mdp, method="primal", warm_start=False, **question)
    assert (best.status, best.cost, best.solver) == ("optimal", close(lp.cost), "highs")
    assert list(best.budgets.used) == pytest.approx([11, 11], rel=1e-9)
    assert list(best.budgets.price) == pytest.approx(list(lp.budgets.price), rel=1e-4)
    assert randomising(best) <= 3


@pytest.mark.parametrize("question", [{"max_risk": 0.1}, {"relative": 0.06}])
def test_a_warm_start_saves_nearly_all_pivots(question):
    cold, warm = (
        sd.compare(GRID, formulations=["primal", "dual"], warm_start=warm, **question).rows
        for warm in (False, True)
    )
    assert list(warm.objective) == pytest.approx(list(cold.objective), rel=1e-7)
    assert (warm.iterations * 10 < cold.iterations).all()


@pytest.fixture(params=["small", "large"])
def sized(request):
    """Builds a model. A large one, which gets no help from exact fractions, has many free ways to its end."""

    def build(states):
        if request.param == "large":
            gates = {f"gate {i}": {"out": (0, {"E": 1})} for i in range(512)}
            spread = dict.fromkeys(gates, 1 / len(gates))
            states = {
                state: {a: (x[0], spread) if x[1] == {"E": 1} else x for a, x in actions.items()}
                for state, actions in states.items()
            } | gates
        mdp = model(states)
        assert Scope(posed_on(mdp)).is_small == (request.param == "small")
        return mdp

    return build


PUMP = {
    "s": {"plain": (4, {"E": 1}), "dare": (5, {"pump": 0.5, "U": 0.5})},
    "pump": {"spin": (-1, {"pump": 1}, {"fuel": 1}), "quit": (0, {"E": 1})},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("question", "status", "cost"),
    [
        ({"max_risk": 0}, "optimal", 4),
        ({"max_risk": 1e-6}, "unbounded", None),
        ({"max_risk": 0, "budgets": {"fuel": 3}}, "optimal", 4),
        ({"max_risk": 0.1, "budgets": {"fuel": 3}}, "optimal", 1),  # approached by daring ever more rarely
    ],
)
def test_a_paying_loop_behind_a_risky_action(sized, method, question, status, cost):
    best = sd.solve(sized(PUMP), method=method, **question)
    assert (best.status, best.cost) == (status, cost and close(cost))
    assert status != "unbounded" or "state 'pump', action 'spin'" in best.message


def test_a_loop_whose_costs_cancel(sized):
    trade = {
        "a": {"buy": (0.3, {"b": 1}), "quit": (2, {"E": 1})},
        "b": {"sell": (-0.3, {"a": 1}), "quit": (1, {"E": 1})},
    }
    best = sd.solve(sized(trade))
    assert (best.status, best.cost) == ("optimal", close(1.3))


def test_a_loop_that_pays_a_little_beside_huge_costs():
    loop = {
        "a": {"on": (1e15, {"b": 1}), "quit": (1, {"E": 1})},
        "b": {"on": (-1e15, {"c": 1})},
        "c": {"on": (-1e-9, {"a": 1})},
    }
    assert sd.solve(model(loop)).status == "unbounded"


@pytest.mark.parametrize("method", METHODS)
def test_risks_that_differ_in_the_twelfth_digit(method):
    near = model(
        {"s": {"dear": (5, {"U": 0.1, "E": 0.9}), "cheap": (1, {"U": 0.100000000001, "E": 0.899999999999})}}
    )
    assert sd.solve(near, 0.1, method=method).cost == close(5)
    assert sd.safest(near, method=method).cost == close(5)


def test_the_time_limit_returns_the_best_checked_policy(monkeypatch):
    """The limit passes as soon as the search reports its first policy."""
    now, skipped = time.perf_counter, [0]
    monkeypatch.setattr(time, "perf_counter", lambda: now() + skipped[0])

    def skip_ahead(iteration, lower, upper):
        skipped[0] = 1001 * (upper is not None)

    best = sd.solve(GRID, 0.1, time_limit=1000, progress=skip_ahead)
    assert best.status == "feasible"
    assert best.lower_bound <= 58.59651689 <= best.cost
    assert sd.evaluate(GRID, best).risk <= 0.1 * (1 + 1e-9)
    assert "time limit" in best.message


def test_progress_brackets_the_optimum():
    reports = []
    sd.solve(GRID, 0.1, progress=lambda *report: reports.append(report))
    assert len(reports) > 2
    assert all((low or 0) <= 58.596517 and (high or 99) >= 58.596516 for _, low, high in reports)


def test_labels_come_back_as_given():
    mdp = model({(0, 1): {1.5: (1, {7: 1})}, 7: {("go", 2): (1, {"E": 1})}}, start={(0, 1): 1})
    best = pickle.loads(pickle.dumps(sd.solve(mdp)))
    assert shares(best.policy) == {((0, 1), 1.5): 1, (7, ("go", 2)): 1}
    assert list(best.states.index) == [(0, 1), 7]
    assert best.act(7) == ("go", 2)


def test_a_discounted_risk_has_the_plain_one_beside_it():
    best = sd.solve(case("discounted-risk"), discounted_risk=True)
    assert (best.risk, best.plain_risk) == (close(0.1 / (1 - 0.95 * 0.8)), close(0.5))


@pytest.mark.parametrize(
    ("name", "question", "words"),
    [
        ("two-roads", {"max_risk": 0.01}, "least risk is 0.04, at a cost of 5"),
        ("never-stops", {}, "No policy stops with probability one from 's'"),
        ("three-roads", {"budgets": {"fuel": 0.5}}, "'fuel'. The least is 1:"),
        (
            "three-roads",
            {"max_risk": 0, "budgets": {"fuel": 2}},
            "other bounds uses at most 2 of 'fuel'. The least is 3:",
        ),
        ("fork", {"max_risk": 0.2, "everywhere": True}, "above 0.2 at 'A' (0.3)"),
        ("dead-zone", {"relative": 0.25, "everywhere": True}, "At 'edge', every action"),
        (
            "three-roads",
            {"max_risk": 0.15, "budgets": {"fuel": 2.5, "wear": 2}, "deterministic": True},
            "No pure policy",
        ),
    ],
)
def test_infeasible_says_what_can_be_had(name, question, words):
    answer = sd.solve(case(name), **question)
    assert answer.status == "infeasible"
    assert words in answer.message


def test_a_bound_that_no_run_can_break_is_noted():
    assert "No run can reach a forbidden state" in sd.solve(model({"s": {"go": (1, {"E": 1})}}), 0.1).notes[0]
    assert not sd.solve(case("two-roads"), 0.1).notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_risk": float("nan")}, "not a finite number"),
        ({"relative": -1}, "0 or more"),
        ({"everywhere": True}, "Add --max-risk"),
        ({"max_risk": 0.1, "everywhere": True, "safe_from": "s"}, "only one"),
        ({"max_risk": 0.1, "deterministic": True, "method": "dual"}, "duality"),
        ({"max_risk": 0.1, "everywhere": True, "method": "vi"}, "duality"),
        ({"method": "primel"}, "Did you mean 'primal'"),
        ({"method": "vi", "warm_start": False}, "cold start"),
        ({"gap": 0}, "gap"),
        ({"time_limit": -1}, "time limit"),
    ],
)
def test_bad_options_are_refused(options, words):
    assert words in refusal(sd.solve, case("two-roads"), **options)


def walk(length, **options):
    """Drift to the target, nine steps in ten. The forbidden state is `length` steps the other way."""
    names = ["E", *range(length), "U"]
    return model({i: {"go": (1, {names[i]: 0.9, names[i + 2]: 0.1})} for i in range(length)}, **options)


def test_a_risk_that_underflows_is_neither_zero_nor_infeasible():
    mdp = walk(350)
    assert (sd.safest(mdp).status, sd.safest(mdp).cost) == ("optimal", close(1.25))
    assert sd.solve(mdp, 0).status == sd.values(mdp, 0).states.status[0] == "infeasible"


def test_a_risk_that_vanishes_beside_the_start_mass():
    mdp = walk(20, start={0: 0.9, "U": 0.1})
    assert (sd.safest(mdp).status, sd.safest(mdp).cost) == ("optimal", close(1.125))
    assert "too little to show" in sd.solve(mdp, 0.1).message


def trade_then_walk(sell):
    names = [*range(500), "E"]
    tail = {i: {"on": (1, {names[i + 1]: 1})} for i in range(500)}
    return model({"a": {"buy": (1e15, {"b": 1})}, "b": sell, **tail})


def test_costs_that_cancel_on_a_large_model():
    best = sd.solve(trade_then_walk({"sell": (-1e15 - 1, {"a": 1 - 2**-10, 0: 2**-10})}))
    assert (best.status, best.cost) == ("optimal", 500 - 1024)
    pump = trade_then_walk({"sell": (-1e15 - 1, {"a": 1}), "leave": (-1e15, {0: 1})})
    assert sd.solve(pump).status in ("feasible", "unbounded")
