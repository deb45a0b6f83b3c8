"""DRN, PRISM's explicit files, and sources that Storm builds."""

import gzip
import io
import json
import lzma
import tarfile

import pytest

import safedp_opt as sd
from safedp_opt._files import text
from safedp_opt._model.mdp import indexed

from support.model_files import dynamics, lp_optimum, public_models, refusal, saved

DRN = """// by hand
@type: MDP
@parameters

@reward_models
fuel time\x20
@nr_states
3
@nr_choices
4
@model
state 0 [0, 1] init "safe zone"
//[s=0]
\taction go [10/4, 0]
\t\t1 : 1/4
\t\t2 : 0.75
\taction go [0, 2]
\t\t2 : 1
state 1 bad
\taction __NOLABEL__
\t\t1 : 1
state 2 [0, 0] goal
\taction 0 [0, 0]
\t\t2 : 1
"""
OPTIONS = {"target": "goal", "forbidden": "bad", "cost": "time"}
EXPECTED = {(0, "go#0"): (1, {1: 0.25, 2: 0.75}), (0, "go#1"): (3, {2: 1})}


def as_storm_compresses(contents):
    packed, member = io.BytesIO(), tarfile.TarInfo("m.drn")
    member.size = len(contents)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(contents))
    return packed.getvalue()


SAME_DRN = {
    "plain": DRN,
    "gzip": gzip.compress(DRN.encode()),
    "xz": lzma.compress(DRN.encode()),
    "tar in xz": lzma.compress(gzip.decompress(as_storm_compresses(DRN.encode()))),
    "tar": as_storm_compresses(DRN.encode()),
    "crlf without indentation": DRN.replace("\n", "\r\n").replace("\t", ""),
    "no count of choices": DRN.replace("@nr_choices\n4\n", ""),
    "rewards after labels": DRN.replace('[0, 1] init "safe zone"', 'init "safe [zone]" [0, 1]'),
    "placeholders": DRN.replace("1/4", "$0").replace("@reward_m", "@placeholders\n$0 : 1/4\n@reward_m"),
    "repeated, unsorted successors": DRN.replace("1 : 1/4\n\t\t2 : 0.75", "2 : 0.5\n1 : 0.25\n2 : 0.25"),
}


@pytest.mark.parametrize("form", SAME_DRN)
def test_drn_variants(tmp_path, form):
    mdp = sd.read(saved(tmp_path, "m.drn.gz", SAME_DRN[form]), **OPTIONS)
    assert dynamics(mdp) == EXPECTED
    assert (mdp.start, mdp.resources["fuel"].tolist()) == ({0: 1}, [2.5, 0])


