"""Each row of a comparison shows what its own method found, with no other to answer for it."""

import pyomo.environ as pyo
import pytest

import safedp_opt as sd
from safedp_opt._cli import progress
from safedp_opt.formulations import dual, primal, statewise

from support.command_line import safedp
from support.solving import SOLVERS, case, close, model, randomising, solver_named, with_resources

GRID = sd.read("instance:grid,width=12")
GIVE_UP = {"simplex_iteration_limit": 0, "presolve": "off"}
# The process goes round a and b a billion times before it ends.
SLOW = model({"a": {"on": (1, {"b": 1})}, "b": {"on": (1, {"a": 1 - 1e-9, "E": 1e-9})}})


def exact_rows(*arguments, **options):
    result = sd.compare(*arguments, **options)
    return result, result.rows.query("kind == 'exact'").set_index("formulation")


@pytest.mark.parametrize("question", [{"max_risk": 0.1}, {"relative": 0.06}])
def test_primal_dual_and_iteration_fit_together(question):
    result, exact = exact_rows(GRID, **question)
    assert result.agree
    assert set(exact.status) == {"optimal"}
    assert list(exact.objective) == pytest.approx([exact.cost["vi"]] * 4, rel=1e-7)
    assert max(abs(result.duality_gap), result.slackness) < 1e-6
    assert result.value_difference < 1e-5
    assert result.convergence.objective.iloc[-1] == close(exact.cost["vi"], 1e-6)
    assert exact.rows["primal"] == exact["columns"]["dual"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("mdp", "question", "status"),
    [
        (case("three-roads"), {"max_risk": 0.2, "budgets": {"fuel": 3.5, "wear": 2}}, "optimal"),
        (sd.read("instance:tank"), {"max_risk": 0.05}, "optimal"),
        (case("free-wait"), {"max_risk": 0.1}, "optimal"),
        (case("two-roads"), {"max_risk": 0.01}, "infeasible"),
        (case("money-pump"), {}, "unbounded"),
        (case("knapsack"), {"max_risk": 0.1, "deterministic": True}, "optimal"),
        (case("two-roads"), {"max_risk": 0.01, "deterministic": True}, "infeasible"),
    ],
)
def test_every_method_answers_on_its_own(mdp, question, status, solver):
    result, exact = exact_rows(mdp, **question, solver=solver)
    assert (set(exact.status), result.agree) == ({status}, True)


def test_a_solver_that_gives_up_has_no_answer():
    result, exact = exact_rows(case("two-roads"), 0.1, solver_options=GIVE_UP)
    assert "optimal" not in set(exact.status[["primal", "dual"]])
    assert list(exact.status[["lagrangian", "vi"]]) == ["optimal"] * 2
    assert result.duality_gap is None
    options = "--solver-option simplex_iteration_limit=0 --solver-option presolve=off"
    assert "2 of 4 exact rows" in safedp(f"compare two-roads.json --max-risk 0.1 {options}").words


def test_a_milp_solver_that_gives_up_has_no_answer():
    options = {"mip_max_nodes": 0, "presolve": "off"}
    _, exact = exact_rows(case("knapsack"), 0.1, deterministic=True, solver_options=options)
    assert exact.status["milp"] in ("unknown", "feasible")


def broken(monkeypatch, formulation, fault):
    build = formulation.build

    def faulty(lp):
        fault(m := build(lp))
        return m

    monkeypatch.setattr(formulation, "build", faulty)


@pytest.mark.parametrize(
    ("formulation", "fault", "objective"),
    [
        (primal, lambda m: m.cost.set_sense(pyo.maximize), 5),
        (primal, lambda m: m.risk.deactivate(), 1),
        (dual, lambda m: m.price.setub(10), 2),
    ],
)
def test_a_faulty_formulation_disagrees(monkeypatch, formulation, fault, objective):
    broken(monkeypatch, formulation, fault)
    result, exact = exact_rows(case("two-roads"), 0.1)
    row = exact.loc[formulation.__name__.split(".")[-1]]
    assert (result.agree, row.objective, row.status == "optimal") == (False, close(objective), False)


def test_an_upper_bound_is_the_cost_of_a_checked_policy(monkeypatch):
    broken(monkeypatch, statewise, lambda m: m.objective.set_value(m.objective.expr - 100))
    assert sd.compare(case("statewise"), 0.2, formulations="statewise").rows.objective[0] == close(6.25)


def test_without_a_checked_policy_there_is_no_upper_bound(monkeypatch):
    broken(monkeypatch, statewise, lambda m: m.price.setub(0))
    result = sd.compare(case("two-roads"), 0.1)
    row = result.to_dict()["rows"][-1]
    assert (row["formulation"], row["status"], row["objective"]) == ("statewise", "unknown", None)
    assert ("optimum <=" in str(result), "no bound" in str(result)) == (False, True)


def test_a_lower_bound_is_not_the_solvers_objective(monkeypatch):
    broken(monkeypatch, primal, lambda m: m.cost.set_value(m.cost.expr + 1e-6))
    rows = sd.compare(case("two-roads"), 0.1, deterministic=True, formulations="relaxation").rows
    assert rows.objective[0] == close(3.5, 1e-9)


