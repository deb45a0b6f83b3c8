"""The Pyomo models of questions with other measures, horizons and long-run averages."""

import pyomo.environ as pyo
import pytest

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._solvers.settings import Solver
from safedp_opt._solvers.solve import solve_linear

from support.model_files import refusal
from support.readers import READERS, optimum_of
from support.solving import SOLVERS, case, close

SHUTTLE = {"maximize": "average(a)", "subject_to": "average(b) >= 0.3"}
CASES = [
    ("three-roads", {"maximize": "fuel", "subject_to": ["reach(forbidden) == 0.2", "cost >= 1"]}, 5),
    ("ford", {"subject_to": "reach(wet) <= 0.6"}, 6),
    ("deadline", {"horizon": 3, "subject_to": "reach(target) >= 0.9"}, 3.648),
    ("salvage", {"horizon": 6, "max_risk": 0.05}, 12.795504),
    ("park", {"may_run_forever": True, "max_risk": 0.1}, 1.75),
    ("fading", {"subject_to": "reach(forbidden) <= 0.15"}, 4.50401252),
    ("shuttle", SHUTTLE, 0.7),
    ("two-fates", {"maximize": "average(income)", "subject_to": "reach(ruin) <= 0.1"}, 11 / 6),
    ("two-fates", {"maximize": "average(income)", "subject_to": "reach(poor) >= 0.5"}, 2.25),
]


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize(("name", "question", "optimum"), CASES)
def test_the_raw_objective_is_in_the_users_terms(name, question, optimum, labels, method):
    lp = sd.formulate(case(name), **question, method=method, labels=labels)
    assert solve_linear(lp.model, Solver(), Clock()).objective == close(optimum, 1e-6)
    assert [part.name for part in lp.model.component_objects() if not part.doc] == []
    best = lp.solve()
    assert (best.status, best.objective) == ("optimal", close(optimum))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize(("name", "question", "optimum"), CASES)
def test_an_exported_file_has_that_optimum(name, question, optimum, method, reader, tmp_path):
    notes = sd.formulate(case(name), **question, method=method).write(tmp_path / "model.lp")
    assert bool(notes) == (name == "fading")
    assert notes or optimum_of(tmp_path / "model.lp", reader) == close(optimum, 1e-6)


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize(
    ("name", "question", "key", "limit", "optimum"),
    [
        ("shuttle", SHUTTLE, "average(b)", 0.8, 0.2),
        ("two-roads", {"subject_to": "reach(target) >= 0.9"}, "reach(target)", 0.84, 2),
        ("two-roads", {"subject_to": "reach(target) == 0.9"}, "reach(target)", 0.92, 4),
        ("two-roads", {"subject_to": ["cost >= 2", "cost <= 4"]}, "cost >=", 3, 3),
    ],
)
def test_a_limit_is_mutable_in_the_users_terms(name, question, key, limit, optimum, method):
    lp = sd.formulate(case(name), **question, method=method)
    lp.model.limit[key] = limit
    best = lp.solve()
    assert (best.objective, best.constraints.limit[0], best.status) == (close(optimum), limit, "optimal")


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_row_on_the_long_run_shares(solver):
    lp = sd.formulate(case("shuttle"), **SHUTTLE, labels=True)
    lp.model.rest = pyo.Constraint(expr=lp.visits("left", "stay") <= 0.5)
    best = lp.solve(solver)
    assert (best.status, best.objective, best.constraints.price[1]) == ("optimal", close(0.5), close(1))


def test_visits_add_up_over_the_memory():
    lp = sd.formulate(case("ford"), subject_to="reach(wet) <= 0.6", labels=True)
    lp.solve()
    assert pyo.value(lp.visits("island")) == close(1)
    assert lp.model.x["island", "wet", "wade"].value == close(0.5)


def test_what_is_left_out_is_refused_by_name():
    assert "no MILP" in refusal(sd.formulate, case("shuttle"), **SHUTTLE, deterministic=True)
    assert "statewise" in refusal(sd.formulate, case("shuttle"), **SHUTTLE, method="statewise")
    lp = sd.formulate(case("shuttle"), **SHUTTLE)
    lp.model.brief = pyo.Constraint(expr=lp.model.y[0] <= 1)
    assert "linear in the primal's x" in refusal(lp.solve)
