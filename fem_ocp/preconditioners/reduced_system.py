"""The all-at-once system on a few shapes in space, and its direct solve.

The scheme's means are y = Θŷ, with Θ = θI + (1 − θ)Z and the delay Z. In terms of ŷ, and with Θᵀ applied to the
adjoint's equation, each level meets only its neighbours. A border is eliminated into the last level.
"""

import numpy as np
from petsc4py import PETSc

from ..common.collective import raised_everywhere
from ..system.matrix import AllAtOnceMatrix

SHAPES_PER_PRODUCT = 32


class ReducedSystem:
    """The Galerkin projection of `system` on `basis`, which is (shape, local row). The first rank has its factors."""

    def __init__(self, system: AllAtOnceMatrix, basis: np.ndarray) -> None:
        self.system, self.basis = system, basis
        matrices = [self._project(name) for name in ("capacity", "stiffness", "target_mass", "control_mass")]
        with raised_everywhere(system.comm):
            if system.comm.rank == 0:
                self._factorise(*matrices)

    def _project(self, name: str) -> np.ndarray:
        system, rows = self.system, self.system.rows
        columns = [
            self.basis @ rows.multiply(system.kernels, rows.values[name], np.ascontiguousarray(shapes.T))
            for shapes in np.array_split(self.basis, -(-len(self.basis) // SHAPES_PER_PRODUCT))
        ]
        return np.asarray(system.comm.reduce(np.hstack(columns)))

    def _factorise(self, capacity: np.ndarray, stiffness: np.ndarray, target: np.ndarray, control: np.ndarray) -> None:
        """Eliminate level by level. Each pivot ends a shorter control problem, so none is singular."""
        system, theta, size = self.system, self.system.scheme.theta, len(capacity)
        step, carry = capacity + theta * system.tau * stiffness, capacity - (1 - theta) * system.tau * stiffness
        running = system.alpha * np.append(system.running, 0)
        tracking = theta**2 * running[:-1] + (1 - theta) ** 2 * running[1:]
        tracking[-1] += system.terminal_weight / system.gamma**0.5
        # Level k has the term shared[k] · target ŷ in the adjoint's equation, and carry ŷ in the state's, from k − 1.
        self._shared, self._target, self._carry = theta * (1 - theta) * running, target, carry
        self._inverses = np.empty((system.layout.levels, 2 * size, 2 * size))
        for k, weight in enumerate(tracking):
            pivot = np.block([[weight * target, step.T], [-step, system.alpha * control]])
            if k:
                above = np.hstack([self._shared[k] * target, -carry.T])
                pivot -= self._from_before(k, self._inverses[k - 1, :size, :size] @ above)
            self._inverses[k] = np.linalg.inv(pivot)

    def _from_before(self, level: int, state: np.ndarray) -> np.ndarray:
        return np.concatenate([self._shared[level] * (self._target @ state), self._carry @ state])

    def _substitute(self, values: np.ndarray) -> None:
        """Turn right-hand sides, as (level, both fields), into the solution."""
        size = len(self.basis)
        for k, inverse in enumerate(self._inverses):
            values[k] = inverse @ (values[k] - self._from_before(k, values[k - 1, :size]) if k else values[k])
        for k in range(len(values) - 1, 0, -1):
            above = self._shared[k] * (self._target @ values[k, :size]) - values[k, size:] @ self._carry
            values[k - 1] -= self._inverses[k - 1, :, :size] @ above

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to the combination of shapes whose residual b − Ax is orthogonal to them. A border is met exactly."""
        system, layout, border = self.system, self.system.layout, self.system.border
        theta, size, width = system.scheme.theta, len(self.basis), 2 * layout.levels
        reduced = (self.basis @ layout.read(b).reshape(layout.rows, width)).reshape(size, 2, layout.levels)
        top = reduced[:, 0]
        top[:] = theta * top + (1 - theta) * np.pad(top[:, 1:], ((0, 0), (0, 1)))
        if border:
            top[:, -1] -= self.basis @ border.load(border.solve_diagonal_block(layout.read_border(b)))
        values = system.comm.reduce(reduced.T.reshape(layout.levels, 2 * size))
        if system.comm.rank == 0:
            self._substitute(values)
        reduced[:] = system.comm.bcast(values).reshape(layout.levels, 2, size).T
        if border:
            final_load = border.load(top[:, -1] @ self.basis)
            layout.write_border(x, border.solve_diagonal_block(layout.read_border(b) + final_load))
        top[:] = theta * top + (1 - theta) * np.pad(top[:, :-1], ((0, 0), (1, 0)))
        with layout.write(x) as fields:
            np.matmul(self.basis.T, reduced.reshape(size, width), out=fields.reshape(layout.rows, width))