def test_a_milp_row_shows_no_bound_that_rests_on_the_solver():
    row = exact_rows(sd.read("instance:grid,width=5"), 0.1, deterministic=True)[1].loc["milp"]
    assert (row.status, "solver's bound" in row.message) == ("optimal", True)
    assert row[["bound", "lower_bound"]].isna().all()


def test_the_plot_shows_no_optimum_that_failed_the_check(monkeypatch):
    pytest.importorskip("matplotlib")
    broken(monkeypatch, dual, lambda m: m.price.setub(10))
    axes = sd.compare(case("two-roads"), 0.1).plot().figure.axes[1]
    assert axes.get_legend_handles_labels()[1] == ["value iteration"]


def test_a_solvers_infeasible_is_not_taken_on_trust(monkeypatch):
    broken(monkeypatch, primal, lambda m: m.max_risk.set_value(0.01))
    row = exact_rows(case("two-roads"), 0.1)[1].loc["primal"]
    assert (row.status, "could not be confirmed" in row.message) == ("unknown", True)


def test_a_tolerance_is_mended_within_the_solution(monkeypatch):
    broken(monkeypatch, primal, lambda m: m.max_risk.set_value(0.1 + 1e-8))
    result, exact = exact_rows(case("two-roads"), 0.1)
    row = exact.loc["primal"]
    assert (row.status, row.refined, row.risk, result.agree) == ("optimal", True, close(0.1, 1e-12), True)
    assert row.objective == close(3.5 - 25e-8, 1e-12)


def test_a_failing_row_stops_no_other():
    result = sd.compare(case("two-roads"), 0.1, solver=["nonesuch", "highs"], formulations="primal")
    assert list(result.rows.status) == ["unknown", "optimal"]
    assert "nonesuch" in result.rows.message[0]
    assert result.agree


@pytest.mark.parametrize("budgets", [{}, {"left": 9}])
def test_value_iteration_needs_no_other_method(budgets):
    mdp = with_resources(GRID, left=GRID.pair_state % 12 < 4)
    expected = sd.solve(mdp, 0.1, budgets=budgets)
    best = sd.solve(mdp, 0.1, budgets=budgets, method="vi")
    assert (best.status, best.cost, best._notes) == ("optimal", close(expected.cost), ())
    assert randomising(best) <= 1 + len(budgets)


def test_value_iteration_says_when_it_is_too_slow():
    row = sd.compare(SLOW, formulations="vi").rows.iloc[0]
    assert (row.status, "would need more than" in row.message) == ("unknown", True)
    assert 0 <= row.lower_bound < 2e9
    best = sd.solve(SLOW, method="vi")
    assert (best.status, best.notes) == ("optimal", ("The answer was refined by policy iteration.",))
    front = sd.front(SLOW, method="vi")
    assert (front.points.cost[0], "took over" in front.notes[-1]) == (close(2e9, 1e-6), True)


def test_a_bound_that_was_not_found_takes_one_line_and_no_bar():
    report = safedp("compare instance:tank --max-risk 0.05").words
    assert (report.count("statewise"), "bound only" in report, "unbounded" in report) == (1, False, True)
    pytest.importorskip("matplotlib")
    axes = sd.compare(sd.read("instance:tank"), 0.05).plot().figure.axes[0]
    assert len(axes.patches) == 4


@pytest.mark.parametrize("question", [{}, {"deterministic": True}, {"everywhere": True}])
def test_a_solver_that_is_named_is_run(question):
    assert sd.solve(case("two-roads"), 0.5, **question).solver is None
    assert sd.solve(case("two-roads"), 0.5, solver="highs", **question).solver == "highs"


def test_a_sweep_runs_highs_only_if_it_is_named(tmp_path):
    models, file = {"m": case("two-roads")}, tmp_path / "sweep.csv"
    assert list(sd.sweep(models, 0.1, file=file).solver_used) == [""]
    assert list(sd.sweep(models, 0.1, solver="highs", file=file).solver_used) == ["highs"]


def test_without_a_terminal_each_row_is_announced_on_standard_error(monkeypatch):
    monkeypatch.setattr(progress, "LOG_DELAY", 0)
    ran = safedp("compare two-roads.json --max-risk 0.1 --formulation dual --formulation vi --json")
    assert ran.err.splitlines() == ["comparing: row 1 of 2, dual on highs", "comparing: row 2 of 2, vi"]
    assert ran.json["agree"]


@pytest.mark.parametrize("solver", solver_named("cplex"))
def test_a_row_over_the_size_limit_of_a_licence_says_so(solver):
    result = sd.compare(sd.read("instance:grid,width=20"), 0.1, formulations="primal", solver=solver)
    if result.rows.status[0] == "optimal":
        pytest.skip("a full licence is installed")
    assert (result.rows.status[0], "size limit" in result.rows.message[0]) == ("unknown", True)
    assert f"primal {solver} licence limit" in " ".join(str(result).split())
