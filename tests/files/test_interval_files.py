"""Every way to give intervals leads to the same model. Its optimum is worked out in `ROADS`."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import safedp_opt as sd

CASES = Path(__file__).parents[1] / "cases"
ROADS = 5 - 4 * (0.1 - 0.06) / (0.25 - 0.06)
"""The fast road costs 1 at a risk of up to 0.25, and the slow one 5 at up to 0.06. The bound is 0.1."""
ROLES = {"target": "E", "forbidden": "U"}
DRN = """@type: MDP
@value_type: double-interval
@reward_models
cost
@nr_states
3
@nr_choices
4
@model
state 0 [[0, 0]] init
\taction fast [[1, 1]]
\t\t1 : [0.75, 0.85]
\t\t2 : [0.15, 0.25]
\taction slow [5]
\t\t2 : [0.02, 0.06]
\t\t1 : [0.94, 0.98]
state 1 target
\taction 0
\t\t1 : [1, 1]
state 2 forbidden
\taction 0
\t\t2 : 1
"""
PRISM = """mdp
const double d = 0.05;
module roads
  s : [0..2];
  [fast] s=0 -> [0.8-d,0.8+d]:(s'=1) + [0.2-d,0.2+d]:(s'=2);
  [slow] s=0 -> [0.94,0.98]:(s'=1) + [0.02,0.06]:(s'=2);
