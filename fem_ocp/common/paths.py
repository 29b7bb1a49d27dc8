"""Checks of the paths that callers give."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """Give a name for an existing file that Open MPI can take: version 4 copies it, and a suffix, into 256 bytes."""
    if len(os.fsencode(path.absolute())) <= LONGEST_PATH:
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "file.h5")).symlink_to(path.absolute())
        yield str(link)
