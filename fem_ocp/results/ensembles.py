"""From a Firedrake ensemble to its members."""

from typing import Any

import numpy as np
from firedrake import Ensemble
from mpi4py import MPI

from ..all_at_once.system.members import Members
from .record import Record


def checked_ensemble(ensemble: Any) -> Any:
    """Require an ensemble or None."""
    if not isinstance(ensemble, Ensemble | None):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    return ensemble


def ensemble_members(mesh: Any, ensemble: Any) -> Members:
    """Require an ensemble whose members all have the same mesh, partitioned in the same way."""
    if checked_ensemble(ensemble) is None:
        return Members(MPI.COMM_SELF, mesh.comm)
    if MPI.Comm.Compare(mesh.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("With an ensemble, V's mesh must be made with comm=ensemble.comm.")
    members = Members(ensemble.ensemble_comm, ensemble.global_comm)
    if not members.agree_on(mesh.coordinates.dat.data_ro):
        raise ValueError(
            "The members of ensemble have different meshes or partitions; make the same meshes on each, in the same "
            "order and after importing fem_ocp, with SCOTCH_PTHREAD_NUMBER unset or 1."
        )
    return members


def agreed(record: Record) -> Record:
    """Return a record that each member has made by itself, with the first member's numbers in it."""
    members = record.members
    if members.count == 1:
        return record
    sizes = [abs(record.fields["state"].local_values(step)).sum() for step in range(len(record.times))]
    if not members.agree_on(
        np.array([*sizes, sum(map(abs, record.report.objective_parts.values()))]), rtol=1e-4, atol=1e-20
    ):
        raise ValueError("The members of ensemble differ in their arguments; give each the same problem.")
    for name in ("report", "signals", "standard_errors", "covariance", "logs"):
        setattr(record, name, members.across.bcast(getattr(record, name)))
    for named in (record.estimates, record.gradient or {}):
        for name, value in named.items():
            if hasattr(value, "dat"):
                value.dat.data_wo[:] = members.across.bcast(value.dat.data_ro)
            else:
                named[name] = members.across.bcast(value)
    return record