@pytest.mark.parametrize("block", [1, 20, 45])
def test_drn_blocks_may_end_anywhere(tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    assert dynamics(sd.read(saved(tmp_path, "m.drn", DRN), **OPTIONS)) == EXPECTED
    assert "line 18" in refusal(
        sd.read, saved(tmp_path, "m.drn", DRN.replace("2 : 1", "2 : x", 1)), **OPTIONS
    )


@pytest.mark.parametrize(
    ("line", "names"),
    [
        (" a b", ["rew0", "a", "b"]),  # PRISM puts a space between names
        ("a  b", ["a", "rew1", "b"]),
        ("a b ", ["a", "b", "rew2"]),
        ("  a", ["rew0", "rew1", "a"]),
        (" a ", ["rew0", "a", "rew2"]),
        ("  ", ["rew0", "rew1", "rew2"]),
        (" a b ", ["rew0", "a", "b"]),  # Storm puts one after each
        ("a  b ", ["a", "rew1", "b"]),
        ("a b  ", ["a", "b", "rew2"]),
        ("  a   b\tc  ", ["a", "b", "c"]),  # people put them anywhere
        (" a  b c", ["a", "b", "c"]),
        ("  a   b", None),
    ],
)
def test_unnamed_reward_models_keep_their_columns(tmp_path, line, names):
    body = "state 0 init\naction 0 [1, 2, 3]\n0 : 1\n"
    path = saved(tmp_path, "m.drn", f"@type: MDP\n@reward_models\n{line}\n@nr_states\n1\n@model\n{body}")
    if names is None:
        assert "which of 3 reward models" in refusal(sd.read, path)
    else:
        found = {name: amounts.item() for name, amounts in sd.read(path).resources.items()}
        assert found == dict(zip(names, [1, 2, 3], strict=True))


def variables(mdp):
    return {name: values.tolist() for name, values in indexed(mdp).origin.variables.items()}


def with_comments(*comments):
    head, *states = DRN.replace("//[s=0]\n", "").split("\nstate ")
    pairs = zip(states, comments, strict=True)
    return "\nstate ".join([head, *(state.replace("\n", f"\n{comment}\n", 1) for state, comment in pairs)])


VALUES = {"b": [False, True, True], "x": [-1, 300, 0], "r": [0.5, 1, 0.25]}
COMMENTS = ["//[!b\t& x=-1\t& r=1/2]", "//[b & x=300 & r=1]", "//[\t& x=0\t& r=0.25]"]


@pytest.mark.parametrize("block", [1, 60, 2**22])
def test_drn_comments_give_the_variables(tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "_BLOCK", block)
    assert variables(sd.read(saved(tmp_path, "m.drn", with_comments(*COMMENTS)))) == VALUES
    for odd in ("", "// a remark", "//[b & x=1]", "//[b & y=1 & r=1]", "//[b & x=one & r=1]"):
        assert variables(sd.read(saved(tmp_path, "m.drn", with_comments(*COMMENTS[:2], odd)))) == {}


def test_names_are_labels_or_numbers(tmp_path):
    path = saved(tmp_path, "m.drn", DRN)
    mdp = sd.read(path, target=["2"], forbidden=1, start={"safe zone": "1/4", 2: 0.75}, cost="fuel")
    assert (mdp.target, mdp.forbidden, mdp.start) == ((2,), (1,), {0: 0.25, 2: 0.75})
    assert sd.read(path, target=[False, False, True], cost="fuel").target == (2,)
    assert "Did you mean 'goal'" in refusal(sd.read, path, target="gaol", cost="fuel")
    assert "'fuel', 'time'" in indexed(sd.read(path, target="goal")).cost_fault


def test_what_is_assumed_is_noted(tmp_path):
    body = "state 0 init\naction 0\n1 : 1\nstate 1 init\nstate 2 target\naction 0\n2 : 1\n"
    mdp = sd.read(saved(tmp_path, "m.drn", f"@type: DTMC\n@nr_states\n3\n@model\n{body}"))
    assert (mdp.start, mdp.target) == ({0: 0.5, 1: 0.5}, (2,))
    assert dynamics(mdp) == {(0, 0): (1, {1: 1}), (1, 0): (1, {1: 1})}
    for word in ("labelled 'target'", "each step costs 1", "without a choice"):
        assert any(word in note for note in mdp.notes)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("MDP", "CTMC", ["CTMC"]),
        ("MDP", "POMDP", ["POMDP"]),
        ("@parameters\n", "@parameters\np", ["parametric"]),
        ("0.75", "[0.4, 0.6]", ["upper ends"]),
        ("[0, 2]", "[[0, 1], [2, 3]]", ["interval"]),
        ("state 1 bad", "state 1 !2 bad", ["continuous-time"]),
        ("@parameters", "@colours", ["line 3", "@colours"]),
        ("state 1 bad", "state 2 bad", ["line 19", "without gaps"]),
        ("2 : 0.75", "3 : 0.75", ["line 16", "successor"]),
        ("2 : 0.75", "2 0.75", ["line 16"]),
        ("2 : 0.75", "2 : 0.65", ["state '0'", "0.9"]),
        ("[0, 2]", "[2]", ["line 17", "rewards"]),
        ("\taction go [10/4, 0]\n", "", ["line 14", "out of place"]),
        ("@nr_states\n3", "@nr_states\n4", ["promises 4 states"]),
        ("@nr_choices\n4", "@nr_choices\n5", ["5 choices"]),
    ],
)
def test_drn_refusals(tmp_path, old, new, words):
    message = refusal(sd.read, saved(tmp_path, "m.drn", DRN.replace(old, new)), **OPTIONS)
    assert all(word in message for word in ["m.drn", *words]), message


PRISM = {
    "m.tra": "3 4 5\n0 0 1 1/4 go\n0 0 2 0.75 go \n0 1 2 1 go\n1 0 1 1\n2 0 2 1\n",
    "m.lab": '0="init" 1="bad" 2="goal" 3="never"\n0: 0\n1: 1\n2: 2\n',
    "m.sta": "# States\n(b,x,r)\n0:(false,-1,0.5)\n2:(true,0,1/4)\n1:(true,300,1)\n",
    "m1.trew": "3 4 2\n0 0 1 2.5\n0 0 2 2.5\n",
    "m2.srew": '# Reward structure "time"\n# State rewards\n3 1\n0 1\n',
    "m2.trew": '# Reward structure "time"\n# Transition rewards\n3 4 1\n0 1 2 2\n',
}


def export(folder, files):
    for name, contents in files.items():
        saved(folder, name, contents)
    return folder / "m.tra"


