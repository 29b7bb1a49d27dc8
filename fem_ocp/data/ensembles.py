"""From a Firedrake ensemble to its members."""

from typing import Any

from firedrake import Ensemble
from mpi4py import MPI

from ..all_at_once.system.members import Members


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
