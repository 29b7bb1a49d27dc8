"""Bounds on the control, by a semismooth Newton method on the all-at-once system.

γu is the projection of p onto the bounds, so the state's equation has αMc · projection(p) for αMc p. Newton's
steps are damped by a line search on the convex dual problem.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from . import arguments
from .assembly import SpatialMatrices
from .constraints import Control
from .krylov import FIELD_TOLERANCE, KrylovSolver
from .projection import ControlSpace, Projection
from .snapshots import Snapshot, nodal_evaluator
from .system import AllAtOnceMatrix
from .true_residual import SLACK

MOST_NEWTON_STEPS = 300
E = lambda k, v: float(os.environ.get(k, v))


class NewtonMatrix(AllAtOnceMatrix):
    """The all-at-once matrix with the projection's derivative in it. The projection is that of `slope` · p."""

    is_bounded = True
    projection: Projection
    slope = 1.0

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the derivative times x."""
        with PETSc.Log.Event("OCPProduct"):
            self._with_difference(x, self.slope, self.projection.linearised_difference(self.layout.read(x)), y)

    def nonlinear_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the left-hand side at x, where the projection has been moved to."""
        self._with_difference(x, 1.0, self.projection.difference, y)

    def _with_difference(self, x: PETSc.Vec, weight: float, difference: np.ndarray, y: PETSc.Vec) -> None:
        self.multiply(x, y, self.alpha * self.slope)
        load = self.projection.space.load
        with self.layout.write(y) as fields:
            load.multiply(self.kernels, self.alpha * weight * load.values["entries"], difference, add_to=fields[:, 1])

    def linearise(self) -> None:
        """Tell the preconditioner where the control responds to the adjoint."""
        space, inactive = self.projection.space, self.projection.inactive
        values = inactive.astype(np.float32)
        columns = np.concatenate([values, space.to_free.halo.ghosts_of(values)]) if self.comm.size > 1 else values
        response = np.empty((self.layout.rows, self.layout.levels), np.float32)
        controlled = np.diff(space.to_free.start) > 0
        response[controlled] = columns[space.to_free.column]
        if self.comm.allreduce(not controlled.all(), op=MPI.LOR):
            response[~controlled] = np.sqrt(self.comm.allreduce(inactive.sum(axis=0)) / space.mass.size)
        response *= np.float32(self.slope**0.5)
        self.response = response


