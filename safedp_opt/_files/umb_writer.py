"""Writing UMB that Storm reads. The index's tool parameters hold what the format has no place for."""

import io
import json
import re
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files import writing
from safedp_opt._files.umb_format import TOOL
from safedp_opt._files.umb_valuations import VALUES
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.types import Floats, Ints, Mask, sp

Files = dict[str, NDArray[Any] | bytes]

_DOUBLE, _BOOL = {"type": "double", "size": 64}, {"type": "bool", "size": 1}


def write(mdp: Indexed, path: Path) -> list[str]:
    states, actions, notes = writing.names_as_text(mdp)
    stopping = np.flatnonzero(~mdp.is_transient)  # each gets a self-loop, as a model checker expects
    owner = np.append(mdp.pair_state, stopping)
    order = np.argsort(owner, kind="stable")
    loops = sp.csr_array(
        (np.ones(len(stopping)), stopping, np.arange(len(stopping) + 1)), shape=(len(stopping), len(states))
    )
    matrix = sp.vstack([mdp.transitions, loops], format="csr")[order]
    labels = writing.labels(mdp, notes)
    files: Files = {
        "state-to-choices.bin": np.searchsorted(owner[order], np.arange(len(states) + 1)).astype("<u8"),
        "state-is-initial.bin": _bit_set(labels.pop("init")),
        "choice-to-branches.bin": matrix.indptr.astype("<u8"),
        "branch-to-target.bin": matrix.indices.astype("<u8"),
        "branch-to-probability.bin": matrix.data.astype("<f8"),
    }
    system = {
        "time": "discrete",
        "#players": 1,
        "#states": len(states),
        "#initial-states": int((mdp.start > 0).sum()),
        "#choices": len(order),
        "#choice-actions": _add_actions(files, actions, order),
        "#branches": matrix.nnz,
        "#branch-actions": 0,
        "#observations": 0,
        "branch-probability-type": _DOUBLE,
    }
    rewards = {name: np.pad(amounts, (0, len(stopping)))[order] for name, amounts in _rewards(mdp).items()}
    groups = {
        "aps": _annotate(files, "aps", "states", _BOOL, {k: _bit_set(mask) for k, mask in labels.items()}),
        "rewards": _annotate(files, "rewards", "choices", _DOUBLE, rewards),
    }
    index = {
        "format-version": 1,
        "format-revision": 0,
        "file-data": {"tool": TOOL, "parameters": _own(mdp, states, actions)},
        "transition-system": system,
        "annotations": {group: entries for group, entries in groups.items() if entries},
        **_add_variables(files, mdp.origin.variables),
    }
    _pack({"index.json": json.dumps(index, ensure_ascii=False).encode(), **files}, path)
    return notes + _unseen(mdp) + writing.coordinates_lost(mdp)


def _rewards(mdp: Indexed) -> dict[str, Floats]:
    """The cost comes first, under its own name if it has one."""
    if "" in mdp.resources:
        raise ModelError("a resource has an empty name, which UMB cannot hold. Rename it.")
    name = mdp.cost_name or "cost"
    while name in mdp.resources:
        name += "_"
    return {**({} if mdp.cost_fault else {name: mdp.cost}), **mdp.resources}


def _own(mdp: Indexed, states: list[str], actions: Coded) -> dict[str, Any]:
    own = {"model": writing.stated(mdp, states)}
    if mdp.terminal_cost.any():
        own["model"]["terminal_cost"] = writing.terminal_cost_by_name(mdp, states)
    has_init = "init" in mdp.sets and np.array_equal(mdp.sets["init"], mdp.start > 0)
    return {**own, "empty-action": "" in actions.names, "init-set": has_init}


def _unseen(mdp: Indexed) -> list[str]:
    notes = {
        "The discount is kept in the index, where Storm ignores it.": mdp.discount != 1,
        "The start weights are kept in the index; Storm sees only a set of initial states.": (
            mdp.start_given and (mdp.start > 0).sum() > 1
        ),
        "The terminal costs are kept in the index, where Storm ignores them.": mdp.terminal_cost.any(),
        "The source's constants and formulas are left out.": (
            mdp.origin.source and mdp.origin.source.definitions
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _bit_set(mask: Mask) -> NDArray[np.uint8]:
    return np.packbits(np.pad(mask, (0, -len(mask) % 64)), bitorder="little")


def _add_actions(files: Files, actions: Coded, order: Ints) -> int:
    """The self-loops have the empty name. Returns the number of names."""
    names = Coded.of([*actions.names, ""])
    codes = np.pad(actions.codes, (0, len(order) - len(actions.codes)), constant_values=len(actions.names))
    texts = [str(name).encode() for name in names.names]
    files["actions/choices/values.bin"] = names.codes[codes[order]].astype("<u4")
    files["actions/choices/string-mapping.bin"] = np.cumsum([0, *map(len, texts)]).astype("<u8")
    files["actions/choices/strings.bin"] = b"".join(texts)
    return len(texts)


def _annotate(
    files: Files, group: str, place: str, kind: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> dict[str, Any]:
    entries = {}
    for key, (name, values) in zip(_identifiers(arrays), arrays.items(), strict=True):
        entries[key] = {"alias": name, "applies-to": [place], "type": kind}
        files[f"annotations/{group}/{key}/{place}/values.bin"] = _little_endian(values)
    return entries


def _identifiers(names: Iterable[str]) -> list[str]:
    """Folders have few characters to choose from; the alias holds the name itself."""
    return [name if re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name) else str(k) for k, name in enumerate(names)]


def _add_variables(files: Files, variables: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    """Each value takes whole bytes."""
    if not variables:
        return {}
    fields: list[dict[str, Any]] = []
    for name, values in variables.items():
        if values.dtype == bool:
            fields += [{"name": name, "type": _BOOL}, {"padding": 7}]
        else:
            integer = {"type": "int", "size": 8 * values.itemsize}
            fields.append({"name": name, "type": _DOUBLE if values.dtype.kind == "f" else integer})
    files[VALUES] = np.hstack(
        [_little_endian(v).view(np.uint8).reshape(len(v), -1) for v in variables.values()]
    )
    return {"valuations": {"states": {"unique": False, "classes": [{"variables": fields}]}}}


def _little_endian(values: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<"))


def _pack(files: Files, path: Path) -> None:
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as archive:
        for name, contents in files.items():
            data = contents if isinstance(contents, bytes) else contents.tobytes()
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
