"""Any bytes give a model or a ModelError, and absurd sizes are refused within a memory cap.

SAFEDP_FUZZ_EXAMPLES=20000 pytest tests/test_read_fuzz.py   runs a longer, unseeded search.
"""

import gzip
import io
import json
import lzma
import os
import re
import subprocess
import sys
import tarfile
import warnings
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_read_model_checkers import COMMENTS, DRN, PRISM, with_comments

import safedp_opt as sd

from support import umb
from support.model_files import CASES, STORED, read_policy, saved

LONG_RUN = int(os.environ.get("SAFEDP_FUZZ_EXAMPLES", "0"))
fuzz = settings(
    max_examples=LONG_RUN or 60,
    derandomize=not LONG_RUN,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;:\"'[]{}()#@$%/-.!\\\x00\x1c\xff01279"),
    *b"1e308 1e-400 -1 nan null true [] {} 99999999999 1,234 state action init @model \\ud800".split(),
    *(b"", b"\xef\xbb\xbf", b"\xc2\xa0", b"\xd9\xa3", b"\xc2\xb2", b"\x1f\x8b"),
]
TWO_ROADS = {"target": "home", "forbidden": "crash"}
CHECKER = {"target": "goal", "cost": "time"}
COMBINED = "".join(
    f"{heading}{PRISM[name]}\n"
    for heading, name in [
        ("# Transitions (MDP)\n", "m.tra"),
        ("# Labels\n", "m.lab"),
        ("", "m2.srew"),
        ("", "m2.trew"),
    ]
)
SAMPLES = {
    "m.json": ((STORED / "model.json").read_bytes(), {}),
    "sets.json": ((STORED / "model-2.json").read_bytes(), {}),
    "sets.drn": ((STORED / "model-2.drn").read_bytes(), {"terminal_cost": {"wet feet": 1}}),
    "m.csv": ((CASES / "roads-notes.csv").read_bytes(), TWO_ROADS),
    "m.txt": ((CASES / "roads-excel.csv").read_bytes(), TWO_ROADS),
    "m.drn": (DRN.encode(), CHECKER),
    "no-cost.drn": (DRN.encode(), {"sets": {"far": ["goal", 1]}}),
    "own.drn": ((STORED / "model.drn").read_bytes(), {}),
    "m.drn.gz": (gzip.compress(DRN.encode(), mtime=0), CHECKER),
    "m.drn.xz": (lzma.compress(with_comments(*COMMENTS).encode(), preset=0), CHECKER),
    "variables.drn": (with_comments(*COMMENTS).encode(), CHECKER),
    "m.umb": (umb.changed().rstrip(b"\0") + bytes(1024), {}),
    "m.pexp": (COMBINED.encode(), CHECKER),
    **{name: (text.encode(), CHECKER) for name, text in PRISM.items()},
}


@st.composite
def damaged(draw, original):
    """The file with a few words or stretches replaced, dropped or repeated."""
    words = re.findall(rb"[\w.]+|.", original, re.DOTALL)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(words)))
        length = draw(st.sampled_from([0, 1, 1, 1, 2, 8, 1000]))
        new = st.sampled_from(PIECES) | st.sampled_from(words or [b""]) | st.binary(max_size=6)
        words[at : at + length] = [draw(new | st.just(b"".join(words[at : at + 12])))]
    return b"".join(words)


def check_model_or_refusal(path, options):
    with warnings.catch_warnings(action="error"):
        try:
            mdp = sd.read(path, **options)
        except sd.ModelError as error:
            assert str(path) in str(error)
        else:
            assert np.abs(mdp.transitions.sum(axis=1) - 1).max(initial=0) < 1e-14
            assert np.isfinite([*mdp.cost, *mdp.terminal_cost.values()]).all()
            assert not {"target", "forbidden"} & set(mdp.sets)


