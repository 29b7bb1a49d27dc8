"""A change of variables that lets PRESB follow a bounded control where the control's term outweighs a time step.

Split the nodes into those where a bound holds, A, and the others, I. The projection's derivative turns Mc into
L X Mc X Lᵀ, where X marks I, and L adds M_AI M_II⁻¹ times the I part to the A part. PRESB can match only X Mc X, and
the difference, times α, wrecks it on coarse meshes. So it gets L⁻¹ times the state's residual, and its adjoint is
multiplied by L⁻ᵀ. Where the time step outweighs the control that would do harm, so each row takes only its share.
"""

import numpy as np
from petsc4py import PETSc

from ..system.matrix import AllAtOnceMatrix
from ..system.sparse import LocalRows
from .projection import Projection

#: Unless the control's term has more than this share of some row, the change costs more than it saves.
LEAST_SHARE = 0.8


def control_shares(system: AllAtOnceMatrix, slope: float) -> np.ndarray:
    """Return the control's share of each diagonal entry of the preconditioner's time step, where no bound holds."""
    rows = system.rows
    capacity, stiffness, coupling = (rows.values[name][rows.diagonal] for name in ("capacity", "stiffness", "coupling"))
    control = system.alpha * slope**0.5 * coupling
    return np.asarray(control / (control + capacity + system.tau * abs(stiffness)))


class Unmixing:
    """The change for one active set. `inactive` is X on the system's rows."""

    def __init__(
        self, system: AllAtOnceMatrix, projection: Projection, inactive: np.ndarray, shares: np.ndarray
    ) -> None:
        self._layout, self._projection, self._space = system.layout, projection, projection.space
        self._inactive = inactive
        self._held = (1 - inactive) * shares[:, None].astype(inactive.dtype)

    def _times(self, matrix: LocalRows, values: np.ndarray, field: int = 0) -> np.ndarray:
        return matrix.multiply(self._projection.kernels, matrix.values["entries"], values, field)

    def apply_to_residual(self, vector: PETSc.Vec) -> None:
        """Multiply the second field by L⁻¹."""
        with self._layout.write(vector) as fields:
            load = self._times(self._space.from_free, fields, 1)
            fields[:, 1] -= self._held * self._times(self._space.load, self._projection.fill(np.zeros_like(load), load))

    def apply_to_result(self, vector: PETSc.Vec) -> None:
        """Multiply the second field by L⁻ᵀ."""
        with self._layout.write(vector) as fields:
            held = self._times(self._space.from_free, self._held * fields[:, 1])
            fields[:, 1] += self._inactive * self._times(self._space.to_free, self._projection.fill(held))
