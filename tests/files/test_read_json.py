"""The JSON format, and the options and paths that every format shares."""

import json

import pytest

import safedp_opt as sd

from support.model_files import CASES, dynamics, refusal, saved


def model(action='{"cost": 1, "next": {"E": 1}}', more=""):
    return f'{{"target": ["E"], {more} "states": {{"s": {{"go": {action}}}}}}}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_key_in_every_encoding(tmp_path, encoding):
    document = {
        "format": 1,
        "description": "März",
        "target": "E",
        "forbidden": [7],
        "start": {"s": "1/4", "E": 0.75},
        "discount": "90%",
        "states": {
            "s": {
                "go": {"cost": -2, "next": {"E": "2/3", "7": "1/3"}, "resources": {"fuel": 3}},
                "wait": {"cost": 0, "next": {"s": 1}},
            }
        },
    }
    mdp = sd.read(saved(tmp_path, "m.json", json.dumps(document, ensure_ascii=False).encode(encoding)))
    assert dynamics(mdp) == {("s", "go"): (-2, {"E": 2 / 3, "7": 1 / 3}), ("s", "wait"): (0, {"s": 1})}
    assert (mdp.target, mdp.forbidden, mdp.start) == (("E",), ("7",), {"s": 0.25, "E": 0.75})
    assert (mdp.discount, mdp.description, mdp.resources["fuel"].tolist()) == (0.9, "März", [3, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (model('{"cost": true, "next": {"E": 1}}'), ["states.s.go.cost", "true or false"]),
        (model('{"cost": 1, "next": {"E": NaN}}'), ["states.s.go.next.E", "NaN"]),
        (model('{"cost": 1, "next": {"E": 1, "my s": 1e-999}}'), ["states.s.go.next['my s']", "too small"]),
        (model('{"cost": 1e999999999, "next": {"E": 1}}'), ["states.s.go.cost", "finite"]),
        (model('{"cost": ' + "9" * 9000 + ', "next": {"E": 1}}'), ["states.s.go.cost", "finite"]),
        (model('{"cost": "1/0", "next": {"E": 1}}'), ["states.s.go.cost", "1/0"]),
        (model('{"cost": 1, "next": {"E": 0.5, "E": 0.5}}'), ["states.s.go.next", "twice"]),
        (model('{"cost": 1, "next": ["E"]}'), ["states.s.go.next[0]", "an object"]),
        (model('{"next": {"E": 1}}, "run": {"cost": 1, "next": {"E": 1}}'), ["states.s.go", '"cost"']),
        (model('{"cost": 1, "nxt": {"E": 1}}'), ["states.s.go", "Did you mean 'next'"]),
        (model('{"cost": 1, "next": {"\\ud800": 1}}'), ["states.s.go.next", "half"]),
        (model('{"cost": 1}'), ["states.s.go", '"next"']),
        (model('{"next": {"E": 1}, "resources": {"fuel": "much"}}'), ["states.s.go.resources.fuel", "much"]),
        (model('{"next": {"E": 1}, "resources": {"a": 1, "a": 2}}'), ["states.s.go.resources", "twice"]),
        (model(more='"coordinates": {"s": [0, 1], "E": [2, null]},'), ["coordinates.E", "null"]),
        (model(more='"start": "t",'), ["unknown start state 't'"]),
        (model(more='"discount": 1.1,'), ["discount", "1.1"]),
        (model(more='"format": 4, "new": 0,'), ["format is 4"]),
        (model(more='"sets": ["s"],'), ["sets", "an object"]),
        (model(more='"sets": {"wet": [true]},'), ["sets.wet", "text"]),
        (model(more='"sets": {"wet": ["S"]},'), ["set 'wet'", "Did you mean 's'"]),
        (model(more='"sets": {"wet": [], "wet": []},'), ["'wet'", "twice"]),
        (model(more='"terminal_cost": {"E": "much"},'), ["terminal_cost.E", "finite"]),
        (model(more='"forbidden": ["S"],'), ["'S'", "Did you mean 's'"]),
        (model(more='"forbidden": ["E"],'), ["overlap", "'E'"]),
        (model()[:-1], ["line 1", "not valid JSON"]),
        ("[]", ["top level", "a list"]),
        ("{}", ['"states"']),
        ("[" * 100_000, ["nested"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_refusals_give_the_path_to_the_value(tmp_path, text, words):
    message = refusal(sd.read, saved(tmp_path, "m.json", text))
    assert all(word in message for word in ["m.json", *words]), message


def test_options_override_the_file():
    mdp = sd.read(
        CASES / "five-states.json",
        forbidden=["d", "c"],
        start={"a": "1/3", "b": "2/3"},
        discount=0.5,
        terminal_cost={"c": 0},
    )
    assert (set(mdp.forbidden), mdp.target, mdp.discount) == ({"c", "d"}, ("e",), 0.5)
    assert mdp.start == {"a": 1 / 3, "b": 2 / 3}


def test_a_resource_as_the_cost():
    mdp = sd.read(CASES / "three-roads.json", cost="fuel")
    assert (mdp.cost.tolist(), mdp.resources["cost"].tolist()) == ([6, 2, 3, 1], [1, 3, 9, 8])


@pytest.mark.parametrize(
    ("name", "options", "word"),
    [
        ("two-roads.json", {"constants": {"N": 1}}, "no constants"),
        ("two-roads.json", {"cost": "time"}, "unknown cost 'time'"),
        ("two-road.json", {}, "Did you mean 'two-roads.json'"),
        ("", {}, "directory"),
        ("x" * 5000, {}, "cannot read"),
        ("../support/model_files.py", {}, "not a known format"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unusable_paths_and_options(name, options, word):
    assert word in refusal(sd.read, CASES / name, **options)
