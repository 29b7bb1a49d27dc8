"""The preconditioned matrices of a small problem, column by column from the real operator and preconditioner."""

from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

import fem_ocp


def preconditioner(system: fem_ocp.OptimalitySystem, parameters: dict[str, Any]) -> Any:
    """Return the function that applies a preconditioner with these options to a Vec."""
    pc = PETSc.PC().create(system.matrix.comm)
    pc.setOperators(system.matrix)
    petsctools.set_from_options(pc, {"pc_type": "python", "pc_python_type": "fem_ocp.RBDPC"} | parameters, "dense_")

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        with petsctools.inserted_options(pc):
            pc.apply(x, y)

    return apply


def dense(system: fem_ocp.OptimalitySystem, apply: Any) -> np.ndarray:
    """Return a linear map on the system's vectors as an array, in the paper's order (field, time, row)."""
    result = system.matrix.createVecLeft()
    shape = system.unpack(result)[0].shape
    columns = []
    for unit in np.eye(result.size):
        apply(system.pack(*unit.reshape(2, *shape)), result)
        columns.append(np.ravel(system.unpack(result)))
    return np.array(columns).T


def preconditioned(system: fem_ocp.OptimalitySystem, epsilon: float | None) -> np.ndarray:
    """Return P_ε⁻¹A with exact blocks, or the ideal P⁻¹A for an `epsilon` of None."""
    choice = {"rbd_time": "sequential"} if epsilon is None else {"rbd_epsilon": epsilon}
    inverse = dense(system, preconditioner(system, {"rbd_block_pc_type": "lu"} | choice))
    return inverse @ dense(system, system.matrix.mult)
