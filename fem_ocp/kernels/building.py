"""Compile the C kernels for the machine at hand, into a cache."""

import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# Tried in turn: x86, ARM, and a compiler that knows neither.
NATIVE_FLAGS = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())


def built_library(definitions: tuple[str, ...], chosen_flags: str | None) -> Path:
    """Return the shared library, which is compiled unless the cache has it whole."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        raise RuntimeError(f"fem_ocp compiles its kernels, but found no '{compiler[0]}': install gcc, or set CC.")
    sources = sorted(SOURCES.glob("*.[ch]"))
    recipe = (compiler, FLAGS, definitions, chosen_flags, _processor(), [path.read_bytes() for path in sources])
    library = _cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]}.so"
    if not _is_whole(library):
        with open(library.with_suffix(".lock"), "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                pass  # a file system without locks: several ranks compile, and the last rename wins
            if not _is_whole(library):
                command = [*compiler, *FLAGS, *definitions, *(str(path) for path in sources if path.suffix == ".c")]
                _compile(command, NATIVE_FLAGS if chosen_flags is None else (shlex.split(chosen_flags),), library)
    return library


def _is_whole(library: Path) -> bool:
    """A library ends in its own checksum, since loading a damaged one can crash the process."""
    try:
        content = library.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def _compile(command: list[str], flag_choices: Any, library: Path) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder, library.name)
        for flags in flag_choices:
            result = subprocess.run([*command, *flags, "-o", str(draft)], capture_output=True, text=True)
            if result.returncode == 0:
                content = draft.read_bytes()
                draft.write_bytes(content + hashlib.sha256(content).digest())
                draft.replace(library)
                return
    raise RuntimeError(f"fem_ocp could not compile its kernels; check CC and FEM_OCP_CFLAGS.\n{result.stderr}")


def _cache_folder() -> Path:
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache_home / "fem_ocp-kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    return folder if os.access(folder, os.W_OK) else Path(_private_folder().name)


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fem_ocp-")


def _processor() -> str:
    """Describe the CPU, since machines that share a home folder must not share native code."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.processor()
