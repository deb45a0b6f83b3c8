"""Model checkers' properties, from their text to an answer that is worked out by hand."""

import functools
import json
import os
from pathlib import Path

import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._files.properties.choosing import choose

from support.command_line import safedp
from support.model_files import refusal
from support.readers import optimum_of
from support.solving import CASES, close

PROPS = """
const int k = 1;  // steps
const double p;
formula low = level < k;
label "ground" = low;
/* three of them */
"soon": Pmax=? [ F<=k+1
   "ground" ]
multi(R{"k"}min=? [C], P>=p [F "ground"]); Pmin=? [F low];
"""


@functools.cache
def source(name):
    pytest.importorskip("stormpy")
    return sd.read(CASES / name)


@pytest.mark.parametrize(
    ("model", "text", "status", "objective"),
    [
        ("lift.prism", "R{1}max=? [F level=0]", "optimal", 3),
        ("lift.prism", "Tmin=? [F level<=1]", "optimal", 1.25),
        ("lift.prism", "Pmax=? [F<3 level=0]", "optimal", 0.8),
        ("lift.prism", "Pmin=? [G<=2 level/2>0.5]", "optimal", 0),
        ("lift.umb", "Tmin=? [F level/0.5=2 | mod(level-4, 2)=0]", "optimal", 1),
        ("lift.umb", "Pmin=? [level!=1 U<=5 level=0]", "optimal", 0),
        ("lift.prism", 'multi(R{"moves"}max=? [C], P>=0.5 [G level!=2])', "optimal", 2.625),
        ("lift.prism", "multi(Rmin=? [C<=2], P<=1/2 [F<=1 level=2], P<=0 [F<=0 level=0])", "optimal", 2),
        ("lift.prism", "multi(P>=0.8 [F<=2 level=0], P>=1 [F level=2])", "feasible", None),
        ("lift.prism", "multi(P>=0.81 [F<=2 level=0])", "infeasible", None),
        ("idle.prism", 'R{"fee"}max=? [F s=1]', "unbounded", None),
        ("idle.prism", 'R{"fee"}min=? [F s=2]', "infeasible", None),
        ("idle.prism", 'multi(R{"rent"}max=? [S], R{"fee"}<=1 [C])', "optimal", 0.2),
        ("hop.jani", "arrive", "optimal", 8),
        ("grouping.prism", 'multi(Rmin=? [C], P<=0.01 [F x=2 | x=3 & "storm"])', "optimal", 4.92),
        ("grouping.prism", "Pmin=? [F !x=0 & x<2]", "optimal", 0.5),
        ("grouping.prism", 'Pmax=? [F "storm" <=> ("init" ? 1 : x) = 1]', "optimal", 0.5),
        ("lift.umb", "Pmax=? [F[0,2] level=0]", "optimal", 0.8),
        ("lift.umb", "Pmin=? [G[0,1] level>1]", "optimal", 0.2),
        ("lift.umb", "Pmax=? [((level>1) U[0,2] (level=0))]", "optimal", 0.8),
        ("lift.umb", 'filter(max, Tmin=? [F level=0], "init")', "optimal", 2.25),
        ("lift.umb", "filter(state, Tmin=? [F level=0], level=3)", "optimal", 2.25),
        ("two-rewards.prism", "Rmin=? [F s=2]", "optimal", 2),
    ],
)
def test_answers(model, text, status, objective):
    best = sd.solve(source(model), property=text)
    assert (best.status, best.objective) == (status, None if objective is None else close(objective))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("P>=0.9 [F level=0]", "Pmin=? [F level=0]"),
        ("multi(P>0 [F level=0], P>=0.5 [F level=1])", "strict"),
        ("P=? [F level=0]", "min=? or max=?"),
        ("Pmax=? [F floor=0]", "'floor' is no variable. The variables are 'level'"),
        ('R{"move"}min=? [C]', "Did you mean 'moves'"),
        ("Pmax=? [X level=1]", "the operator X is not supported. Supported: P over"),
        ("Pmax=? [F P>0.5 [F level=0]]", "nested"),
        ("Pmax=? [F G level=0]", "nested"),
        ("Pmax=? [F[1,3] level=0]", "a lower bound on the steps"),
        ("multi(Pmax=? [F level=1], Pmax=? [F level=2])", "Use front"),
        ("R{2}min=? [C]", "no reward structure number 2"),
        ("const level = 2; Pmax=? [F level=0]", "both define 'level'"),
        ("filter(state, Tmin=? [F level=0], level=2)", "--start '(level = 2)'"),
        ("filter(max, Tmin=? [F level=0])", "its filter asks for 'max' over the states 'true'"),
        ("Tmin=? [F level=0 {level=2}]", "--start"),
        ("Pmax=? [level>0 W level=0]", "the operator W"),
        ("Pmax=? [(F level=1) & (F level=2)]", "nested"),
        ("Pmax=? [F level=1 || F level=2]", "conditional"),
        ('Rmax=? [C{"moves"}<=2]', "a bound on a reward"),
        ("Rmax=? [I=2]", "instantaneous"),
        ("Rmax=? [G level>0]", "R over 'G level>0'"),
        ("Smax=? [level=0]", "R [S]"),
        ("Pmax=? [F level=0] / 2", "'/' cannot follow"),
        ("quickest", "only a JANI model"),
    ],
)
def test_refusals(text, words):
    assert words in refusal(sd.solve, source("lift.prism"), property=text)


