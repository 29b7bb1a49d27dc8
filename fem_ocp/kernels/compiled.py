"""Compile the C kernels for the machine at hand, and call them. No other module knows ctypes."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ..common.collective import raised_everywhere
from .threads import run_shares, shares

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# Tried in turn: x86, ARM, and a compiler that knows neither.
NATIVE_FLAGS = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())
#: How far beyond either end of a pattern's columns the kernels read; see lanes.h.
ENTRIES_AHEAD = 32

_POINTER, _SIZE, _DOUBLE = ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double


def _fields(**kinds: Any) -> list[tuple[str, Any]]:
    return list(kinds.items())


def _address(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    if isinstance(value, ctypes.Structure | ctypes.Array):
        return ctypes.addressof(value)
    if isinstance(value, tuple):
        return tuple(map(_address, value))
    return value


class Struct(ctypes.Structure):
    """A C struct that takes arrays and structs for its pointers, and keeps them alive."""

    def __init__(self, **members: Any) -> None:
        super().__init__(**{name: _address(value) for name, value in members.items()})
        self.members = members


class Pattern(Struct):
    """See lanes.h."""

    _fields_ = _fields(rows=_SIZE, owned=_SIZE, start=_POINTER, column=_POINTER)


class System(Struct):
    """See product.c."""

    _fields_ = _fields(
        pattern=_POINTER, state=_POINTER * 3, adjoint=_POINTER * 3, running=_POINTER, end=_POINTER, border=_POINTER,
        levels=_SIZE, theta=_DOUBLE, tau=_DOUBLE, target_weight=_DOUBLE, control_weight=_DOUBLE,
    )  # fmt: skip


class Weights(Struct):
    """See fields.h."""

    _fields_ = _fields(by_row=_POINTER, by_level=_POINTER)


class Source(Struct):
    """See fields.h."""

    _fields_ = _fields(
        residual=_POINTER, levels=_SIZE, width=_SIZE, top=_DOUBLE, bottom=_DOUBLE, weights=_POINTER, pattern=_POINTER,
        matrix=_POINTER, operand=_POINTER, ghost=_POINTER, end=_POINTER, border=_POINTER,
    )  # fmt: skip


class Waveform(Struct):
    """See waveform.c."""

    _fields_ = _fields(
        pattern=_POINTER, diagonal=_POINTER, entries=_POINTER, divisors=_POINTER, weights=_POINTER, x=_POINTER,
        b=_POINTER, vectors=_SIZE, theta=_DOUBLE,
    )  # fmt: skip


class Plan(Struct):
    """See transform.c."""

    _fields_ = _fields(
        vectors=_SIZE, radix=_SIZE, odd_stage=_POINTER, vector_stages=_POINTER, lane_stages=_POINTER, scale=_POINTER
    )


class Level(Struct):
    """See vcycle.c."""

    _fields_ = _fields(
        pattern=_POINTER, diagonal=_POINTER, entries=_POINTER, divisors=_POINTER, damped=_POINTER, ghosts=_SIZE,
        sweeps=_SIZE, x=_POINTER, b=_POINTER, interpolation=_POINTER, weights=_POINTER, coarse_ghost=_POINTER,
        coarse_ghosts=_SIZE, halo=_POINTER, coarse_halo=_POINTER,
    )  # fmt: skip


class Halo(Struct):
    """See halo.h. `row` is the datatype of a row of `received`."""

    _fields_ = _fields(
        broadcast=_POINTER * 2, gather=_POINTER * 2, forest=_POINTER, row=_POINTER, replace=_POINTER, arrivals=_SIZE,
        original=_POINTER, received=_POINTER, error=ctypes.c_int,
    )  # fmt: skip

    def __init__(self, forest: PETSc.SF, row: MPI.Datatype, original: np.ndarray, received: np.ndarray) -> None:
        def stages(name: str) -> tuple[int | None, ...]:
            return tuple(ctypes.cast(_petsc()[f"PetscSF{name}{end}"], _POINTER).value for end in ("Begin", "End"))

        super().__init__(
            broadcast=stages("Bcast"),
            gather=stages("Gather"),
            forest=forest.handle,
            row=MPI._addressof(row),
            replace=MPI._addressof(MPI.REPLACE),
            arrivals=len(original),
            original=original,
            received=received,
        )
        self.handled = forest, row


def struct_array(structs: list[Any]) -> Any:
    """Return a C array of copies of `structs`, which keeps what they point to alive."""
    array = (type(structs[0]) * len(structs))(*structs)
    array.structs = structs
    return array


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


class Kernels:
    """The kernels in one precision, with the same number of lanes on every rank of `comm`."""

    def __init__(self, dtype: DTypeLike, comm: MPI.Comm) -> None:
        self.dtype = np.dtype(dtype)
        types = (
            "-DREAL=" + {4: "float", 8: "double"}[self.dtype.itemsize],
            "-DHANDLE=" + ("int" if MPI._sizeof(MPI.Datatype) == ctypes.sizeof(ctypes.c_int) else "ptrdiff_t"),
        )
        chosen = os.environ.get("FEM_OCP_CFLAGS")
        with raised_everywhere(comm):
            self._library = _load(types, chosen)
        widths = comm.allgather(self._library.vector_bytes())
        if min(widths) != max(widths):
            with raised_everywhere(comm):
                self._library = _load((*types, f"-DVECTOR_BYTES={min(widths)}"), chosen)
        self.lanes: int = min(widths) // self.dtype.itemsize
        self.batch_size: int = self._library.batch_size()

    def call(self, name: str, *arguments: Any) -> None:
        """Call a kernel. Arrays and structs go as pointers, integers as ptrdiff_t and floats as double."""
        getattr(self._library, name)(*map(_argument, arguments))

    def over_rows(self, name: str, rows: int, row_size: int, *arguments: Any) -> None:
        """Call a kernel whose last two arguments are a range of rows, on threads where that pays."""
        count = shares(rows, row_size)
        run_shares(lambda k: self.call(name, *arguments, rows * k // count, rows * (k + 1) // count), count)

    @contextmanager
    def huge_pages(self) -> Iterator[None]:
        """Within the block, put the large vectors that PETSc allocates on huge pages."""
        slot = _petsc_allocator()
        wrapped = slot is not None and self._library.wrap_allocator(slot)
        try:
            yield
        finally:
            if wrapped:
                self._library.unwrap_allocator(slot)


@cache
def _petsc() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


@cache
def _petsc_allocator() -> Any:
    try:
        return ctypes.byref(_POINTER.in_dll(_petsc(), "PetscTrMalloc"))
    except ValueError:
        return None


def _argument(value: Any) -> Any:
    if isinstance(value, int | np.integer):
        return _SIZE(int(value))
    if isinstance(value, float):
        return _DOUBLE(value)
    return _POINTER(_address(value))


@cache
def _load(definitions: tuple[str, ...], chosen_flags: str | None) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        raise RuntimeError(f"fem_ocp compiles its kernels, but found no '{compiler[0]}': install gcc, or set CC.")
    sources = sorted(SOURCES.glob("*.[ch]"))
    recipe = (compiler, FLAGS, definitions, chosen_flags, _processor(), [path.read_bytes() for path in sources])
    library = _cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        with open(library.with_suffix(".lock"), "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                pass  # a file system without locks: several ranks compile, and the last rename wins
            if not library.exists():
                command = [*compiler, *FLAGS, *definitions, *(str(path) for path in sources if path.suffix == ".c")]
                _compile(command, NATIVE_FLAGS if chosen_flags is None else (shlex.split(chosen_flags),), library)
    return ctypes.CDLL(str(library))


def _compile(command: list[str], flag_choices: Any, library: Path) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder, library.name)
        for flags in flag_choices:
            result = subprocess.run([*command, *flags, "-o", str(draft)], capture_output=True, text=True)
            if result.returncode == 0:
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
