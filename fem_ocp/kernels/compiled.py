"""Call the C kernels. No other module knows ctypes."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ..common.collective import raised_everywhere
from .building import built_library, file_of
from .threads import in_background, run_shares, shares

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


class Term(Struct):
    """See system.h."""

    _fields_ = _fields(
        start=_POINTER, column=_POINTER, in_node=_POINTER, values=_POINTER, is_single=_SIZE, field=_SIZE,
        equation=_SIZE, is_capacity=_SIZE, factor=_DOUBLE,
    )  # fmt: skip


class System(Struct):
    """See system.h."""

    _fields_ = _fields(
        pattern=_POINTER, state=_POINTER * 3, adjoint=_POINTER * 3, step=_POINTER, control=_POINTER, end=_POINTER,
        target=_POINTER, terminal=_POINTER, response=_POINTER, hold=_POINTER, is_fixed=_POINTER, terms=_POINTER,
        term_count=_SIZE, components=_SIZE, fields=_SIZE, levels=_SIZE, width=_SIZE, theta=_DOUBLE,
    )  # fmt: skip


class Grid(Struct):
    """See multigrid.c."""

    _fields_ = _fields(
        system=_POINTER, diagonals=_POINTER, live=_POINTER, x=_POINTER, b=_POINTER, interpolation=_POINTER,
        weights=_POINTER, damping=_POINTER,
    )  # fmt: skip


class Schedule(Struct):
    """See multigrid.c."""

    _fields_ = _fields(nodes=_POINTER, sizes=_POINTER, count=_SIZE)


class Box(Struct):
    """See bounds.c."""

    _fields_ = _fields(
        rows=_POINTER,
        lower=_POINTER,
        upper=_POINTER,
        mass=_POINTER,
        prices=_POINTER,
        alpha=_POINTER,
        steady=_SIZE,
        levels=_SIZE,
    )


class Side(Struct):
    """See barrier.c."""

    _fields_ = _fields(
        rows=_POINTER, bound=_POINTER, mass=_POINTER, alpha=_POINTER, slack=_POINTER, multiplier=_POINTER,
        widening=_POINTER, rise=_POINTER, steady=_SIZE, levels=_SIZE, stride=_SIZE, offset=_SIZE, sign=_DOUBLE,
    )  # fmt: skip


class Source(Struct):
    """See fields.h."""

    _fields_ = _fields(
        residual=_POINTER, levels=_SIZE, width=_SIZE, top=_DOUBLE, bottom=_DOUBLE, pattern=_POINTER, matrix=_POINTER,
        operand=_POINTER, ghost=_POINTER,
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
        sweeps_down=_SIZE, sweeps_up=_SIZE, x=_POINTER, b=_POINTER, interpolation=_POINTER, weights=_POINTER,
        coarse_ghost=_POINTER, coarse_ghosts=_SIZE, halo=_POINTER, coarse_halo=_POINTER,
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
    if not structs:
        return None
    array = (type(structs[0]) * len(structs))(*structs)
    array.structs = structs
    return array


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def _types(dtype: np.dtype) -> tuple[str, ...]:
    return (
        "-DREAL=" + {4: "float", 8: "double"}[dtype.itemsize],
        "-DHANDLE=" + ("int" if MPI._sizeof(MPI.Datatype) == ctypes.sizeof(ctypes.c_int) else "ptrdiff_t"),
    )


@cache
def compile_products_meanwhile() -> None:
    """Start on the kernels that every all-at-once solve needs. An error shows when they are first called."""
    in_background(built_library, file_of("multiply"), _types(np.dtype(np.float64)), os.environ.get("FEM_OCP_CFLAGS"))


class Kernels:
    """The kernels in one precision, with the same number of lanes on every rank of `comm`.

    Those of the coupled multigrid are for a number of `coupled` components.
    """

    def __init__(self, dtype: DTypeLike, comm: MPI.Comm, coupled: int = 1) -> None:
        self.dtype = np.dtype(dtype)
        self._coupled = coupled
        self._flags = os.environ.get("FEM_OCP_CFLAGS")
        self._definitions = _types(self.dtype)
        with raised_everywhere(comm):
            width = self._function("vector_bytes")()
        widths = comm.allgather(width)
        if min(widths) != max(widths):
            self._definitions += (f"-DVECTOR_BYTES={min(widths)}",)
        self.lanes: int = min(widths) // self.dtype.itemsize
        self.batch_size: int = self._function("batch_size")()

    def _function(self, name: str) -> Any:
        file = file_of(name)
        count = (f"-DCOUPLED={self._coupled}",) if file == "multigrid.c" else ()
        return getattr(_load(file, self._definitions + count, self._flags), name)

    def call(self, name: str, *arguments: Any) -> None:
        """Call a kernel. Arrays and structs go as pointers, integers as ptrdiff_t and floats as double."""
        if self._function(name)(*map(_argument, arguments)):
            raise MemoryError(f"The kernel {name} found no memory for its work arrays; use fewer steps or more memory.")

    def over_rows(self, name: str, rows: int, row_size: int, *arguments: Any) -> None:
        """Call a kernel whose last two arguments are a range of rows, on threads where that pays."""
        count = shares(rows, row_size)
        run_shares(lambda k: self.call(name, *arguments, rows * k // count, rows * (k + 1) // count), count)

    def transpose(self, source: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Set `out` to factor · sourceᵀ. The rows of either may lie apart."""
        if source.size:
            arrays = (part for array in (source, out) for part in (array[:1], array.strides[0] // array.itemsize))
            self.over_rows("transpose", *source.shape, *arrays, source.shape[1], float(factor))

    def extremes(self, values: np.ndarray) -> np.ndarray:
        """Return the least and the largest of each row's values, as (2, row). The rows may lie apart."""
        found = np.empty((len(values), 2), self.dtype)
        width = values.strides[0] // values.itemsize
        self.over_rows("extremes_by_row", *values.shape, values[:1], width, values.shape[1], found)
        return found.T

    @contextmanager
    def huge_pages(self) -> Iterator[None]:
        """Within the block, put the large vectors that PETSc allocates on huge pages."""
        slot = _petsc_allocator()
        wrapped = slot is not None and self._function("wrap_allocator")(slot)
        try:
            yield
        finally:
            if wrapped:
                self._function("unwrap_allocator")(slot)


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
def _load(file: str, definitions: tuple[str, ...], chosen_flags: str | None) -> ctypes.CDLL:
    return ctypes.CDLL(str(built_library(file, definitions, chosen_flags)))
