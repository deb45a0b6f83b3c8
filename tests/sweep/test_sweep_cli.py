"""`safedp sweep`."""

import json
import sys

import pandas as pd
import pytest

import safedp_opt as sd
from safedp_opt._cli.main import main

from support.sweep_cases import CASES, ford, roads, roads_cost

ROADS = "instance:two-roads"


@pytest.fixture
def sweep(monkeypatch, capsys, tmp_path):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["safedp", "sweep", *map(str, arguments)])
        return main(), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


def test_lists_ranges_and_repeats_make_the_grid(sweep):
    status, out, err = sweep(
        ROADS,
        "--max-risk",
        "0.05:0.2:4",
        "--max-risk",
        "15%,1/8",
        "--method",
        "vi",
        "--method",
        "dual",
        "--json",
    )
    rows = json.loads(out)["rows"]
    assert (status, err) == (0, "")
    assert [(row["max_risk"], row["method"]) for row in rows] == [
        (bound, method) for bound in (0.05, 0.1, 0.15, 0.2, 0.125) for method in ("vi", "dual")
    ]
    assert [row["cost"] for row in rows] == pytest.approx([roads_cost(row["max_risk"]) for row in rows])


def test_model_and_question_options_apply(sweep):
    """Half the start is at the target already, and only the slow road has no wear."""
    options = ["--cost", "fuel", "--budget", "wear=0", "--start", "s=0.5", "--start", "E=0.5"]
    _, out, _ = sweep(CASES / "three-roads.json", *options, "--time-limit", "50", "--json")
    (row,) = json.loads(out)["rows"]
    assert (row["cost"], row["time_limit"]) == (pytest.approx(1.5), 50)


def test_the_file_resumes_and_the_report_tells_what_changed(sweep):
    sd.write(roads(), "m.json")
    arguments = ["m.json", ROADS, "absent.json", "--max-risk", "0.1", "-o", "s.csv"]
    assert sweep(*arguments, "--jobs", "2")[0] == 0
    sd.write(roads(3), "m.json")
    status, out, _ = sweep(*arguments)
    assert status == 0
    for words in ("2 optimal, 1 error", "resumed   1 row", "1 job failed: absent.json", "s.earlier.csv"):
        assert words in out
    assert list(pd.read_csv("s.csv").cost[:2]) == pytest.approx([4.25, 3.5])


def test_out_holds_the_table_and_the_answer(sweep, tmp_path):
    for resumed in (0, 2):
        sweep(ROADS, "--max-risk", "0.1,0.2", "--out", "study")
        assert json.loads((tmp_path / "study" / "answer.json").read_text())["resumed"] == resumed
    assert list(pd.read_csv("study/sweep.csv").cost) == pytest.approx([3.5, 1])


def test_the_status_is_1_if_every_job_fails(sweep):
    status, out, _ = sweep(ROADS, "--solver", "no-such-solver")
    assert status == 1
    assert "not installed" in out


def test_the_plot_shows_each_name_as_text(sweep, tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    names = ["_first.json", "$x^$.json"]
    for name in names:
        sd.write(roads(), name)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert sweep(*names, "--max-risk", "0:0.2:5", "--plot", "s.svg")[0] == 0
    assert all(f">{name}<" in (tmp_path / "s.svg").read_text("utf-8") for name in names)


def test_the_report_says_whether_the_risk_is_discounted(sweep):
    arguments = [ROADS, "--discount", "0.5", "--max-risk", "0.1,0.2"]
    assert "discounted" not in sweep(*arguments)[1]
    assert "discounted" in sweep(*arguments, "--discounted-risk")[1]


def test_a_general_sweep_is_told_in_the_users_terms(sweep):
    sd.write(ford(), "m.json")
    arguments = ["m.json", "--maximize", "fun", "--subject-to", "fuel <= 9", "--horizon", "3"]
    arguments += ["--subject-to", "reach(ford, deep) <= 25%,0.5"]
    answer = json.loads(sweep(*arguments, "--json")[1])
    assert (answer["format"], answer["goal"]) == (2, "fun, maximised")
    assert [row["objective"] for row in answer["rows"]] == pytest.approx([3, 4])
    report = " ".join(sweep(*arguments)[1].split())
    for words in ("fun, maximised", "fuel <= 9", "3 steps", "optimal 0.25 4 3", "optimal 0.5 4 4"):
        assert words in report


def test_many_swept_limits_share_a_column(sweep):
    sd.write(ford(), "m.json")
    limits = ["reach(ford, deep) <= 0.5,1", "reach(target) >= 0,1", "fuel <= 3,4"]
    _, out, _ = sweep("m.json", *(f"--subject-to={limit}" for limit in limits))
    assert "m.json optimal 0.5, 1, 3 3.5" in " ".join(out.split())


def test_the_plot_has_a_curve_for_each_model_and_other_limit(sweep, monkeypatch):
    figure = pytest.importorskip("matplotlib.figure")
    drawn = []
    monkeypatch.setattr(
        figure.Figure, "savefig", lambda self, path, **_: (drawn.extend(self.axes), path.touch())
    )
    sd.write(ford("$x^$"), "a.json")
    sd.write(ford("$x^$"), "b.json")
    limits = ["--subject-to", "reach($x^$) <= 0.5,1", "--subject-to", "fuel >= 0,1"]
    assert sweep("a.json", "b.json", "--maximize", "fun", *limits, "--plot", "s.png")[0] == 0
    (ax,) = drawn
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("upper limit on reach($x^$)", "fun, maximised")
    assert not ax.xaxis.label.get_parse_math()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        f"{model}.json, fuel >= {fuel}" for model in "ab" for fuel in (0, 1)
    ]
    assert [y for line in ax.lines for y in line.get_ydata()] == pytest.approx([4, 6, 4, 5] * 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--max-risk", "0.1:0.2"], "FIRST:LAST:COUNT"),
        (["--max-risk", "0.1:0.2:0.05"], "FIRST:LAST:COUNT"),
        (["--max-risk", "0.1:2:3"], "from 0 to 1"),
        (["--max-risk", "0.1,"], "not a finite number"),
        (["--discount", "2"], "discount"),
        (["--jobs", "0"], "1 or more"),
        (["--jobs", "2", "--scheduler", ""], "only one"),
        (["-o", "s.csv", "--out", "d"], "only one"),
        (["-o", "s.json"], ".csv"),
        (["--plot", "s.png"], "Add --max-risk"),
        (["--maximize", "cost", "--plot", "s.png"], "--subject-to or --margin"),
        (["--subject-to", "fuel <= 1,2", "-o", "s.csv"], "unknown measure"),
        (["--horizon", "0"], "whole number"),
        (["--cold"], "does not apply"),
    ],
)
def test_bad_usage_leaves_a_message_and_no_file(arguments, words, sweep, tmp_path):
    status, out, err = sweep(ROADS, *arguments)
    assert (status, out) == (2, "")
    assert words in err
    assert not list(tmp_path.iterdir())