@pytest.mark.trials
@pytest.mark.parametrize("name", SAMPLES)
@fuzz
@given(data=st.data())
def test_damaged_model_files(tmp_path, name, data):
    original, options = SAMPLES[name]
    for companion, text in PRISM.items() if name in PRISM else ():
        saved(tmp_path, companion, text)
    path = saved(tmp_path, name, data.draw(damaged(original)))
    check_model_or_refusal(tmp_path / "m.tra" if name in PRISM else path, options)


@pytest.mark.trials
@fuzz
@given(contents=st.binary(), suffix=st.sampled_from(["json", "csv", "drn", "tra", "pexp", "xlsx", "umb"]))
def test_any_bytes(tmp_path, contents, suffix):
    check_model_or_refusal(saved(tmp_path, f"m.{suffix}", contents), {})


WORDS = st.sampled_from(["town", "home", "crash", "target", "forbidden", "wet", "", "5%"])
VALUES = st.recursive(
    WORDS | st.none() | st.booleans() | st.integers() | st.floats(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.trials
@pytest.mark.parametrize("key", ["sets", "terminal_cost"])
@fuzz
@given(value=VALUES | st.dictionaries(WORDS, VALUES, max_size=3))
def test_any_sets_and_terminal_costs(tmp_path, key, value):
    document = json.loads((STORED / "model-2.json").read_bytes()) | {key: value}
    check_model_or_refusal(saved(tmp_path, "m.json", json.dumps(document)), {})
    check_model_or_refusal(STORED / "model-2.json", {key: value})
    check_model_or_refusal(STORED / "model-2.drn", {key: value})


def umb_parts(own):
    if not own:
        return umb.sample()
    with tarfile.open(STORED / "model.umb") as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    return json.loads(files.pop("index.json")), files


def slots(node):
    """Each container in a JSON value, with each of its keys."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from slots(node[key])


UMB_VALUES = VALUES | st.sampled_from(
    [0, 1, 2, 8, 63, 64, 128, 2**31, -(2**63), "bool", "int", "uint", "double", "rational", "string", "init"]
)


@pytest.mark.trials
@pytest.mark.parametrize("own", [False, True])
@fuzz
@given(data=st.data())
def test_damaged_umb_parts(tmp_path, own, data):
    """The archive stays whole, so that the damage reaches the index and the arrays."""
    index, files = umb_parts(own)
    for _ in range(data.draw(st.integers(1, 2))):
        node, key = data.draw(st.sampled_from(list(slots(index))))
        name = data.draw(st.sampled_from(list(files)))
        match data.draw(st.integers(0, 5)):
            case 0:
                del node[key]
            case 1:
                del files[name]
            case 2:
                at, new = data.draw(st.integers(0, len(files[name]))), data.draw(st.binary(max_size=8))
                files[name] = (files[name][:at] + new + files[name][at + len(new) :])[: len(files[name])]
            case _:
                node[key] = data.draw(UMB_VALUES)
    check_model_or_refusal(saved(tmp_path, "m.umb", umb.archive(index, files)), {})


@pytest.mark.trials
@fuzz
@given(data=st.data())
def test_damaged_maps(tmp_path, data):
    path = saved(tmp_path, "map.txt", data.draw(damaged(b"S.#\n.H.\n..G\n")))
    check_model_or_refusal(f"instance:robot,map={path}", {})


@pytest.fixture(scope="module")
def workbook_parts():
    pytest.importorskip("openpyxl")
    book = io.BytesIO()
    pd.read_csv(CASES / "roads.csv").to_excel(book, engine="openpyxl")
    with zipfile.ZipFile(book) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in parts.items():
            archive.writestr(name, contents)
    return path


SHEET = "xl/worksheets/sheet1.xml"


@pytest.mark.trials
@fuzz
@given(data=st.data())
def test_damaged_workbooks(tmp_path, workbook_parts, data):
    part = data.draw(st.sampled_from([SHEET, SHEET, "xl/workbook.xml"]))
    parts = workbook_parts | {part: data.draw(damaged(workbook_parts[part]))}
    check_model_or_refusal(zipped(tmp_path / "m.xlsx", parts), TWO_ROADS)


@pytest.mark.trials
@pytest.mark.parametrize(
    ("name", "original"),
    [
        ("p.json", (CASES / "policy-mixed.json").read_bytes()),
        ("p.csv", b"state,action,probability\na,u1,0.5\na,u2,1/2\nb,u1,1\nc,u2,100%\n"),
    ],
    ids=["json", "csv"],
)
@fuzz
@given(data=st.data())
def test_damaged_policies(tmp_path, name, original, data):
    mdp = sd.read("instance:five-states")
    try:
        policy = read_policy(mdp, saved(tmp_path, name, data.draw(damaged(original))))
    except sd.ModelError as error:
        assert name in str(error)
    else:
        assert np.bincount(mdp.pair_state, policy) == pytest.approx([1, 1, 1])


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
import safedp_opt as sd
for source in sys.argv[1:]:
    try:
        sd.read(source)
    except sd.ModelError as error:
        print(error)
"""


def with_huge_dictionary(packed):
    """An xz file whose first block asks for 4 GiB."""
    header = packed[12:16] + bytes([40]) + packed[17:20]
    return packed[:12] + header + zlib.crc32(header).to_bytes(4, "little") + packed[24:]


def claiming(size):
    member = tarfile.TarInfo("index.json")
    member.size = size
    return member.tobuf(tarfile.PAX_FORMAT) + bytes(2048)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_absurd_sizes_meet_a_limit_and_not_the_memory_cap(tmp_path, workbook_parts):
    far_row = workbook_parts[SHEET].replace(b'<row r="5"', b'<row r="999999999999"')
    xz_bomb = lzma.compress(claiming(2**34) + bytes(2**27), preset=0)
    no_ranges = {"state-to-choices.bin": None, "choice-to-branches.bin": None}
    all_large = dict.fromkeys(["#states", "#choices", "#branches"], 19_999_999)
    words = {
        saved(tmp_path, "a.drn", DRN.replace("@nr_states\n3", f"@nr_states\n{10**12}")): "limit",
        saved(tmp_path, "b.drn", DRN.replace("@nr_states\n3", "@nr_states\n19999999")): "promises",
        saved(tmp_path, "c.drn", DRN.replace("0.75", "1e999999999/3")): "finite",
        saved(tmp_path, "d.tra", f"{10**12} 1 1\n0 0 0 1\n"): "limit",
        saved(tmp_path, "e.tra", "19999999 1 1\n0 0 0 1\n"): "claims",
        saved(tmp_path, "f.drn.gz", gzip.compress(b" " * 2**24) * 500): "limit of 32 MiB",
        saved(tmp_path, "g.csv", "state,action" + "," * 900 + "\n" * 10**6): "too many cells",
        zipped(tmp_path / "h.xlsx", workbook_parts | {SHEET: b" " * 2**26}): "limit",
        zipped(tmp_path / "i.xlsx", workbook_parts | {SHEET: far_row}): "limit",
        saved(tmp_path, "j.drn.xz", xz_bomb): "limit of 32 MiB",
        saved(tmp_path, "k.umb", xz_bomb): "limit of 32 MiB",
        saved(tmp_path, "l.umb", with_huge_dictionary(lzma.compress(umb.changed()))): "not enough memory",
        saved(tmp_path, "m.umb", claiming(2**40)): "damaged",
        saved(tmp_path, "n.umb", umb.changed({"#states": 10**12})): "limit",
        saved(tmp_path, "o.umb", umb.changed({"#branches": 199_999_999})): "implies",
        saved(tmp_path, "p.umb", umb.changed(all_large, no_ranges)): "implies",
        saved(tmp_path, "q.umb", umb.changed({"#choice-actions": 19_999_999})): "implies",
        "instance:grid,width=1000000": "limit",
        "instance:garnet,n=1e12": "limit",
    }
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # each thread reserves address space
    output = subprocess.check_output([sys.executable, "-c", CAPPED, *words], text=True, env=environment)
    for (source, word), line in zip(words.items(), output.splitlines(), strict=True):
        assert word in line.removeprefix(str(source)), line