def test_prism_files_are_found_beside_the_tra(tmp_path):
    another_model = {"m3.tra": "1 1\n0 0 1\n", "m3.srew": "1 0\n", "m31.srew": "1 0\n"}
    mdp = sd.read(
        export(tmp_path, PRISM | another_model), target="goal", forbidden=["bad", "never"], cost="time"
    )
    assert dynamics(mdp) == EXPECTED
    assert {name: amounts.tolist() for name, amounts in mdp.resources.items()} == {"rew1": [2.5, 0]}


def test_prisms_reward_structures_are_known_by_position(tmp_path):
    mdp = sd.read(export(tmp_path, PRISM))
    assert [sd.solve(mdp, property=f"{r}max=? [C]").objective for r in ("R", "R{2}")] == [2.5, 3]
    assert "which is the first" in refusal(
        sd.solve, sd.read(saved(tmp_path, "m.drn", DRN)), property="Rmax=? [C]"
    )


def test_a_state_without_a_choice_earns_its_reward(tmp_path):
    drn = "@type: MDP\n@nr_states\n2\n@model\nstate 0 [1] init\naction 0\n1 : 1\nstate 1 [7]\n"
    export(tmp_path, {"m.tra": "2 1 1\n0 0 1 1\n", "m.srew": "2 2\n0 1\n1 7\n", "m.drn": drn})
    for name in ("m.tra", "m.drn"):
        assert dynamics(sd.read(tmp_path / name)) == {(0, 0): (1, {1: 1}), (1, 0): (7, {1: 1})}


def test_a_stopping_label_is_used_unless_its_own_option_is_given(tmp_path):
    path = saved(tmp_path, "m.drn", DRN.replace("bad", "forbidden").replace("goal", "target"))
    for options, sets in [
        ({"target": 2}, ((2,), (1,))),
        ({"forbidden": 1}, ((2,), (1,))),
        ({"forbidden": []}, ((2,), ())),
        ({"target": []}, ((), ())),
        ({"target": [1, 2], "forbidden": "(false)"}, ((1, 2), ())),
    ]:
        mdp = sd.read(path, **options)
        assert (mdp.target, mdp.forbidden) == sets
    assert "--forbidden '(false)'" in refusal(sd.read, path, target=[1, 2])


def test_a_sta_file_gives_the_variables_or_a_note(tmp_path):
    states = PRISM["m.sta"]
    assert variables(sd.read(export(tmp_path, PRISM))) == VALUES
    for bad in ("", states.replace("2:", "1:"), states.replace(",300", ""), states.replace("(b,", "(x,")):
        mdp = sd.read(export(tmp_path, PRISM | {"m.sta": bad}), **OPTIONS)
        assert (dynamics(mdp), variables(mdp)) == (EXPECTED, {})
        assert "m.sta" in mdp.notes[0]


def test_prism_files_may_be_packed_with_xz(tmp_path):
    export(tmp_path, {f"{name}.xz": lzma.compress(contents.encode()) for name, contents in PRISM.items()})
    mdp = sd.read(tmp_path / "m.tra.xz", **OPTIONS)
    assert (dynamics(mdp), variables(mdp)) == (EXPECTED, VALUES)


def test_a_chains_transition_rewards_are_weighted(tmp_path):
    path = export(tmp_path, {"m.tra": "3 2\n0 1 0.25\n0 2 0.75\n", "m.trew": "3 1\n0 1 8\n"})
    assert dynamics(sd.read(path, target=[1, 2])) == {(0, 0): (2, {1: 0.25, 2: 0.75})}


@pytest.mark.parametrize(
    ("name", "contents", "words"),
    [
        ("m.tra", "2 2\n0 1 3\n1 0 0.5\n", ["CTMC"]),
        ("m.tra", "# Transitions (CTMC)\n1 1\n0 0 1\n", ["CTMC"]),
        ("m.tra", "1 1 1 1\n0 0 0 1 0\n", ["POMDP"]),
        ("m.tra", "mdp\n0 0 0 1\n", ["Storm"]),
        ("m.tra", PRISM["m.tra"].removesuffix("2 0 2 1\n"), ["cut short"]),
        ("m.tra", PRISM["m.tra"].replace("0 1 2 1 go", "0 2 2 1 go"), ["state 0", "gaps"]),
        ("m.tra", "1 1 1\n0 0 0\n", ["line 2", "probability"]),
        ("m.lab", '0="init"\n7: 0\n', ["m.lab", "line 2"]),
        ("m1.trew", "3 4 2\n0 0 1 2\n0 0 2 3\n", ["m1.trew", "same reward"]),
        ("m1.trew", "3 4 1\n0 2 1 2\n", ["m1.trew", "lacks"]),
        ("m1.trew", "4 4 0\n", ["m1.trew", "sizes"]),
        ("m2.srew", '# Reward structure "other"\n3 0\n', ["m2.srew", "different"]),
    ],
)
def test_prism_refusals(tmp_path, name, contents, words):
    message = refusal(sd.read, export(tmp_path, PRISM | {name: contents}), **OPTIONS, normalize=True)
    assert all(word in message for word in ["m.tra", *words]), message


