"""Reading and writing UMB."""

import gzip
import lzma
from fractions import Fraction

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._model.mdp import indexed

from support.model_files import CASES, STORED, dynamics, refusal, saved
from support.umb import archive, changed, packed, sample

# A step costs its state's reward, its choice's, and the mean of its branches'.
EXPECTED = {(0, "go [now]"): (1 + 10 + 400 / 4, {1: 0.25, 2: 0.75}), (0, "größ"): (1 + 20 + 0.5, {2: 1})}
PROBABILITIES, VALUES = "branch-to-probability.bin", "valuations/states/valuations.bin"


def read(folder, contents, **options):
    return sd.read(saved(folder, "m.umb", contents), **{"target": "Goal", **options})


def variables(mdp):
    return {name: values.tolist() for name, values in indexed(mdp).origin.variables.items()}


def rationals(bits, *pairs):
    return b"".join(
        above.to_bytes(bits // 16, "little", signed=True) + below.to_bytes(bits // 16, "little")
        for above, below in pairs
    )


def test_joined_xz_streams_are_refused_and_not_cut_short(tmp_path):
    data = changed()
    joined = lzma.compress(data[:999], preset=0) + bytes(4) + lzma.compress(data[999:], preset=0)
    assert "several xz streams" in refusal(read, tmp_path, joined)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_a_file_after_the_specification(tmp_path, pack):
    mdp = read(tmp_path, pack(changed()))
    assert (dynamics(mdp), mdp.start) == (EXPECTED, {0: 1})
    assert mdp.sets == {"init": (0,), "Goal": (1, 2), "never": ()}
    assert variables(mdp) == {"open": [True, False, False], "x": [-100, 411, 0], "y": [3, -4, -1]}
    assert [values.dtype for values in indexed(mdp).origin.variables.values()] == [bool, np.int16, np.int8]


def test_a_file_from_storm():
    mdp = sd.read(CASES / "lift.umb", target="ground")
    assert variables(mdp) == {"level": [3, 2, 1, 0]}
    assert dynamics(mdp)[0, "two"] == (1, pytest.approx({0: 0.2, 2: 0.8}))


@pytest.mark.parametrize(("bits", "scale"), [(128, 1), (128, 2**62), (256, 1), (384, 7**60)])
def test_rationals(tmp_path, bits, scale):
    index, files = sample()
    kind = {"type": "rational", "size": bits}
    index["transition-system"]["branch-probability-type"] = kind
    index["annotations"]["rewards"] = {"time": {"applies-to": ["choices"], "type": kind}}
    files[PROBABILITIES] = rationals(bits, (scale, 3 * scale), (2, 3), *[(scale, scale)] * 3)
    amounts = rationals(bits, (-5, 2), (-scale - 1, 3), (0, 1), (0, 1))
    mdp = read(tmp_path, archive(index, files | {"annotations/rewards/time/choices/values.bin": amounts}))
    assert dynamics(mdp)[0, "go [now]"] == (-2.5, {1: 1 / 3, 2: 2 / 3})
    assert mdp.cost[1] == float(Fraction(-scale - 1, 3))


def test_absent_files_have_their_defaults(tmp_path):
    index, _ = sample()
    index["transition-system"] |= {"#players": 0, "#choices": 3, "#branches": 3, "#initial-states": 0}
    del index["valuations"]
    files = {"branch-to-target.bin": packed("Q", 1, 2, 2), PROBABILITIES: packed("d", 1, 1, 1)}
    mdp = read(tmp_path, archive(index, files), target=2)
    assert dynamics(mdp) == {(0, 0): (0, {1: 1}), (1, 0): (0, {2: 1})}


def test_valuations_of_every_kind(tmp_path):
    index, files = sample()
    wide = {"name": "n", "type": {"type": "int", "size": 70}}
    maybe = {"name": "maybe", "type": {"type": "uint", "size": 1}, "is-optional": True}
    first = [maybe, {"name": "r", "type": {"type": "double"}}, wide]
    second = [
        {"name": "n", "type": {"type": "uint", "size": 8}},
        {"name": "r", "type": {"type": "rational", "size": 8}},
        {"name": "text", "type": {"type": "string"}},
    ]
    index["valuations"]["states"]["classes"] = [{"variables": first}, {"variables": second}]

    def of_first(flags, r, n):
        return (flags | int.from_bytes(packed("d", r), "little") << 2 | n % 2**70 << 66).to_bytes(
            17, "little"
        )

    files[VALUES] = of_first(0b11, 0.1, -(2**40)) + bytes([200, 0x4D]) + bytes(8) + of_first(0, -2.5, 7)
    files["valuations/states/valuation-to-class.bin"] = packed("I", 0, 1, 0)
    mdp = read(tmp_path, archive(index, files))
    assert variables(mdp) == {"r": [0.1, -3 / 4, -2.5], "n": [-(2**40), 200, 7]}
    assert "'maybe', 'text'" in mdp.notes[0]


@pytest.mark.parametrize(
    ("system", "files", "word"),
    [
        ({"time": "stochastic"}, {}, "continuous-time"),
        ({"time": "urgent-stochastic"}, {}, "Markov automaton"),
        ({"#players": 2}, {}, "a game"),
        ({"#observations": 2}, {}, "observations"),
        ({"branch-probability-type": None}, {}, "without probabilities"),
        ({"#states": 4}, {}, "implies 40"),
        ({"#states": "3"}, {}, "'#states'"),
        ({"#initial-states": 2}, {}, "2 initial states"),
        ({"#choice-actions": 2}, {}, "below 2"),
        ({}, {PROBABILITIES: None}, "lacks"),
        ({}, {PROBABILITIES: packed("d", 0.25, 0.5, 1, 1, 1)}, "0.75"),
        ({}, {"branch-to-target.bin": packed("Q", 1, 2, 2, 1, 2**32)}, "below 3"),
        ({}, {"choice-to-branches.bin": packed("Q", 0, 3, 2, 4, 5)}, "does not rise"),
        ({}, {"actions/choices/strings.bin": b"\xff" * 14}, "UTF-8"),
        ({}, {VALUES: bytes(5)}, "implies 6"),
        ({"branch-probability-type": {"type": "rational"}}, {PROBABILITIES: bytes(80)}, "denominator"),
    ],
)
def test_refusals(tmp_path, system, files, word):
    assert word in refusal(read, tmp_path, changed(system, files)).partition("m.umb: ")[2]


def test_what_is_not_a_whole_archive_is_refused(tmp_path):
    whole = changed()
    assert "not a UMB file" in refusal(read, tmp_path, b"@type: MDP")
    assert "version '2'" in refusal(read, tmp_path, whole.replace(b'version": 1', b'version": 2'))
    for cut in (whole[:700], gzip.compress(whole)[:-20], lzma.compress(whole)[:-20]):
        assert "damaged" in refusal(read, tmp_path, cut)


def facts(mdp):
    resources = {name: amounts.tolist() for name, amounts in mdp.resources.items()}
    roles = (mdp.states, mdp.target, mdp.forbidden, mdp.start, mdp.discount, dict(mdp.sets))
    return dynamics(mdp), resources, roles, dict(mdp.terminal_cost), variables(mdp), mdp.description


def test_the_stored_file_keeps_its_meaning():
    *model, values, _ = facts(sd.read(STORED / "model.umb"))
    assert model == list(facts(sd.read(STORED / "model-2.json"))[:4])
    assert values == {"miles": [0, 300, -1, 2], "wet": [False, True, False, False], "tide": [0.5, 1.5, 0, 0]}


def test_variables_labels_and_the_costs_name_come_back(tmp_path):
    mdp = read(tmp_path, changed(), sets={"Two words": 1, "0": 2}, terminal_cost={2: 5})
    note, on_means = sd.write(mdp, tmp_path / "out.umb")
    assert "only its mean" in on_means
    back = sd.read(tmp_path / "out.umb")
    assert "terminal costs" in note
    assert (facts(back), indexed(back).cost_name, back.notes) == (facts(mdp), "time", ())


@pytest.mark.parametrize("suffix", ["json", "csv", "drn"])
def test_lost_variables_are_told(tmp_path, suffix):
    assert "'open', 'x', 'y'" in sd.write(read(tmp_path, changed()), tmp_path / f"m.{suffix}")[-1]


def test_storm_reads_our_umb(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    sd.write(sd.read(STORED / "model.umb", start="town", discount=1), path := tmp_path / "m.umb")
    assert stormpy.io.import_umb(str(path)).validate() == (True, "")
    model = stormpy.build_model_from_umb(str(path))
    for query, value in {
        'Pmin=? [F "forbidden"]': 0.04,
        'R{"fuel"}min=? [F "target"|"forbidden"]': 2,
    }.items():
        result = stormpy.model_checking(model, stormpy.parse_property(query))
        assert result.get_value(model.initial_states[0]) == pytest.approx(value)
    assert "miles=300" in str(model.states[1].valuations)