def test_a_file_gives_one_property_with_its_definitions_written_out(tmp_path):
    (path := tmp_path / "a [1].props").write_text(PROPS.replace("\n", "\r\n"), "utf-8-sig")
    assert choose(str(path), "soon").text == "Pmax=? [ F<=( 1)+1 ( ( level < ( 1))) ]"
    assert choose(path, 2, {"p": 0.5}).text == 'multi(R{"k"}min=? [C], P>=(0.5) [F ( ( level < ( 1)))])'
    assert "'soon', '2', '3'" in refusal(choose, path)
    assert "--const p=" in refusal(choose, path, "2")
    assert choose("Pmax=? [F a]\n / 2; Pmin=? [F a]", 1).text == "Pmax=? [F a] / 2"
    assert "without end" in refusal(choose, "formula a = a & a; Pmax=? [F a]")


def test_the_commands(tmp_path):
    source("lift.prism")
    (path := tmp_path / "a.props").write_text(PROPS.replace('"k"', '"moves"').replace("ground", "down"))
    assert safedp("solve lift.umb --property-name 2 --const p=1 --json --property", path).json["cost"] == 2.25
    asked = "lift.umb --property 'multi(Rmax=? [F level=0], P<=0.5 [level=3 U level=2])'"
    assert safedp(f"solve {asked} --json --out", tmp_path).json["constraints"][0]["price"] == close(0.75)
    judged = safedp(f"evaluate {asked} --json --policy", tmp_path / "policy.csv").json
    assert (judged["objective"], [c["holds"] for c in judged["constraints"]]) == (close(2.625), [True, True])
    assert safedp(f"compare {asked} --json").json["agree"]
    safedp(f"export {asked} -o", tmp_path / "a.lp")
    assert optimum_of(tmp_path / "a.lp") == close(2.625)


def test_two_objectives_give_a_front():
    points = sd.front(source("lift.prism"), property="multi(Rmax=? [C], Pmin=? [F level=2])").points
    assert points[["limit", "objective"]].to_numpy().tolist() == [[0, close(2.25)], [1, close(3)]]


def test_a_label_called_target_stops_no_property(tmp_path):
    source("lift.prism")
    (path := tmp_path / "m.prism").write_text(
        (CASES / "lift.prism").read_text() + 'label "target" = level=1;'
    )
    assert "target=[]" in refusal(sd.solve, sd.read(path), property="Rmax=? [C]")
    asked = "--property 'multi(Rmin=? [C], P>=1 [F \"target\"])'"
    assert safedp(f"solve {asked} --json", path).json["objective"] == close(2.25)
    assert "leave --target out" in safedp(f"solve {asked} --target level=0", path).err


