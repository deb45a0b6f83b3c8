"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safedp_opt._files.text import user_path
from safedp_opt._model.errors import ModelError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that takes the place of `path` if the block succeeds."""
    target = Path(os.path.realpath(user_path(path)))  # write through a link, not over it
    temporary = target.parent / f".{secrets.token_hex(6)}.partial{Path(path).suffix}"
    try:
        if target.exists() and not target.is_file():
            raise ModelError(f"cannot write {path}: it is a directory or a device. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise ModelError(f"cannot write {path}: it is read-only. Choose another name.")
        if not target.parent.is_dir():
            raise ModelError(f"cannot write {path}: its directory does not exist. Create that first.")
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only now
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise ModelError(
            f"cannot write {path}: {error.strerror or error}. "
            "Check the free space and the permissions, or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
