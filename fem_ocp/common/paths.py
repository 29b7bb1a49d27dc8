"""Checks of the paths that callers give."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

LONGEST_PATH = 200


def as_path(path: Any, name: str = "path") -> Path:
    """Require a string or a path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def require_file(path: Path) -> None:
    """Raise unless `path` is a file that can be read."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, f"No such file, looking from '{Path.cwd()}'; check the path", str(path))
    if not path.is_file():
        raise ValueError(f"'{path}' is a folder or a device; give the path of a file.")
    path.open("rb").close()


def require_writable(path: Path) -> None:
    """Make the folder of `path` if it is missing, and raise unless a file can be written there."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; give the path of a file", str(path))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write here ({error.strerror}); choose another folder", str(path)) from None


def new_draft(path: Path) -> Path:
    """Make an empty file beside `path`, which is no more open to others than the one that it will replace."""
    require_writable(path)
    draft = path.with_name(f".{path.name[:20]}.{uuid.uuid4().hex[:8]}.part")
    draft.touch(path.stat().st_mode & 0o777 | 0o600 if path.exists() else 0o666)
    return draft


def publish(draft: Path, path: Path) -> None:
    """Put a finished draft in the place of `path`, with that file's owner and mode."""
    with open(draft, "rb") as written:
        os.fsync(written.fileno())
    if path.exists():
        with suppress(OSError):
            os.chown(draft, path.stat().st_uid if os.geteuid() == 0 else -1, path.stat().st_gid)
        shutil.copymode(path, draft)
    draft.replace(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, which replaces `path` if the block ends well."""
    draft = new_draft(path := Path(os.path.realpath(path)))
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """Give a name for an existing file that Open MPI can take: version 4 copies it, and a suffix, into 256 bytes."""
    if len(os.fsencode(path.absolute())) <= LONGEST_PATH:
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "file.h5")).symlink_to(path.absolute())
        yield str(link)


def require_room(draft: Path, size: int) -> None:
    """Raise unless a file may grow to this size. HDF5 does not recover from a write that fails."""
    os.truncate(draft, size)  # for a limit on a file's size
    os.truncate(draft, 0)
    if shutil.disk_usage(draft).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