class _Newton:
    """One bounded solve."""

    def __init__(self, krylov: KrylovSolver, system: NewtonMatrix, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.krylov, self.system, self.projection, self.b, self.x = krylov, system, system.projection, b, x
        self.residual, self.step = system.layout.vector(), system.layout.vector()

    def _adjoint_at_controls(self, vector: PETSc.Vec) -> np.ndarray:
        select = self.projection.space.from_free
        return select.multiply(self.system.kernels, self.system.slope * select.values["entries"], self.system.layout.read(vector), 1)

    def _update_residual(self) -> float:
        self.system.nonlinear_product(self.x, self.residual)
        self.residual.aypx(-1, self.b)
        return float(self.residual.norm())

    def _move(self, accuracy: float) -> float:
        self.projection.move_to(self._adjoint_at_controls(self.x), accuracy)
        return self._update_residual()

    def solve(self, from_x: bool) -> None:
        krylov, system = self.krylov, self.system
        if not from_x:
            self.x.zeroEntries()
        norm = self._move(1e-12)
        reference = self.b.norm() or norm
        krylov.record(norm)
        system.slope = 1.0
        slopes = [E("CF", 10) ** -k for k in range(int(E("CN", 0)), 0, -1)]
        if slopes:
            system.slope = slopes[0]; norm = self._move(1e-6)
        for count in range(MOST_NEWTON_STEPS):
            system.linearise()
            if not slopes and self._has_converged(norm, reference):
                return
            forcing = E("ETA", 0.03)
            before = krylov.iterations
            krylov.iterate(self.residual, self.step, forcing, from_x=False, most=100)
            if krylov.iterations >= krylov.most_iterations or not np.isfinite(self.step.norm()):
                break
            length = self._line_search(min(1e-3, E("PA", 1e-2) * norm / reference))
            self.x.axpy(length, self.step)
            old = norm
            norm = self._update_residual()
            if os.environ.get("TRACE"):
                print(count, system.slope, krylov.iterations - before, f"t={length:.3f} {norm / reference:.1e}", self.projection.inactive.mean(), self.projection._derivative_sweeps)
            if slopes and length > E("CT", 0.5):
                slopes.pop(0)
                system.slope = slopes[0] if slopes else 1.0
                norm = self._move(1e-3)
            krylov.record(norm)
        raise ConvergenceError(
            f"The solve with control_bounds did not converge: after {count + 1} Newton steps and {krylov.iterations} "
            f"iterations the relative residual is {norm / reference:.1e}. Raise ksp_max_it, or start from the "
            "solution for a larger gamma with initial_guess."
        )

    def _has_converged(self, norm: float, reference: float) -> bool:
        krylov = self.krylov
        is_small = norm <= max(krylov.rtol * reference, krylov.atol)
        if krylov.options.has_tolerance or norm == 0:
            return is_small
        if norm <= 1e-4 * reference and norm <= SLACK * self.system.rounding_error(self.x):
            return True
        if not is_small:
            return False
        self.residual.copy(self.step)
        return krylov.estimated_error(self.step, self.x, self.projection.size) <= FIELD_TOLERANCE

    def _line_search(self, accuracy: float) -> float:
        """Return the step's length, near where the dual objective is least, and move the projection there."""
        system, projection, mass = self.system, self.projection, self.projection.space.mass
        fields = system.layout.read(self.step)
        change = self._adjoint_at_controls(self.step)
        weighted = mass.multiply(system.kernels, mass.values["entries"], change)

        def paired(values: np.ndarray) -> float:
            return float(system.comm.allreduce(np.vdot(weighted, values))) / system.slope

        # The slope of the dual objective along the step, over α, has a linear part and one from the projection.
        curvature = system.state_energy(self.step) / system.alpha
        own = paired(change)
        at_start = -curvature - own - system.slope * paired(projection.linearised_difference(fields))
        start, offset = projection.v, paired(projection.difference)

        def slope_at(length: float) -> float:
            projection.move_to(start + length * change, accuracy)
            return at_start + length * (curvature + own) + paired(projection.difference) - offset

        low, high = (0.0, at_start), (1.0, slope_at(1.0))
        length, slope = high
        for _ in range(12):
            if not at_start < 0 or (slope <= -E("LS", 0.5) * at_start and (length == 1 or slope >= E("LS", 0.5) * at_start)):
                break
            low, high = (low, (length, slope)) if slope > 0 else ((length, slope), high)
            fraction = low[1] / (low[1] - high[1])
            length = low[0] + (high[0] - low[0]) * min(0.9, max(0.1, fraction))
            slope = slope_at(length)
        return length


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
            np.full(len(matrices.controlled), side) if isinstance(side, float) else self._interpolate(Snapshot(side))[matrices.controlled]
            for side in self._bounds
        )
        if not matrices.members.whole.allreduce(((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(), op=MPI.LAND):
            raise ValueError("control_bounds has a lower bound above the upper one, or NaN, somewhere; give (lower, upper).")
        return [lower, upper]

    def solve(self, krylov: KrylovSolver, matrices: SpatialMatrices, b: PETSc.Vec, x: PETSc.Vec, from_x: bool) -> Control:
        """Solve `krylov.system` into x."""
        system, members, scheme = krylov.system, matrices.members, krylov.system.scheme
        assert isinstance(system, NewtonMatrix)
        if self._space is None or self._space.matrices is not matrices:
            self._space = ControlSpace(matrices)
        space, gamma, (lower, upper) = self._space, system.gamma, self.nodal_bounds(matrices)
        rows = members.share(len(lower))
        system.projection = Projection(space, system.kernels, scheme.levels, gamma * lower[rows], gamma * upper[rows])
        _Newton(krylov, system, b, x).solve(from_x)

        levels = system.projection.projected() / gamma
        del system.projection
        squares = np.vdot(levels, space.mass.multiply(system.kernels, space.mass.values["entries"], levels))
        at_end = np.clip(0.0, lower[rows], upper[rows])[:, None]
        last_load = space.load.multiply(system.kernels, space.load.values["entries"], at_end)[:, 0]
        by_rows = np.zeros((scheme.steps + 1, len(rows)))
        by_rows[1 : scheme.levels + 1] = levels.T
        scheme.recover_control(by_rows)
        by_times, first = members.room(by_rows, len(lower)), members.share(len(by_rows)).start
        members.to_items(by_rows, by_times)
        nodes, controlled, left_out = matrices.nodes, matrices.controlled, scheme.times_left_out()

        def values(adjoint: Callable[[int], np.ndarray], step: int) -> np.ndarray:
            control = np.zeros(nodes)
            control[controlled] = np.clip(adjoint(step)[controlled] / gamma if step in left_out else by_times[step - first], lower, upper)
            return control

        return Control(float(gamma * system.tau / 2 * system.comm.allreduce(squares)), last_load, values)
