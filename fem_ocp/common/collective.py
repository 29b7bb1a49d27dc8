"""Errors that reach every rank, so that none is left waiting."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

T = TypeVar("T")


@contextmanager
def raised_everywhere(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate over `comm`."""
    failure = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None else shared


def on_all_ranks(comm: MPI.Comm, holds: Any) -> bool:
    """Return whether something holds on every rank."""
    return bool(holds if comm.size == 1 else comm.allreduce(bool(holds), op=MPI.LAND))


def require_same(comm: MPI.Comm, name: str, value: Any) -> None:
    """Raise unless all ranks hold the same value."""
    if comm.size > 1 and not on_all_ranks(comm, comm.bcast(value) == value):
        raise differing_ranks(name)


def differing_ranks(name: str) -> ValueError:
    """Return the error for numbers that should be the same on all ranks."""
    return ValueError(
        f"The ranks hold different numbers for {name}; give all the same. Seed any random numbers, or broadcast them "
        "from one rank. Only a Function may differ."
    )


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its error."""
    with raised_everywhere(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result) if comm.size > 1 else result  # type: ignore[assignment]
    return shared


def _portable(error: Exception | None) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
