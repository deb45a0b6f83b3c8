"""Model checkers' properties, from their text to an answer that is worked out by hand."""

import functools
import json
import os
from pathlib import Path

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
    assert "after them is lost" in sd.write(sd.read(path), tmp_path / "copy.umb")[-1]
    asked = "--property 'multi(Rmin=? [C], P>=1 [F \"target\"])'"
    assert safedp(f"solve {asked} --json", path).json["objective"] == close(2.25)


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
