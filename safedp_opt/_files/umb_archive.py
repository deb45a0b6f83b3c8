"""A UMB file's index and arrays. No size is believed until the bytes are seen to be there."""

import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from safedp_opt._files.text import is_tar, read_unpacked, tar_files
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.limits import check_count
from safedp_opt._model.types import Floats, Ints, Mask

_T = TypeVar("_T")
_KINDS = {dict: "an object", list: "a list", str: "text", int: "a whole number", bool: "true or false"}
_DEFAULT_BITS = {"bool": 1, "rational": 128}
_WIDEST_NUMBER = 2**16
_LARGEST_INDEX = 2**28


def damaged(fault: str) -> ModelError:
    return ModelError(f"{fault}. The file is damaged: export it again.")


def entry(parent: Any, key: str, kind: type[_T], default: _T | None = None) -> _T:
    """A member of an object in the index. It is required unless it has a default."""
    if not isinstance(parent, dict):
        raise damaged(f"index.json has {quoted(parent)} in place of an object with {key!r}")
    value = parent.get(key, default)
    if type(value) is not kind:
        raise damaged(f"index.json needs {_KINDS[kind]} as {quoted(key)}, not {quoted(value)}")
    return value


def count(parent: Any, key: str, most: int, default: int | None = None) -> int:
    value = entry(parent, key, int, default)
    if value < 0:
        raise damaged(f"index.json gives {key!r} as {quoted(value)}")
    check_count(value, most, key.removeprefix("#"))
    return value


def value_type(parent: Any, key: str = "type") -> tuple[str, int]:
    """The name of a type, and its size in bits."""
    described = entry(parent, key, dict)
    name = entry(described, "type", str)
    bits = entry(described, "size", int, _DEFAULT_BITS.get(name, 64))
    if not 0 <= bits <= _WIDEST_NUMBER:
        raise damaged(f"index.json gives a value of type {quoted(name)} {quoted(bits)} bits")
    return name, bits


@dataclass(frozen=True)
class Archive:
    index: dict[str, Any]
    files: Mapping[str, memoryview]

    @classmethod
    def read(cls, path: Path) -> "Archive":
        data = read_unpacked(path)
        if not is_tar(data):
            raise ModelError("this is not a UMB file, which is a tar archive. Export it again.")
        members = tar_files(data)
        files = {name.removeprefix("./").lstrip("/"): contents for name, contents in members}
        if len(files) < len(members):
            raise damaged("the archive holds two files of one name")
        if "index.json" not in files:
            raise damaged("the archive has no index.json")
        check_count(len(files["index.json"]), _LARGEST_INDEX, "bytes of index.json")
        try:
            index = json.loads(bytes(files["index.json"]))
            json.dumps(index, ensure_ascii=False).encode()  # fails on half of a \u pair
        except (ValueError, RecursionError) as error:
            raise damaged("index.json is not valid JSON") from error
        if (version := entry(index, "format-version", int)) != 1:
            raise ModelError(f"this is version {quoted(version)} of UMB. Export it as version 1.")
        return cls(index, files)

    def array(self, name: str, dtype: str, length: int) -> NDArray[Any]:
        """A view of the file's bytes. What is kept must be copied, or it holds on to the whole archive."""
        expected = length * np.dtype(dtype).itemsize
        if name not in self.files and expected:
            raise damaged(f"the archive lacks {quoted(name)}")
        data = self.files.get(name, b"")
        if len(data) != expected:
            raise damaged(f"{quoted(name)} has {len(data):,} bytes, where the index implies {expected:,}")
        return np.frombuffer(data, dtype=dtype)

    def indices(self, name: str, dtype: str, length: int, bound: int) -> Ints:
        values = self.array(name, dtype, length)
        if length and int(values.max()) >= bound:
            raise damaged(f"{quoted(name)} holds {values.max():,}, where all must be below {bound:,}")
        return values.astype(np.int32)

    def ranges(self, name: str, rows: int, total: int) -> Ints:
        """Where each row starts, and the last one ends. Without the file, a row has one item."""
        if name not in self.files and rows == total:
            return np.arange(rows + 1, dtype=np.int32)
        ends = self.array(name, "<u8", rows + 1)
        if ends[0] != 0 or ends[-1] != total or (ends[1:] < ends[:-1]).any():
            raise damaged(f"{quoted(name)} does not rise from 0 to {total:,}")
        return ends.astype(np.int32)

    def mask(self, name: str, length: int) -> Mask:
        data = self.array(name, "u1", (length + 63) // 64 * 8)
        return np.unpackbits(data, count=length, bitorder="little").view(bool)

    def strings(self, folder: str, length: int) -> list[str]:
        data = bytes(self.files.get(f"{folder}/strings.bin", b""))
        ends = self.ranges(f"{folder}/string-mapping.bin", length, len(data)).tolist()
        try:
            return [data[start:end].decode() for start, end in itertools.pairwise(ends)]
        except UnicodeDecodeError as error:
            raise damaged(f"{folder}/strings.bin is not UTF-8") from error

    def intervals(self, name: str, kind: tuple[str, int], length: int) -> tuple[Floats, Floats]:
        """The lower and the upper ends. A plain number is both."""
        form, bits = kind
        if not form.endswith("-interval"):
            return (numbers := self.numbers(name, kind, length)), numbers
        both = self.numbers(name, (form.removesuffix("-interval"), bits // 2), 2 * length)
        return both[::2].copy(), both[1::2].copy()

    def numbers(self, name: str, kind: tuple[str, int], length: int) -> Floats:
        form, bits = kind
        if bits == 64 and form in ("double", "int", "uint"):
            return self.array(name, {"double": "<f8", "int": "<i8", "uint": "<u8"}[form], length).astype(
                float
            )
        if form != "rational" or not bits or bits % 128:
            raise damaged(f"{quoted(name)} cannot hold numbers of type {quoted(form)} with {bits} bits")
        return fractions(self.array(name, "u1", length * bits // 8).reshape(length, bits // 8), name)


def fractions(rows: NDArray[np.uint8], what: str) -> Floats:
    """The nearest floats. Each row is a signed numerator, then a denominator, of whole 64-bit words."""
    words = np.ascontiguousarray(rows).view("<i8")
    half = words.shape[1] // 2
    above, below = words[:, :half], words[:, half:]
    if not below.any(axis=1).all():
        raise damaged(f"{quoted(what)} holds a fraction whose denominator is 0")
    exact = (above[:, 0] >= -(2**53)) & (above[:, 0] <= 2**53) & (below[:, 0] > 0) & (below[:, 0] <= 2**53)
    exact &= (above[:, 1:] == above[:, :1] >> 63).all(axis=1) & ~below[:, 1:].any(axis=1)
    values: Floats = np.divide(above[:, 0], below[:, 0], out=np.zeros(len(words)), where=exact)
    if not exact.all():  # Python divides long integers with one rounding; it sees each distinct one once
        distinct, which = np.unique(words[~exact].view(f"V{16 * half}").ravel(), return_inverse=True)
        try:
            values[~exact] = np.array([_quotient(bytes(item)) for item in distinct])[which]
        except OverflowError as error:
            raise ModelError(f"{quoted(what)} holds a number too large for a float. Rescale it.") from error
    return values


def _quotient(data: bytes) -> float:
    half = len(data) // 2
    return int.from_bytes(data[:half], "little", signed=True) / int.from_bytes(data[half:], "little")