def test_public_samples_have_their_published_counts():
    folder = public_models() / "formats"
    samples = json.loads((folder / "index.json").read_text(encoding="utf-8"))
    assert samples
    for sample in samples:
        path, names = folder / sample["files"][0], sample["reward_names"]
        if "interval" in sample["name"]:
            assert len(sd.read(path).states) == sample["states"]
            continue
        if sample["expect"] == "refuse":
            assert "Only MDPs and DTMCs" in refusal(sd.read, path)
            continue
        cost = (names[0] or "rew1") if len(names) > 1 else None
        mdp = sd.read(path, target=[], forbidden=[], cost=cost)
        loops = 3 if sample["name"] == "mdp_deadlocks" else 0
        counts = (len(mdp.states), len(mdp.cost) - loops, mdp.transitions.nnz - loops)
        assert counts == (sample["states"], sample["choices"], sample["transitions"]), sample["name"]
        assert list(mdp.start) == sample["initial_states"]
        assert len(mdp.resources) == max(len(names) - 1, 0)
        assert sd.read(path, target=sample["labels"], forbidden=[], cost=cost).states == mdp.states


@pytest.mark.parametrize(
    ("name", "options", "max_risk", "cost"),
    [
        ("storm/two_dice.drn", {"target": "done"}, 1, 22 / 3),
        ("storm/firewire_abst_choice_labels.drn", {"target": "done", "cost": "time"}, 1, 135.25),
        ("storm/small_rational.drn", {"cost": "time"}, 0.25, 4.3125),
        ("prism/dice.tra", {"target": "end"}, 1, 11 / 3),
        ("prism/robot.tra", {"target": "goal2", "cost": "move"}, 1, 19 / 15),
        ("prism/robot_combined.pexp", {"target": "goal2", "cost": "move"}, 1, 19 / 15),
        ("prism/robot_old.tra", {"target": "goal2", "cost": "rew3"}, 1, 19 / 15),
        ("prism/robot_exact.tra", {"target": "goal2", "forbidden": "hazard"}, 0.2, 161 / 60),
    ],
)
def test_public_samples_have_their_known_optima(name, options, max_risk, cost):
    mdp = sd.read(public_models() / "formats" / name, **options)
    assert lp_optimum(mdp, max_risk)[0] == pytest.approx(cost, rel=1e-9)


SOURCE = """mdp
const int N;
module road
  s : [0..N]; bad : bool;
  [fast] s < N & !bad -> 0.2 : (bad' = true) + 0.7 : (s' = s + 1) + 0.1 : (s' = s + 1);
  [slow] s < N & !bad -> (s' = s + 1);
endmodule
label "home" = s = N;
label "crash" = bad;
label "never" = s > N;
rewards "time" [fast] true : 1; [slow] true : 5; endrewards
rewards s = 0 : 2; endrewards
"""


@pytest.mark.parametrize("language", ["prism", "jani"])
def test_sources_are_built_with_their_constants(tmp_path, language):
    stormpy = pytest.importorskip("stormpy")
    path = saved(tmp_path, "m.prism", SOURCE)
    if language == "jani":
        jani, _ = stormpy.parse_prism_program(str(path)).to_jani([])
        stormpy.io.export_jani_to_file(path := tmp_path / "m.jani", jani)
    mdp = sd.read(path, constants={"N": "2"}, target="home", forbidden=["crash", "never"], cost="time")
    assert mdp.actions == ("fast", "slow") * 2
    assert [amounts.tolist() for amounts in mdp.resources.values()] == [[2, 2, 0, 0]]
    assert lp_optimum(mdp)[:2] == pytest.approx((1 + 0.8, 1 - 0.8**2))


@pytest.mark.parametrize(
    ("source", "constants", "word"),
    [
        (SOURCE, {}, "--const N="),
        (SOURCE, {"N": 1, "M": 1}, "'M'"),
        (SOURCE, {"N": "1,M=2"}, "Write it like"),
        (SOURCE.replace("mdp", "ctmc"), {"N": 1}, "CTMC"),
        (SOURCE.replace("[slow] s < N", "[slow] true"), {"N": 1}, "out of its range"),
        (SOURCE.replace("0.7", "0.6"), {"N": 1}, "0.9"),
        (SOURCE.replace("endmodule", ""), {"N": 1}, "Parsing error"),
    ],
    ids=range(7),
)
def test_source_refusals_print_nothing(tmp_path, capfd, source, constants, word):
    pytest.importorskip("stormpy")
    assert word in refusal(sd.read, saved(tmp_path, "m.nm", source), constants=constants, cost="time")
    assert capfd.readouterr() == ("", "")