def test_the_label_forbidden_is_used_beside_a_target_but_stops_no_property():
    source("lift.prism")
    assert safedp("solve own-labels.prism --target goal --max-risk 0.01 --json").json["cost"] == close(4.92)
    asked = "--property 'Pmin=? [F \"goal\"]'"
    assert safedp(f"solve own-labels.prism --target goal {asked} --json").json["objective"] == close(1)
    limited = "solve own-labels.prism --property 'Rmin=? [C]' --json --subject-to 'reach({}) <= 0.01'"
    assert 'reach("forbidden")' in safedp(limited.format("forbidden")).err
    assert safedp(limited.format('"forbidden"')).json["objective"] == close(4.92)


def test_the_risk_is_missing_where_a_property_reads_past_the_label_forbidden(tmp_path):
    source("lift.prism")
    (path := tmp_path / "m.prism").write_text(
        (CASES / "lift.prism").read_text() + 'label "forbidden" = level=2;'
    )
    asked = "--property 'Pmax=? [F \"forbidden\"]' --json"
    solved = safedp(f"solve {asked} --out", tmp_path / "out", path).json
    assert (solved["objective"], solved["risk"], solved["plain_risk"]) == (close(1), None, None)
    assert pd.read_csv(tmp_path / "out" / "states.csv")["risk"].isna().all()
    assert {row["risk"] for row in safedp(f"compare {asked}", path).json["rows"]} == {None}
    judged = safedp(
        f"evaluate {asked.replace('max', '')} --policy", tmp_path / "out" / "policy.csv", path
    ).json
    assert (judged["objective"], judged["risk"], judged["worst_risk"]) == (close(1), None, None)


def test_a_property_needs_a_start_where_there_are_several_initial_states():
    mdp, asked = source("two-starts.prism"), "Pmax=? [F x=3]"
    assert "--start init" in refusal(sd.solve, mdp, property=asked)
    assert mdp.replace(target="x>=2").start == {0: 0.5, 1: 0.5}
    for start, chance in {"init": 0.1, "x=1": 0.2}.items():
        assert sd.solve(mdp.replace(start=start), property=asked).objective == close(chance)
    assert "filter" in refusal(sd.solve, mdp.replace(start="init"), property=f'filter(min, {asked}, "init")')


def test_init_in_a_filter_is_the_files_label_wherever_the_run_starts():
    mdp, asked = source("two-starts.prism"), 'filter({}, Pmax=? [F x=3], "init")'.format
    for start in ("x=1", {"x=0": 1, "x=1": 3}):
        moved = sd.read(CASES / "two-starts.prism", start=start)
        for function in ("min", "avg"):
            assert "Leave the filter out" in refusal(sd.solve, moved, property=asked(function))
    assert sd.solve(mdp.replace(start="init"), property=asked("avg")).objective == close(0.1)
    lower = source("lift.prism").replace(start="level=2")
    assert "its filter" in refusal(sd.solve, lower, property='filter(max, Tmin=? [F level=0], "init")')


def test_verify_takes_the_constants_that_solve_took(tmp_path):
    source("lift.prism")
    model, props, proof = tmp_path / "m.prism", tmp_path / "a.props", tmp_path / "proof.json"
    model.write_text("const N; const M=1; module m x:[0..N]; [] x<N -> 0.5:(x'=x+M) + 0.5:true; endmodule")
    props.write_text("const int k; Pmax=? [F<=k x=N]")
    assert safedp("solve --const N=2,k=2", model, "--property", props, "--certificate", proof).status == 0
    assert safedp("verify --const N=2,k=2 --json", model, proof).json["objective"] == close(0.25)
    assert safedp("verify --const N=2,M=2", model, proof).status == 2


def qcomp_queries():
    index = Path(os.environ.get("SAFEDP_PUBLIC_MODELS", "absent"), "qcomp23", "index.json")
    queries = json.loads(index.read_text()) if index.exists() else []
    return [pytest.param(index.parent, q, id=q["name"]) for q in queries if q["states"] < 500]


@pytest.mark.parametrize(("folder", "query"), qcomp_queries())
def test_published_verdicts(folder, query):
    source("lift.prism")
    constants = dict(pair.split("=") for pair in query["constants"].split(",") if pair)
    best = sd.solve(sd.read(folder / query["file"], constants=constants), property=query["property"])
    assert best.status == ("feasible" if query["achievable"] else "infeasible")
