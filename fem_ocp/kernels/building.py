"""Compile C for the machine at hand, into a cache."""

import ctypes
import fcntl
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# Tried in turn: x86, ARM, and a compiler that knows neither.
NATIVE_FLAGS = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())
#: A form's kernel is reordered as Firedrake's are, so both round alike. But NaN and infinity keep their meaning.
GENERATED_FLAGS = ("-w", "-fno-trapping-math", "-fassociative-math", "-freciprocal-math", "-fno-signed-zeros")
CHECKSUM_BYTES = 32


@cache
def file_of(kernel: str) -> str:
    """Return the name of the C file that defines one of the solvers' kernels."""
    definition = re.compile(rf"^\w+ {kernel}\(", re.MULTILINE)
    return next(path.name for path in SOURCES.glob("*.c") if definition.search(path.read_text()))


def built_library(file: str, definitions: tuple[str, ...], chosen_flags: str | None) -> Path:
    """Return the shared library of one such file. Each is compiled only if a solve needs it."""
    sources = {path.name: path.read_text() for path in [SOURCES / file, *sorted(SOURCES.glob("*.h"))]}
    return _built(sources, definitions, chosen_flags)


def generated_library(code: str) -> ctypes.CDLL:
    """Return the library that some generated C makes."""
    return _generated_library(code, os.environ.get("FEM_OCP_CFLAGS"))


@cache
def _generated_library(code: str, chosen_flags: str | None) -> ctypes.CDLL:
    return ctypes.CDLL(str(_built({"generated.c": code}, GENERATED_FLAGS, chosen_flags)))


def _built(sources: dict[str, str], options: tuple[str, ...], chosen_flags: str | None) -> Path:
    """Return the shared library of some files, which is compiled unless the cache has it whole."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        raise RuntimeError(f"fem_ocp compiles its kernels, but found no '{compiler[0]}': install gcc, or set CC.")
    flag_choices = NATIVE_FLAGS if chosen_flags is None else (shlex.split(chosen_flags),)

    def compile_in(folder: Path) -> bytes:
        for name, text in sources.items():
            (folder / name).write_text(text)
        files = [name for name in sources if name.endswith(".c")]
        for flags in flag_choices:
            command = [*compiler, *FLAGS, *options, *files, *flags, "-lm", "-o", "library.so"]
            result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if result.returncode == 0:
                return (folder / "library.so").read_bytes()
        raise RuntimeError(f"fem_ocp could not compile its kernels; check CC and FEM_OCP_CFLAGS.\n{result.stderr}")

    return cached_file((compiler, FLAGS, options, chosen_flags, _processor(), sources), ".so", compile_in)


def cached_file(recipe: Any, suffix: str, make: Callable[[Path], bytes]) -> Path:
    """Return the file that `make` gives in a scratch folder, with its checksum after it. One process makes it."""
    path = _cache_folder() / (hashlib.sha256(repr(recipe).encode()).hexdigest()[:24] + suffix)
    if _is_whole(path):
        return path
    with open(path.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):  # a file system without locks: several ranks make it, and the last rename wins
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_whole(path):
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                content = make(Path(folder))
                draft = Path(folder, "draft")
                draft.write_bytes(content + hashlib.sha256(content).digest())
                draft.replace(path)
    return path


def _is_whole(path: Path) -> bool:
    """Loading a damaged library can crash the process."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-CHECKSUM_BYTES]).digest() == content[-CHECKSUM_BYTES:]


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


@cache
def _processor() -> str:
    """Describe the CPU, since machines that share a home folder must not share native code."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.processor()
