"""Bounds on the control."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..solvers.constraints import Control
from ..solvers.krylov import KrylovSolver
from ..solvers.newton import Newton, NewtonMatrix
from ..solvers.projection import ControlSpace, Projection
from ..system.matrix import AllAtOnceMatrix
from . import arguments
from .assembly import SpatialMatrices
from .snapshots import Snapshot, nodal_evaluator


class Bounds:
    """A `Constraint`: lower ≤ u ≤ upper at every node that the control's measure touches."""

    system_type: type[AllAtOnceMatrix] = NewtonMatrix
    extra_vectors = 7

    def __init__(self, V: WithGeometry, bounds: Any) -> None:
        self._bounds, self._interpolate = arguments.bounds(V, bounds), nodal_evaluator(V)
        self._space: ControlSpace | None = None

    def nodal_bounds(self, matrices: SpatialMatrices) -> list[np.ndarray]:
        """Return the bounds as they are now, at the owned controlled nodes."""
        lower, upper = (
            np.full(len(matrices.controlled), side)
            if isinstance(side, float)
            else self._interpolate(Snapshot(side))[matrices.controlled]
            for side in self._bounds
        )
        if not matrices.members.whole.allreduce(
            ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(), op=MPI.LAND
        ):
            raise ValueError(
                "control_bounds has a lower bound above the upper one, or NaN, somewhere; give (lower, upper)."
            )
        return [lower, upper]

    def solve(
        self, krylov: KrylovSolver, matrices: SpatialMatrices, b: PETSc.Vec, x: PETSc.Vec, from_x: bool
    ) -> Control:
        """Solve `krylov.system` into x."""
        system, members, scheme = krylov.system, matrices.members, krylov.system.scheme
        assert isinstance(system, NewtonMatrix)
        if self._space is None or self._space.matrices is not matrices:
            self._space = ControlSpace(matrices)
        space, gamma, (lower, upper) = self._space, system.gamma, self.nodal_bounds(matrices)
        rows = members.share(len(lower))
        system.projection = Projection(space, system.kernels, scheme.levels, gamma * lower[rows], gamma * upper[rows])
        if not from_x:
            x.zeroEntries()
        Newton(krylov, system, b, x).solve()

        levels = system.projection.projected() / gamma
        del system.projection
        system.unmixing = None
        squares = np.vdot(levels, space.mass.multiply(system.kernels, space.mass.values["entries"], levels))
        at_end = np.clip(0.0, lower[rows], upper[rows])[:, None]
        last_load = space.load.multiply(system.kernels, space.load.values["entries"], at_end)[:, 0]
        by_rows = np.zeros((scheme.steps + 1, len(rows)))
        by_rows[1 : scheme.levels + 1] = levels.T
        scheme.recover_control(by_rows)
        by_times, first = members.by_items(by_rows, len(lower)), members.share(len(by_rows)).start
        nodes, controlled, left_out = matrices.nodes, matrices.controlled, scheme.times_left_out()

        def values(adjoint: Callable[[int], np.ndarray], step: int) -> np.ndarray:
            control = np.zeros(nodes)
            control[controlled] = np.clip(
                adjoint(step)[controlled] / gamma if step in left_out else by_times[step - first], lower, upper
            )
            return control

        return Control(float(gamma * system.tau / 2 * system.comm.allreduce(squares)), last_load, values)