endmodule
label "target" = s=1;
label "forbidden" = s=2;
rewards "cost" [fast] true : 1; [slow] true : 5; endrewards
"""


def cost_of(mdp):
    best = sd.solve(mdp, 0.1)
    assert best.status == "optimal"
    return best.cost


def one_action(moves, **more):
    return sd.MDP.from_function("s", lambda _: {"go": {"cost": 1, "next": moves}}, target="E", **more)


def test_json_and_tables():
    assert cost_of(sd.read(CASES / "roads-intervals.json")) == pytest.approx(ROADS)
    assert cost_of(sd.read(CASES / "bounds.csv", **ROLES)) == pytest.approx(ROADS)


def test_a_probability_beside_the_ends_is_the_nominal_one():
    table = pd.read_csv(CASES / "bounds.csv").assign(probability=[0.16, 0.84, 0.05, 0.95])
    mdp = sd.MDP.from_frame(table, **ROLES)
    assert cost_of(mdp) == pytest.approx(ROADS) and not mdp.resources
    assert sd.evaluate(mdp, {"s": "fast"}).to_dict()["nominal"]["risk"] == pytest.approx(0.16)
    with pytest.raises(sd.ModelError, match=r"action 'fast'.*not between 'lower' and 'upper'"):
        sd.MDP.from_frame(table.assign(probability=[0.3, 0.7, 0.05, 0.95]), **ROLES)
    with pytest.raises(sd.ModelError, match="nominal probability of 'U' is 0"):
        sd.MDP.from_frame(table.assign(lower=0, upper=1, probability=[0, 1, 0.05, 0.95]), **ROLES)
    assert list(sd.MDP.from_frame(table.assign(lower=2, upper=7), **ROLES).resources) == ["lower", "upper"]
    with pytest.raises(sd.ModelError, match="need both"):
        sd.MDP.from_frame(table.drop(columns=["probability", "upper"]), **ROLES)


def test_slips_in_a_table_are_not_passed_over():
    table = pd.read_csv(CASES / "bounds.csv").assign(probability=[0.2, 0.8, 0.04, 0.96])
    in_percent = table.assign(**{f"{name} (%)": 100 * table[name] for name in ("lower", "upper")})
    assert cost_of(sd.MDP.from_frame(in_percent.drop(columns=["lower", "upper"]), **ROLES)) == pytest.approx(
        ROADS
    )
    for damaged, message in [
        (table.assign(upper=[25, 0.85, 0.06, 0.98]), "from 0 to 1"),
        (table.assign(upper=[None, 0.85, 0.06, 0.98]), "blank"),
        (table.rename(columns={"lower": "upper", "upper": "lower"}), "not between"),
        (table.iloc[[0, 1, 2, 2, 3]].drop(columns="probability"), "'U' has an interval already"),
    ]:
        with pytest.raises(sd.ModelError, match=message):
            sd.MDP.from_frame(damaged, **ROLES)


@pytest.mark.parametrize("layout", [None, "pymdptoolbox"])
def test_arrays(layout):
    lower, upper = np.zeros((2, 3, 2, 3))
    lower[0], upper[0] = [[0, 0.75, 0.15], [0, 0.94, 0.02]], [[0, 0.85, 0.25], [0, 0.98, 0.06]]
    if layout:
        lower, upper = lower.transpose(1, 0, 2), upper.transpose(1, 0, 2)
    options = {"layout": layout, "target": 1, "forbidden": 2, "start": 0}
    cost = [[1, 5], [0, 0], [0, 0]]
    assert cost_of(sd.MDP.from_arrays(lower, cost, upper=upper, **options)) == pytest.approx(ROADS)
    with pytest.raises(sd.ModelError, match=r"state '0', action '0'.*lower end first"):
        sd.MDP.from_arrays(upper, cost, upper=lower, **options)


def test_drn_and_prism_exports(tmp_path):
    (tmp_path / "m.drn").write_text(DRN)
    assert cost_of(sd.read(tmp_path / "m.drn")) == pytest.approx(ROADS)
    (tmp_path / "m.drn").write_text(DRN.replace("[[1, 1]]", "[[1, 2]]"))
    with pytest.raises(sd.ModelError, match=r"a reward is the interval \[1, 2\]"):
        sd.read(tmp_path / "m.drn")
    (tmp_path / "m.tra").write_text(
        "3 2 4\n0 1 1 [0.94,0.98] slow\n"
        "0 0 1 [0.75,0.85] fast\n0 0 2 [0.15,0.25] fast\n0 1 2 [0.02,0.06] slow\n"
    )
    assert sd.safest(sd.read(tmp_path / "m.tra", target=1, forbidden=2)).risk == pytest.approx(0.06)


def test_a_prism_source_which_comes_through_umb(tmp_path):
    pytest.importorskip("stormpy")
    (tmp_path / "m.prism").write_text(PRISM)
    assert cost_of(sd.read(tmp_path / "m.prism")) == pytest.approx(ROADS)


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_a_copy_keeps_the_intervals_and_the_amounts_by_outcome(suffix, tmp_path):
    moves = [{"state": "E", "probability": (0.5, 0.9)}, {"state": "U", "probability": (0, 0.3), "cost": 10}]
    mdp = one_action(moves, forbidden="U")
    sd.write(mdp, path := tmp_path / f"copy{suffix}")
    for copy in (sd.read(path, **ROLES), pickle.loads(pickle.dumps(mdp)), mdp.replace(start="s")):
        assert sd.solve(copy).cost == pytest.approx(1 + 0.3 * 10)
    with pytest.raises(sd.ModelError, match="intervals are written only as"):
        sd.write(mdp, tmp_path / "copy.drn")


def test_the_stored_sample_opens():
    assert cost_of(sd.read(CASES.parent / "stored" / "model-3-intervals.json")) == pytest.approx(ROADS)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        ({"E": (0.5, 0.6), "s": (0.1, 0.2)}, "upper ends sum to 0.8,"),
        ({"E": (0.6, 0.9), "s": (0.6, 0.7)}, "lower ends sum to 1.2,"),
        ({"E": (1, 1), "s": (1e-7, 2e-7)}, "lower ends sum to 1.0000001,"),
        ({"E": (0.9, 0.5), "s": (0.1, 0.5)}, r"of 'E' is \[0.9, 0.5\]. Put the lower end first"),
        ({"E": (0.5, 1.5), "s": (0, 0.5)}, "from 0 to 1"),
        ({"E": (0.1, 0.5, 0.9)}, "3 ends"),
    ],
)
def test_bad_intervals_name_their_pair(moves, message):
    with pytest.raises(sd.ModelError, match=f"state 's', action 'go'.*{message}"):
        one_action(moves)


def test_a_json_interval_needs_two_numbers(tmp_path):
    model = {"target": "E", "states": {"s": {"go": {"cost": 1, "next": {"E": [1]}}}}}
    (path := tmp_path / "m.json").write_text(json.dumps(model))
    with pytest.raises(sd.ModelError, match=r"states.s.go.next.E must be a probability, or an interval"):
        sd.read(path)


def test_intervals_that_leave_no_choice_give_an_ordinary_model():
    assert sd.values(one_action({"E": (0.5, 1), "s": 0.25})).states["value"].tolist() == pytest.approx(
        [4 / 3]
    )


@pytest.mark.parametrize(
    ("file", "constants", "text", "published"),
    [
        ("robot.prism", {"delta": 0.25}, 'Rminmax=? [F "goal2"]', 1.2916666666666667),
        ("robot.tra", None, 'Pmaxmin=? [F "goal1"]', 0.49),
        ("coin2_int.prism", {"K": 2}, 'R{"steps"}maxmax=? [F "finished"]', 162.375),
        ("coin2_int.prism", {"K": 2}, 'Pmaxmin=? [F<=100 "finished"]', 0.9041842818260193),
    ],
)
def test_the_values_of_prisms_own_tests(file, constants, text, published):
    if not (folder := os.environ.get("SAFEDP_PUBLIC_MODELS")):
        pytest.skip("SAFEDP_PUBLIC_MODELS is not set")
    if constants:
        pytest.importorskip("stormpy")
    best = sd.solve(sd.read(Path(folder, "intervals", file), constants=constants), property=text)
    assert (best.status, best.objective) == ("optimal", pytest.approx(published, rel=1e-9))
