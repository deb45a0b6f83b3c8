"""The cases of cases/expected.json through the command line, by every method and on every solver."""

import itertools
import json
from fractions import Fraction

import pytest

from support.command_line import CASES, safedp
from support.model_files import public_models
from support.oracle import Oracle
from support.solving import METHODS, SOLVERS, solver_named

GROUPS = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))


def cases(*groups):
    return [
        pytest.param(case, id=" ".join(case["args"]).replace("../public/", ""))
        for group in groups
        for case in GROUPS[group]
    ]


def matches(got, want):
    if isinstance(want, dict) and "between" in want:
        low, high = want["between"]
        return (low is None or got >= low or matches(got, low)) and (
            high is None or got <= high or matches(got, high)
        )
    if isinstance(want, dict):
        return (
            got in want["one_of"] if "one_of" in want else all(matches(got[key], want[key]) for key in want)
        )
    if isinstance(want, list):
        return len(got) == len(want) and all(map(matches, got, want))
    return got == (
        pytest.approx(want, rel=1e-6, abs=0 if want else 1e-9) if isinstance(want, float | int) else want
    )


def exact_figures(args, policy):
    model = json.loads((CASES / args[1]).read_text(), parse_float=Fraction)
    for actions in model["states"].values():
        for action in actions.values():
            action["next"] = {state: Fraction(p) for state, p in action["next"].items()}
    start = dict.fromkeys((b for a, b in itertools.pairwise(args) if a == "--start"), 1) or model["start"]
    oracle = Oracle({**model, "start": {start: 1} if isinstance(start, str) else start})
    policy = {
        i: {u: Fraction(x) / sum(map(Fraction, mix.values())) for u, x in mix.items()}
        for i, mix in policy.items()
    }
    return [float(x) for x in oracle.from_start(oracle.totals(policy, oracle.start, ["cost", "risk"]))]


def check(case, *extra):
    args = [
        str(public_models() / arg.removeprefix("../public/")) if arg.startswith("../") else arg
        for arg in case["args"]
    ]
    ran = safedp("", *args, *extra, "--json")
    if "error" in case:
        assert ran.status == 2
        assert [word for word in case["error"] if word.lower() not in ran.err.lower()] == []
        return
    answer = ran.json
    if args[0] == "compare":
        answer["rows"] = {row["formulation"]: row for row in answer["rows"]}
    assert matches(answer, case["expect"]), {key: answer[key] for key in case["expect"]}
    assert ran.status == (answer.get("status") in ("infeasible", "unbounded"))
    if answer.get("policy") and args[1].endswith(".json"):
        assert [answer["cost"], answer["risk"]] == pytest.approx(
            exact_figures(args, answer["policy"]), rel=1e-9, abs=0
        )


@pytest.mark.parametrize("case", cases("core", "duality", "input", "hard"))
def test_by_default(case):
    check(case)


@pytest.mark.parametrize("method", ["dual", "vi"])
@pytest.mark.parametrize("case", cases("core"))
def test_by_each_method(case, method):
    check(case, "--method", method)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", cases("core"))
def test_on_each_solver(case, solver):
    check(case, "--method", "primal", "--solver", solver)


@pytest.mark.parametrize("solver", solver_named("highs", "gurobi"))
@pytest.mark.parametrize("case", cases("selection"))
def test_selection(case, solver):
    check(case, *(["--solver", solver] if case["args"][0] == "solve" else []))


@pytest.mark.parametrize("is_lp", [False, True])
@pytest.mark.parametrize("case", cases("public"))
def test_public_models(case, is_lp):
    """A large LP is slow to build, so a model's questions go to the primal and the dual in turn."""
    check(case, "--method", METHODS[GROUPS["public"].index(case) % 2] if is_lp else "lagrangian")
