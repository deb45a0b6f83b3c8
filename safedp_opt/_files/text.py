"""The one way from a file to its text: unpacking, size limits and encodings."""

import codecs
import gzip
import io
import itertools
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from safedp_opt._model.errors import ModelError, nearest
from safedp_opt._model.limits import LARGEST_FILE, check_count

PACKED_SUFFIXES = (".gz", ".xz")
_GZIP, _XZ = b"\x1f\x8b", b"\xfd7zXZ\0"
_MOST_EXPANSION = 200  # real models pack 5 to 50 times; a bomb packs 1000 times
_XZ_GAIN = 5  # xz packs that much tighter: a bomb 7000 times
_XZ_MEMORY = 2**28  # `xz -9` needs a quarter of it
_XZ_BLOCK = 2**13
_ALWAYS_UNPACKED = 2**25
_MOST_MEMBERS = 50_000
_DAMAGE = (OSError, EOFError, ValueError, RecursionError, zlib.error, lzma.LZMAError, tarfile.TarError)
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
    """The contents, unpacked if the bytes show gzip or xz, whatever the suffix says."""
    stored = _read_stored(path)
    if not stored.startswith((_GZIP, _XZ)):
        return stored
    data = _unpack(stored)
    if not is_tar(data):
        return data
    files = tar_files(data)  # as Storm compresses
    if len(files) != 1:
        raise ModelError(f"the archive holds {len(files)} files. Unpack it and name the model.")
    return bytes(files[0][1])


def read_unpacked(path: Path) -> bytes:
    """Like `read_bytes`, but an archive is left whole."""
    stored = _read_stored(path)
    return _unpack(stored) if stored.startswith((_GZIP, _XZ)) else stored


def without_packing(name: str) -> str:
    """A file's name, less any .gz or .xz."""
    return name[:-3] if name.lower().endswith(PACKED_SUFFIXES) else name


def is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar"


def tar_files(data: bytes) -> list[tuple[str, memoryview]]:
    """The name and contents of each plain file. Nothing is copied, so a false size costs no memory."""
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            members = list(itertools.islice(archive, _MOST_MEMBERS + 1))
    except (*_DAMAGE, OverflowError, IndexError) as error:
        raise _damaged("archive", error) from error
    check_count(len(members), _MOST_MEMBERS, "entries in the archive")
    files = [member for member in members if member.isfile()]
    if any(file.issparse() or not 0 <= file.size <= len(data) - file.offset_data for file in files):
        raise _damaged("archive", "a file in it is not whole")
    return [(file.name, memoryview(data)[file.offset_data :][: file.size]) for file in files]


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


def _damaged(what: str, error: object) -> ModelError:
    return ModelError(f"the {what} is damaged ({error}). Make or fetch it again.")


def _joined(blocks: Iterable[bytes], limit: Callable[[], int]) -> bytes:
    contents = io.BytesIO()
    for block in blocks:
        contents.write(block)
        if contents.tell() > limit():
            raise _too_large(limit())
    return contents.getvalue()


def _blocks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(lambda: file.read(_BLOCK), b"")


def _read_stored(path: Path) -> bytes:
    check_readable(path)
    try:
        with path.open("rb") as file:
            return _joined(_blocks(file), lambda: LARGEST_FILE)
    except OSError as error:
        raise ModelError(f"cannot read it: {error.strerror}. Check the file and its permissions.") from error


def _unpack(packed: bytes) -> bytes:
    stream = io.BytesIO(packed)
    blocks = _xz_blocks(stream) if packed.startswith(_XZ) else _blocks(gzip.GzipFile(fileobj=stream))
    weight = _XZ_GAIN if packed.startswith(_XZ) else 1
    try:
        # The limit grows with the bytes used so far, so a bomb is met early however long it is.
        return _joined(blocks, lambda: _unpack_limit(weight * stream.tell()))
    except ModelError:
        raise
    except _DAMAGE as error:
        raise _damaged("compressed file", error) from error


def _xz_blocks(stream: io.BytesIO) -> Iterator[bytes]:
    """`LZMAFile` would allocate whatever dictionary the header asks for."""
    waiting = stream.read(_XZ_BLOCK)
    while waiting:  # streams may follow one another, with zeros between
        if waiting := waiting.lstrip(b"\0"):
            unpacker = lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=_XZ_MEMORY)
            while not unpacker.eof:
                if unpacker.needs_input and not (waiting := waiting or stream.read(_XZ_BLOCK)):
                    raise EOFError("it is cut short")
                yield unpacker.decompress(waiting, _BLOCK)
                waiting = b""
            waiting = unpacker.unused_data
        waiting = waiting or stream.read(_XZ_BLOCK)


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
