"""A small UMB file, put together byte by byte after the specification and apart from our writer."""

import io
import json
import struct
import tarfile

DOUBLE, BOOL = {"type": "double"}, {"type": "bool"}


def packed(code, *values):
    return struct.pack(f"<{len(values)}{code}", *values)


def sample():
    """The index and the files. State 0 has a risky choice and a safe one; 1 and 2 loop."""
    index = {
        "format-version": 1,
        "format-revision": 0,
        "transition-system": {
            "time": "discrete",
            "#players": 1,
            "#states": 3,
            "#initial-states": 1,
            "#choices": 4,
            "#choice-actions": 3,
            "#branches": 5,
            "#branch-actions": 0,
            "#observations": 0,
            "branch-probability-type": dict(DOUBLE),
        },
        "annotations": {
            "aps": {
                "g": {"alias": "Goal", "applies-to": ["states"], "type": dict(BOOL)},
                "never": {"applies-to": ["states"], "type": dict(BOOL)},
            },
            "rewards": {"time": {"applies-to": ["states", "choices", "branches"], "type": dict(DOUBLE)}},
        },
        "valuations": {
            "states": {
                "unique": True,
                "classes": [
                    {
                        "variables": [
                            {"name": "open", "type": dict(BOOL)},
                            {"name": "x", "type": {"type": "uint", "size": 9}, "offset": -100},
                            {"name": "y", "type": {"type": "int", "size": 3}},
                            {"padding": 3},
                        ]
                    }
                ],
            }
        },
    }
    files = {
        "state-to-choices.bin": packed("Q", 0, 2, 3, 4),
        "state-is-initial.bin": packed("Q", 0b001),
        "choice-to-branches.bin": packed("Q", 0, 2, 3, 4, 5),
        "branch-to-target.bin": packed("Q", 1, 2, 2, 1, 2),
        "branch-to-probability.bin": packed("d", 0.25, 0.75, 1, 1, 1),
        "actions/choices/values.bin": packed("I", 1, 2, 0, 0),
        "actions/choices/string-mapping.bin": packed("Q", 0, 0, 8, 14),
        "actions/choices/strings.bin": "go [now]größ".encode(),
        "annotations/aps/g/states/values.bin": packed("Q", 0b110),
        "annotations/rewards/time/states/values.bin": packed("d", 1, 0, 0),
        "annotations/rewards/time/choices/values.bin": packed("d", 10, 20, 0, 0),
        "annotations/rewards/time/branches/values.bin": packed("d", 400, 0, 0.5, 0, 0),
        "valuations/states/valuations.bin": packed(
            "H", 0b000_011_000000000_1, 0b111_100_111111111_0, 0b000_111_001100100_0
        ),
    }
    return index, files


def archive(index, files):
    text = index if isinstance(index, bytes) else json.dumps(index).encode()
    contents = io.BytesIO()
    with tarfile.open(fileobj=contents, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for name, data in {"index.json": text, **files}.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return contents.getvalue()


def changed(system=None, files=None):
    """The sample with other entries and files; None takes one out."""
    index, own = sample()
    entries = index["transition-system"] | (system or {})
    index["transition-system"] = {key: value for key, value in entries.items() if value is not None}
    return archive(index, {name: data for name, data in (own | (files or {})).items() if data is not None})
