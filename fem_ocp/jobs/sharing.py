"""The unknowns that several problems share in a fit."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from firedrake import Constant, Function
from mpi4py import MPI

from ..data.statement import Statement
from ..data.unknowns import Unknown
from .run import Job


def shared_unknowns(statements: Sequence[Statement]) -> dict[str, Unknown]:
    """Return the unknowns of all the problems, in the order in which they first come."""
    found: dict[str, Unknown] = {}
    for number, statement in enumerate(statements):
        if MPI.Comm.Compare(statement.mesh.comm, statements[0].mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"problems[{number}] has its mesh on another communicator than problems[0]; use the same.")
        if not statement.unknowns:
            raise ValueError(f"problems[{number}] has no unknowns; give it those that it reads.")
        for name, each in statement.unknowns.items():
            key = f"problems[{number}] has unknowns[{name!r}]"
            if differences := _differences(each, found.setdefault(name, each)):
                raise ValueError(
                    f"{key} with another {differences[0]} than an earlier problem; give all the same Unknown."
                )
            for other, earlier in found.items():
                if other != name and earlier.value is each.value:
                    raise ValueError(f"{key}, which an earlier problem calls {other!r}; give it one name.")
    return found


def _differences(first: Unknown, second: Unknown) -> list[str]:
    """Return the names of the settings in which two unknowns differ."""
    names = [each.name for each in fields(Unknown)]
    return [name for name in names if not _is_same(getattr(first, name), getattr(second, name))]


def _is_same(a: Any, b: Any) -> bool:
    """Return whether two settings agree. Constants and Functions must be the very same object."""
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return all(map(_is_same, a, b))
    if a is b:
        return True
    if isinstance(a, Constant | Function) or isinstance(b, Constant | Function):
        return False
    return bool(a == b)


def with_unknowns(job: Job, unknowns: dict[str, Unknown]) -> Job:
    """Return a job that also has the other problems' unknowns, since it may read them."""
    statement = job.statement
    readable = {
        name: each
        for name, each in unknowns.items()
        if isinstance(each.value, Constant) or each.value.function_space().mesh() is statement.mesh
    }
    if readable.keys() == statement.unknowns.keys():
        return job
    given = statement.given | {"unknowns": statement.unknowns | readable}
    return Job(Statement(statement.V, given), library=None, watch=job.watch)
