"""The one way from a file to its text: unpacking, size limits and encodings."""

import codecs
import gzip
import io
import os
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from safedp_opt._model.errors import ModelError, nearest
from safedp_opt._model.limits import LARGEST_FILE

_MOST_EXPANSION = 200  # real models pack 5 to 50 times; a bomb packs 1000 times
_ALWAYS_UNPACKED = 2**25
_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Text(NamedTuple):
    text: str
    notes: tuple[str, ...] = ()


def user_path(path: str | os.PathLike[str]) -> Path:
    if "\0" in os.fspath(path):
        raise ModelError("a path cannot hold a zero byte. Check the file's name.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for a name like ~$book.xlsx)


def read_text(path: Path) -> Text:
    decoded = _decode(read_bytes(path))
    text = decoded.text.lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise ModelError("the file is empty.")
    if "\0" in text:
        raise ModelError("this is not a text file: it holds zero bytes. Save it as UTF-8 text.")
    return decoded._replace(text=text)


def read_bytes(path: Path) -> bytes:
    """The contents, unpacked if the bytes show gzip, whatever the suffix says."""
    check_readable(path)
    try:
        with path.open("rb") as file:
            data = _read_at_most(file, lambda: LARGEST_FILE)
    except OSError as error:
        raise ModelError(f"cannot read it: {error.strerror}. Check the file and its permissions.") from error
    return _unpack(data) if data.startswith(b"\x1f\x8b") else data


def check_readable(path: Path) -> None:
    try:
        if path.is_dir():
            raise ModelError("this is a directory. Name a file in it.")
        if not path.exists():
            beside = (entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else ()
            raise ModelError(f"there is no such file.{nearest(path.name, beside) or ' Check the path.'}")
        if path.stat().st_size > LARGEST_FILE:
            raise _too_large(LARGEST_FILE)
    except OSError as error:
        raise ModelError(f"cannot read it: {error.strerror}. Check the path.") from error


def check_expansion(packed: int, unpacked: int, most: int = LARGEST_FILE) -> None:
    if unpacked > min(most, _unpack_limit(packed)):
        raise _too_large(min(most, _unpack_limit(packed)))


def line_blocks(text: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The stripped lines from offset `start`, a few megabytes at a time, after the first one's number."""
    number = text.count("\n", 0, start) + 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        lines = list(map(str.strip, text[start:end].split("\n")))
        yield number, lines
        number, start = number + len(lines), end + 1


def with_plain_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unpack_limit(packed: int) -> int:
    return min(LARGEST_FILE, max(_ALWAYS_UNPACKED, _MOST_EXPANSION * packed))


def _too_large(limit: int) -> ModelError:
    return ModelError(
        f"its contents are larger than the limit of {limit / 2**20:,.0f} MiB for such a file. "
        "Use a smaller model, or a plain, unpacked file."
    )


def _read_at_most(file: IO[bytes] | gzip.GzipFile, limit: Callable[[], int]) -> bytes:
    contents = io.BytesIO()
    while block := file.read(_BLOCK):
        contents.write(block)
        if contents.tell() > limit():
            raise _too_large(limit())
    return contents.getvalue()


def _unpack(packed: bytes) -> bytes:
    stream = io.BytesIO(packed)
    try:
        # The limit grows with the bytes used so far, so a bomb is met early however long it is.
        data = _read_at_most(gzip.GzipFile(fileobj=stream), lambda: _unpack_limit(stream.tell()))
        if data[257:262] != b"ustar":
            return data
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:  # as Storm compresses
            files = [member for member in archive if member.isfile()]
    except ModelError:
        raise
    except (OSError, EOFError, ValueError, RecursionError, zlib.error, tarfile.TarError) as error:
        raise ModelError(f"the compressed file is damaged ({error}). Make or fetch it again.") from error
    if len(files) != 1:
        raise ModelError(f"the archive holds {len(files)} files. Unpack it and name the model.")
    return data[files[0].offset_data : files[0].offset_data + files[0].size]


def _decode(data: bytes) -> Text:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:200].count(0) > len(data[:200]):  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return Text(data.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            raise ModelError(f"byte {error.start} is not {encoding} text. Save the file as UTF-8.") from error
        line = data.count(b"\n", 0, error.start) + 1
    # One name in two encodings would become two states.
    if re.search(rb"(?<![\x80-\xff])[\xc3-\xc5][\x80-\xbf](?![\x80-\xff])", data):
        raise ModelError(f"line {line} is not UTF-8, though other text is. Save the whole file as UTF-8.")
    note = "The file is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
    return Text(data.decode("latin-1").translate(_WINDOWS_1252), (note,))


# Unlike the codec, this keeps the five unassigned bytes, which other code pages use.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
